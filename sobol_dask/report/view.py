"""The part of a result that one figure shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sobol_dask.errors import DefinitionError
from sobol_dask.report import style
from sobol_dask.report.axis import is_categorical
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
    if at:
        per_coordinate = _sliced(lookup.per_coordinate_of(result, output), at)
        generalized = generalized.drop_vars("variance_kept", errors="ignore")  # not of this slice
        title += " at " + ", ".join(place(per_coordinate[dim]) for dim in at)
    if per_coordinate is not None:
        flat = [dim for dim in lookup.own_dims(per_coordinate) if per_coordinate.sizes[dim] == 1]
        per_coordinate = per_coordinate.squeeze(flat)
    if at and per_coordinate is not None and not lookup.own_dims(per_coordinate):
        # At a single coordinate, its indices are the ones to rank and to draw as bars.
        per_coordinate = per_coordinate.compute(scheduler="threads")
        subset = {k: v for k, v in generalized.coords.items() if k == "subset"}
        generalized = per_coordinate.assign_coords({k: v.variable for k, v in subset.items()})
    names = lookup.ranked(generalized, selected(generalized, inputs))
    level = summary.level_of(result)
    return View(title, generalized, per_coordinate, names, inputs is not None, order, level)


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
    value = coordinate.values[()]
    if coordinate.dtype.kind in "mM":
        value = pd.Index([value])[0]
    shown = f"{value:.6g}" if coordinate.dtype.kind == "f" else str(value)
    return f"{coordinate.name} = {shown} {coordinate.attrs.get('units', '')}".rstrip()


def labelled(indices: xr.Dataset) -> xr.Dataset:
    """Number the dimensions that have no coordinate, so that a slice remembers where it is."""
    bare = [dim for dim in lookup.own_dims(indices) if dim not in indices.coords]
    return indices.assign_coords({dim: range(indices.sizes[dim]) for dim in bare})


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
    values = coordinate.values
    try:
        if is_categorical(coordinate):
            return values.tolist().index(label)
        wanted = np.array(label, dtype=values.dtype if values.dtype.kind in "mM" else float)
        if wanted.ndim == 0 and np.isfinite(wanted):
            return int(np.abs(values - wanted).argmin())
    except (TypeError, ValueError):
        pass
    raise DefinitionError(
        f"at={{{coordinate.name!r}: {label!r}}} is not one label of that dimension, which runs "
        f"from {values[0]} to {values[-1]}."
    )
