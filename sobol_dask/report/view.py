"""The part of a result that one figure shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.errors import DefinitionError
from sobol_dask.models import grids, labels
from sobol_dask.report import style
from sobol_dask.report.axis import is_categorical, points_of
from sobol_dask.result import Result, lookup, summary


@dataclass(frozen=True)
class View:
    """One output, perhaps a slice of it, and the inputs to draw, the most influential first."""

    title: str
    generalized: xr.Dataset
    per_coordinate: xr.Dataset | None
    names: list[str]
    chosen: bool  # whether the user named the inputs
    order: str | None
    level: str
    main_effects: xr.Dataset | None = None
    cumulative: xr.Dataset | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        return () if self.per_coordinate is None else lookup.own_dims(self.per_coordinate)

    @property
    def rows(self) -> list[str]:
        """The inputs that get a row each, in a bar chart or a matrix."""
        return self.names if self.chosen else self.names[: style.MOST_ROWS]

    @property
    def rows_note(self) -> str:
        left_out = len(self.rows) < len(self.names)
        return f" (the {len(self.rows)} leading inputs of {len(self.names)})" if left_out else ""

    @property
    def field(self) -> xr.Dataset:
        assert self.per_coordinate is not None, "`choose.obstacle` lets no such figure through"
        return self.per_coordinate


def view_of(
    result: Result,
    output: str,
    *,
    order: str | None = None,
    inputs: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
) -> View:
    generalized = lookup.generalized_of(result, output)
    title, per_coordinate = output, result.per_coordinate.get(output)
    effects, cumulative = result.main_effects.get(output), result.cumulative.get(output)
    if at:
        effects, cumulative = effects and _sliced(effects, at), None
        per_coordinate = _sliced(lookup.per_coordinate_of(result, output), at)
        generalized = generalized.drop_vars("variance_kept", errors="ignore")  # not of this slice
        title += " at " + ", ".join(place(per_coordinate[dim]) for dim in at)
    if per_coordinate is not None:
        flat = [dim for dim in lookup.own_dims(per_coordinate) if per_coordinate.sizes[dim] == 1]
        per_coordinate = per_coordinate.squeeze(flat)
    if at and per_coordinate is not None and not lookup.own_dims(per_coordinate):
        # At a single coordinate, its indices are the ones to rank and to draw as bars.
        per_coordinate = per_coordinate.compute(scheduler="threads")
        per_coordinate = per_coordinate.assign_attrs(generalized.attrs)
        subset = {k: v for k, v in generalized.coords.items() if k == "subset"}
        generalized = per_coordinate.assign_coords({k: v.variable for k, v in subset.items()})
    names = lookup.ranked(generalized, selected(generalized, inputs))
    level = summary.level_of(result)
    chosen = inputs is not None
    return View(
        title, generalized, per_coordinate, names, chosen, order, level, effects, cumulative
    )


def selected(indices: xr.Dataset, inputs: str | Sequence[str] | None) -> list[str]:
    if inputs is None:
        return lookup.singles(indices) or lookup.subsets(indices)
    wanted = [inputs] if isinstance(inputs, str) else list(inputs)
    if not wanted:
        raise DefinitionError("inputs is empty. Name at least one input, or leave it out.")
    return list(dict.fromkeys(lookup.input_label(indices, name) for name in wanted))


def check_order(order: str | None, indices: xr.Dataset) -> None:
    if order is not None and order not in (known := lookup.measures(indices)):
        raise DefinitionError(f"order must be {' or '.join(map(repr, known))}, not {order!r}.")


def place(coordinate: xr.DataArray) -> str:
    """Such as ``time = 2.5 s``."""
    value = label_of(coordinate)
    shown = f"{value:.6g}" if coordinate.dtype.kind == "f" else str(value)
    return f"{coordinate.name} = {shown} {coordinate.attrs.get('units', '')}".rstrip()


def label_of(coordinate: xr.DataArray) -> Any:
    """The one label of a coordinate, with its time zone if it has one."""
    value = coordinate.values[()]
    if zone := coordinate.attrs.get(labels.ZONE):
        return pd.Timestamp(value, tz="UTC").tz_convert(zone)
    return pd.Index([value])[0] if coordinate.dtype.kind in "mM" else value


def labelled(indices: xr.Dataset) -> xr.Dataset:
    """Number the dimensions that have no coordinate, so that a slice remembers where it is."""
    bare = [dim for dim in lookup.own_dims(indices) if dim not in indices.coords]
    # A single time would lose its zone.
    zoned = {
        dim: indices[dim].variable.copy(deep=False)
        for dim, index in indices.indexes.items()
        if getattr(index, "tz", None)
    }
    for dim, times in zoned.items():
        times.attrs = points_of(indices[dim])[1]
    return indices.assign_coords({dim: range(indices.sizes[dim]) for dim in bare} | zoned)


def _sliced(indices: xr.Dataset, at: Mapping[str, Any]) -> xr.Dataset:
    indices = labelled(indices)
    for dim, label in at.items():
        if dim not in (dims := lookup.own_dims(indices)):
            raise DefinitionError(
                f"at names {dim!r}, but the dimensions are {lookup.listing(dims)}."
            )
        indices = indices.isel({dim: _position(indices[dim], label)})
    return indices


def _position(coordinate: xr.DataArray, label: Any) -> int:
    values, attrs = points_of(coordinate)
    try:
        if is_categorical(coordinate):
            return coordinate.values.tolist().index(label)
        wanted = _as_point(label, values, attrs)
        if wanted.shape == (1,) and np.isfinite(wanted):
            distances = grids.as_numbers(values, values) - grids.as_numbers(wanted, values)
            return int(np.nanargmin(np.abs(distances)))
    except (TypeError, ValueError):
        pass
    first, last = (label_of(coordinate[at]) for at in (0, -1))
    raise DefinitionError(
        f"at={{{coordinate.name!r}: {label!r}}} is not one label of that dimension, which runs "
        f"from {first} to {last}."
    )


def _as_point(label: Any, values: NDArray[Any], attrs: Mapping[str, Any]) -> NDArray[Any]:
    """A time without a zone or a calendar is taken to be in that of the coordinate."""
    if labels.CALENDAR in attrs and values.dtype.kind == "m":
        dates = xr.date_range(label, periods=1, calendar=attrs[labels.CALENDAR], use_cftime=True)
        return labels.read(dates)[0]
    if values.dtype.kind == "M":
        time = pd.Timestamp(label)
        return labels.read([time if time.tz else time.tz_localize(attrs.get(labels.ZONE))])[0]
    return np.array([label], dtype=values.dtype if values.dtype.kind == "m" else float)
