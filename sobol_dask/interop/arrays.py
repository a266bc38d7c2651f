"""Whatever holds another tool's X and Y, as arrays with a row for each run."""

import os
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.errors import AnalysisError
from sobol_dask.text import read_text
from sobol_dask.text.layout import numeric_table
from sobol_dask.text.lines import find_name

ROW = "__row__"


def input_matrix(X: Any, names: Sequence[str] | None) -> NDArray[np.float64]:
    """Give X as (row, input). Columns that bear the inputs' names may come in any order."""
    if isinstance(X, str | os.PathLike):
        X = _from_file(X)
    if isinstance(X, pd.DataFrame) and names is not None:
        found = [find_name(name, [str(column) for column in X.columns]) for name in names]
        X = X if None in found else X.iloc[:, found]
    matrix = np.asarray(as_array(X, "X"), dtype=float)
    if matrix.ndim != 2 or (names is not None and matrix.shape[1] != len(names)):
        columns = "each input" if names is None else f"each of the {len(names)} inputs"
        raise AnalysisError(
            f"X must have a row for each run and a column for {columns}, not shape {matrix.shape}."
        )
    return matrix


def as_array(values: Any, what: str) -> Any:
    """Give a numeric NumPy array, or a dask array for one that is lazy or on disk."""
    if isinstance(values, xr.DataArray):
        values = values.data
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        if hasattr(values, "chunks") and hasattr(values, "dtype"):
            import dask.array as da

            return values if isinstance(values, da.Array) else da.from_array(values)
        array = np.asarray(values)
        return array if array.dtype.kind in "biufc" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise AnalysisError(f"{what} must be a regular array of numbers: {error}") from None


def by_row(
    Y: Any, rows: int, coords: Mapping[str, Any] | None, *, names: Sequence[str] | None = None
) -> xr.Dataset:
    """Give Y's outputs, each with `ROW` first. `names` are for the columns of a plain 2-D Y."""
    if isinstance(Y, str | os.PathLike):
        Y = _from_file(Y)
    given = {dim: _axis(dim, values) for dim, values in (coords or {}).items()}
    named = _named(Y, None if given else names, as_one=bool(given))
    arrays = {
        name: _labelled(name, values, rows, given, "dim" if len(named) == 1 else f"{name}_dim")
        for name, values in named.items()
    }
    if not arrays:
        raise AnalysisError("Y holds no output.")
    try:
        outputs = xr.Dataset(
            dict(zip(arrays, xr.align(*arrays.values(), join="exact"), strict=True))
        )
    except ValueError as error:
        raise AnalysisError(f"The outputs disagree on a shared dimension: {error}") from None
    if taken := {"arm", "sample", "status", "subset"} & {*outputs.variables, *outputs.dims}:
        raise AnalysisError(f"The name {taken.pop()!r} labels the runs. Rename it in Y.")
    for dim, axis in given.items():
        if outputs.sizes.get(dim) != axis.size:
            shapes = ", ".join(str(array.shape) for array in arrays.values())
            raise AnalysisError(
                f"coords gives {dim!r} {axis.size} values, which fits no axis of Y: {shapes}."
            )
    return outputs.assign_coords(given)


def _axis(dim: str, values: Any) -> xr.Variable:
    has_attrs = isinstance(values, tuple) and len(values) == 2 and isinstance(values[1], Mapping)
    values, attrs = values if has_attrs else (values, getattr(values, "attrs", {}))
    if np.ndim(values) != 1:
        raise AnalysisError(f"coords[{dim!r}] must be one-dimensional.")
    return xr.Variable(dim, np.asarray(values), attrs)


def _from_file(path: str | os.PathLike[str]) -> Any:
    if os.fspath(path).lower().endswith(".npy"):
        try:
            return np.load(path, mmap_mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise AnalysisError(f"Cannot read {path}: {error}") from None
    table = numeric_table(read_text(path), str(path))
    if table.header:
        named = {name: table.numbers(index) for index, name in enumerate(table.header) if name}
        return pd.DataFrame(named)
    values = np.column_stack([table.numbers(index) for index in range(len(table.columns))])
    return values[:, 0] if values.shape[1] == 1 else values


def _named(Y: Any, names: Sequence[str] | None, *, as_one: bool) -> dict[str, Any]:
    if isinstance(Y, Mapping):
        return {str(name): values for name, values in Y.items()}
    if isinstance(Y, pd.DataFrame):
        if not as_one and all(isinstance(name, str) for name in Y.columns):
            return {name: Y[name] for name in Y.columns}
        return {"y": Y}
    if isinstance(Y, pd.Series | xr.DataArray):
        return {Y.name if isinstance(Y.name, str) else "y": Y}
    array = as_array(Y, "Y")
    if hasattr(Y, "getDescription") and not as_one:
        names = list(Y.getDescription())
        array = array[:, 0] if array.shape[1:] == (1,) else array  # OpenTURNS has no scalars.
    # Both tools make up y0, y1, ... for columns that nobody named, such as those of a time series.
    if names is None or all(re.fullmatch(r"y\d*|v\d+|", name, re.IGNORECASE) for name in names):
        return {"y": array}
    if array.shape[1:] == (len(set(names)),):
        return {name: array[:, column] for column, name in enumerate(names)}
    return {names[0] if len(names) == 1 else "y": array}


def _labelled(
    name: str, values: Any, rows: int, given: Mapping[str, xr.Variable], prefix: str
) -> xr.DataArray:
    if isinstance(values, pd.DataFrame) and not given:
        dim = values.columns.name or f"{prefix}_0"
        values = xr.DataArray(as_array(values, name), {dim: values.columns}, (ROW, dim))
    if not isinstance(values, xr.DataArray):
        array = as_array(values, f"Output {name!r}")
        own = _own_dims(prefix, array.shape[1:], given)
        values = xr.DataArray(array, dims=(ROW, *own)[: array.ndim])
    runs = [dim for dim, size in values.sizes.items() if size == rows]
    if not runs or (ROW in values.dims and runs[0] != ROW):
        raise AnalysisError(
            f"Output {name!r} has shape {values.shape}, but X has {rows} rows. Y needs a row for "
            "each, along its first axis; put NaN for a run that failed."
        )
    per_run = [key for key, coord in values.coords.items() if runs[0] in coord.dims]
    values = values.drop_vars(per_run).transpose(runs[0], ...)
    return values if runs[0] == ROW else values.rename({runs[0]: ROW})


def _own_dims(
    prefix: str, shape: Sequence[int], given: Mapping[str, xr.Variable]
) -> list[Hashable]:
    """Name each axis after the first unused coordinate of its length."""
    dims: list[Hashable] = []
    for axis, size in enumerate(shape):
        fitting = (dim for dim, values in given.items() if values.size == size and dim not in dims)
        dims.append(next(fitting, f"{prefix}_{axis}"))
    return dims
