"""Bring whatever a model returns to one normal form: named fields."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.models.attempt import RunFailure

DEFAULT_NAME = "y"
_RELEASED = ContextVar("released", default=False)

# These say how a file was packed. A reader of the store would apply them a second time.
_ENCODING = {"scale_factor", "add_offset", "missing_value", "coordinates", "dtype"}


@dataclass(frozen=True)
class Field:
    """One output of one run. Without `dims`, the study names the axes.

    A coordinate lies along the dimension of its own name, unless `coord_dims` says otherwise.
    """

    values: NDArray[Any]
    dims: tuple[str, ...] | None = None
    coords: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    coord_attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    coord_dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()  # What the user should know about how this was read.
    released: bool = False

    def dims_of(self, coordinate: str) -> tuple[str, ...]:
        return self.coord_dims.get(coordinate, (coordinate,))

    def row(self, index: int) -> "Field":
        """Take one run from a vectorized model's output."""
        if self.dims is None:
            return replace(self, values=self.values[index])
        kept = {k: v for k, v in self.coords.items() if self.dims[0] not in self.dims_of(k)}
        return replace(self, values=self.values[index], dims=self.dims[1:], coords=kept)


def as_fields(value: object) -> dict[str, Field]:
    """Name the outputs in a number, an array, a pandas or xarray object, or a dict of those."""
    if not _has_parts(value):
        name = getattr(value, "name", None)
        value = {name if isinstance(name, str) and name else DEFAULT_NAME: value}
    if not (fields := _flatten(value, "")):
        raise RunFailure("the model returned no output")
    return fields


def as_batch(value: object, size: int) -> dict[str, Field]:
    """Name a vectorized model's outputs, and check that the runs lie along the first axis."""
    fields = as_fields(value)
    for name, item in fields.items():
        if item.values.shape[:1] != (size,):
            raise RunFailure(
                f"output {name!r} does not have the runs along its first axis",
                f"A vectorized call with {size} run(s) returned shape {item.values.shape}.",
            )
    return fields


def doubts_of(fields: Mapping[str, Field]) -> set[str]:
    return {doubt for item in fields.values() for doubt in item.doubts}


@contextmanager
def reading_as(*, released: bool) -> Iterator[None]:
    """Read outputs as the study's first runs were read, also inside a model that wraps another."""
    token = _RELEASED.set(released)
    try:
        yield
    finally:
        _RELEASED.reset(token)


def check_first_run(fields: Mapping[str, Field]) -> None:
    """Check a run that is made before the form of the study's outputs is known."""
    for name, item in fields.items():
        check_finite(name, item.values)


def check_finite(name: str, values: NDArray[Any]) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        first = tuple(np.argwhere(~np.atleast_1d(finite))[0].tolist())
        raise RunFailure(
            f"output {name!r} has NaN or infinite values",
            f"{finite.size - finite.sum()} of {finite.size} values, first at position {first}. If "
            "these cells are masked in every run, return a constant in them.",
        )


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Keep the attributes that are text or finite numbers."""
    items = {str(k): v.item() if isinstance(v, np.generic) else v for k, v in attrs.items()}
    return {
        key: value
        for key, value in items.items()
        if key not in _ENCODING
        and not key.startswith("_")
        and (isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)))
    }


def as_labels(values: Any) -> NDArray[Any]:
    """Turn a coordinate into numbers, times or text, which a store holds without pickles."""
    if getattr(values, "tz", None) is not None:
        values = values.tz_convert(None)
    labels = np.asarray(values)
    if labels.dtype.kind == "O":
        labels = np.array(labels.tolist())
    if labels.dtype.kind in "mM":
        return labels.astype(f"{labels.dtype.kind}8[ns]")
    return labels if labels.dtype.kind in "biuf" else labels.astype(str)


def _is(value: object, module: str, name: str) -> bool:
    # A model that returns such an object has imported its module; no other model pays for it.
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _has_parts(value: object) -> bool:
    return isinstance(value, Mapping) or _is(value, "pandas", "DataFrame")


def _flatten(container: Any, prefix: str) -> dict[str, Field]:
    fields: dict[str, Field] = {}
    for key, value in container.items():
        name = f"{prefix}{key}"
        found = _flatten(value, f"{name}.") if _has_parts(value) else {name: _field(name, value)}
        if not name or fields.keys() & found.keys():
            raise RunFailure(f"the output name {name!r} is empty or used twice")
        fields |= found
    return fields


def _field(name: str, value: Any) -> Field:
    if _is(value, "pandas", "Series"):
        value = _from_series(value)
    if _is(value, "xarray", "DataArray"):
        value = _from_data_array(value)
    if not isinstance(value, Field):
        value = Field(value)
    values, attrs = value.values, dict(value.attrs)
    if _is(values, "pint", "Quantity"):
        values, attrs = values.magnitude, attrs | {"units": f"{values.units:~}"}
    return replace(
        value,
        values=_numbers(name, values),
        coords={key: as_labels(labels) for key, labels in value.coords.items()},
        attrs=plain_attrs(attrs),
        coord_attrs={key: plain_attrs(found) for key, found in value.coord_attrs.items()},
    )


def _from_series(series: Any) -> Any:
    index = series.index
    if index.nlevels > 1:
        return series.to_xarray()
    if index.name is None and np.array_equal(index, np.arange(len(index))):
        return Field(series.to_numpy(), attrs=series.attrs)
    dim = "index" if index.name is None else str(index.name)
    return Field(series.to_numpy(), (dim,), {dim: index}, series.attrs)


def _from_data_array(array: Any) -> Field:
    coords = {str(name): coord for name, coord in array.coords.items() if coord.ndim}
    return Field(
        array.data,
        tuple(map(str, array.dims)),
        {name: coord.values for name, coord in coords.items()},
        array.attrs,
        {name: coord.attrs for name, coord in coords.items()},
        {name: tuple(map(str, c.dims)) for name, c in coords.items() if c.dims != (name,)},
    )


def _numbers(name: str, value: Any) -> NDArray[Any]:
    if value is None:
        raise RunFailure(f"output {name!r} is None", "Does the model end with a return statement?")
    try:
        if isinstance(value, np.ma.MaskedArray) and value.dtype.kind != "c":
            value = np.ma.filled(value.astype(float), np.nan)
        values = np.asarray(value)
        if values.dtype.kind == "O":
            values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise RunFailure(
            f"output {name!r} is not an array of numbers",
            f"{error}\nReturn outputs of different shapes in a dict.",
        ) from None
    if values.dtype.kind == "c":
        raise RunFailure(
            f"output {name!r} is complex", "Return its real and imaginary parts as two outputs."
        )
    if values.dtype.kind not in "biuf":
        raise RunFailure(f"output {name!r} holds {values.dtype.name} values, not numbers")
    if values.size == 0:
        raise RunFailure(f"output {name!r} is empty", f"Its shape is {values.shape}.")
    return values
