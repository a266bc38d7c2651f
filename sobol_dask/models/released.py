"""Read a model's output by edition 1, for the studies that release 0.1.0 began.

The runs of one study must all be read alike, so what this file does must never change.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fields import DEFAULT_NAME, Field, is_a, plain_attrs

_MASK_LOST = (
    "An output is a list of masked arrays. The release that began this study stored the numbers "
    "under their masks, and its new runs are stored alike. Unless the same cells are masked in "
    "every run, the indices are wrong: run the study again in a new store."
)
_NAMES_LOST = (
    "An output is a table. The release that began this study pooled its columns into one output, "
    "and its new runs are stored alike. Select a column with isel, or use a new store."
)


def read(value: Any) -> dict[str, Field]:
    if not _has_parts(value):
        name = getattr(value, "name", None)
        value = {name if isinstance(name, str) and name else DEFAULT_NAME: value}
    return _flatten(value, "")


def labels(values: Any) -> tuple[NDArray[Any], dict[str, Any]]:
    """Stand in for `labels.read`."""
    with warnings.catch_warnings(action="ignore"):  # Of the units that are dropped.
        return _labels(values), {}


def _has_parts(value: object) -> bool:
    return isinstance(value, Mapping) or is_a(value, "pandas", "DataFrame")


def _flatten(container: Any, prefix: str) -> dict[str, Field]:
    fields: dict[str, Field] = {}
    for key, value in container.items():
        name = f"{prefix}{key}"
        found = _flatten(value, f"{name}.") if _has_parts(value) else {name: _field(name, value)}
        if fields.keys() & found.keys():
            raise RunFailure(f"the output name {name!r} is used twice")
        fields |= found
    return fields


def _field(name: str, value: Any) -> Field:
    if is_a(value, "pandas", "Series"):
        value = _from_series(value)
    if is_a(value, "xarray", "DataArray"):
        coords = {str(key): coord for key, coord in value.coords.items() if coord.ndim}
        value = Field(
            value.data,
            tuple(map(str, value.dims)),
            {key: coord.values for key, coord in coords.items()},
            value.attrs,
            coord_dims={key: tuple(map(str, coord.dims)) for key, coord in coords.items()},
        )
    item = value if isinstance(value, Field) else Field(value)
    values, attrs = item.values, dict(item.attrs)
    if is_a(values, "pint", "Quantity"):
        quantity: Any = values
        values, attrs = quantity.magnitude, attrs | {"units": f"{quantity.units:~}"}
    table = getattr(values, "colnames", None) or hasattr(values, "columns")
    return replace(
        item,
        values=_numbers(name, values),
        coords={key: _labels(points) for key, points in item.coords.items()},
        attrs=plain_attrs(attrs),
        doubts=(_MASK_LOST,) * _hides_masks(values) + (_NAMES_LOST,) * bool(table),
    )


def _from_series(series: Any) -> Any:
    index = series.index
    if index.nlevels > 1:
        return series.to_xarray()
    if index.name is None and np.array_equal(index, np.arange(len(index))):
        return Field(series.to_numpy(), attrs=series.attrs)
    dim = "index" if index.name is None else str(index.name)
    return Field(series.to_numpy(), (dim,), {dim: index}, series.attrs)


def _labels(values: Any) -> NDArray[Any]:
    if getattr(values, "tz", None) is not None:
        values = values.tz_convert(None)
    points = np.asarray(values)
    if points.dtype.kind == "O":
        points = np.array(points.tolist())
    if points.dtype.kind in "mM":
        return points.astype(f"{points.dtype.kind}8[ns]")
    return points if points.dtype.kind in "biuf" else points.astype(str)


def _hides_masks(value: object) -> bool:
    parts = value if isinstance(value, list | tuple) else ()
    return any(np.ma.is_masked(part) or _hides_masks(part) for part in parts)


def _numbers(name: str, value: Any) -> NDArray[Any]:
    try:
        if isinstance(value, np.ma.MaskedArray) and value.dtype.kind != "c":
            value = np.ma.filled(value.astype(float), np.nan)
        values = np.asarray(value)
        values = values.astype(float) if values.dtype.kind == "O" else values
    except (TypeError, ValueError) as error:
        raise RunFailure(f"output {name!r} is not an array of numbers", str(error)) from None
    if values.dtype.kind not in "biuf":
        raise RunFailure(f"output {name!r} holds {values.dtype.name} values, not real numbers")
    return values
