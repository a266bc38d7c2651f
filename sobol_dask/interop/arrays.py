"""Whatever holds another tool's X and Y, as arrays with a row for each run."""

import os
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.errors import AnalysisError, DefinitionError, SobolDaskWarning
from sobol_dask.models import containers, frames, labels, units
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fields import DEFAULT_NAME, Field
from sobol_dask.models.forms import STUDY_NAMES, Coordinate, given_coordinates, sizes_of
from sobol_dask.models.naming import OTHER_NAME
from sobol_dask.text.dialects import read_table
from sobol_dask.text.lines import find_name

ROW = "__row__"


def input_matrix(X: Any, names: Sequence[str] | None) -> NDArray[np.float64]:
    """Give X as (row, input). Columns that bear the inputs' names may come in any order."""
    if isinstance(X, str | os.PathLike):
        X = _from_file(X)
    X = _table(X)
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
    return _field(what, values).values


def by_row(
    Y: Any, rows: int, coords: Mapping[str, Any] | None, *, names: Sequence[str] | None = None
) -> xr.Dataset:
    """Give Y's outputs, each with `ROW` first. `names` are for the columns of a plain 2-D Y."""
    if isinstance(Y, str | os.PathLike):
        Y = _from_file(Y)
    with _refusing("coords"):
        given = given_coordinates(coords)
    sizes = sizes_of(given)
    named = _named(_table(Y), None if given else names, as_one=bool(given))
    arrays = {
        name: _labelled(name, values, rows, sizes, "dim" if len(named) == 1 else f"{name}_dim")
        for name, values in named.items()
    }
    if not arrays:
        raise AnalysisError("Y holds no output.")
    if list(arrays) == [DEFAULT_NAME] and DEFAULT_NAME in {*given, *arrays[DEFAULT_NAME].dims}:
        arrays = {OTHER_NAME: arrays[DEFAULT_NAME]}
    try:
        outputs = xr.Dataset(
            dict(zip(arrays, xr.align(*arrays.values(), join="exact"), strict=True))
        )
    except ValueError as error:
        raise AnalysisError(f"The outputs disagree on a shared dimension: {error}") from None
    if taken := STUDY_NAMES & {*outputs.variables, *outputs.dims}:
        raise AnalysisError(f"The name {taken.pop()!r} labels the runs. Rename it in Y.")
    for dim, size in sizes.items():
        if outputs.sizes.get(dim) != size:
            shapes = ", ".join(str(array.shape) for array in arrays.values())
            raise AnalysisError(
                f"coords gives {dim!r} {size} values, which fits no axis of Y: {shapes}."
            )
    return outputs.assign_coords({name: _variable(c) for name, c in given.items()})


@contextmanager
def _refusing(what: str) -> Iterator[None]:
    try:
        yield
    except (RunFailure, DefinitionError) as error:
        raise AnalysisError(f"Cannot read {what}: {error}") from None


def _table(values: Any) -> Any:
    """Bring a table of any kind to pandas."""
    values = frames.as_pandas(values)
    if isinstance(values, pd.DataFrame) or not (columns := frames.columns(values)):
        return values
    fields = {name: _field(name, column) for name, column in columns}
    if any(item.attrs or item.values.ndim != 1 for item in fields.values()):
        return fields
    return pd.DataFrame({name: item.values for name, item in fields.items()})


def _field(name: str, values: Any) -> Field:
    """Read one array that has the runs along an axis. What is lazy stays so."""
    if isinstance(values, pd.Series):
        values = values.array if values.dtype != object else values.to_numpy()  # Without its index.
    data, attrs = units.split(values.data if isinstance(values, xr.DataArray) else values)
    marks = getattr(values, "attrs", {})
    if hasattr(data, "chunks") and hasattr(data, "dtype"):
        import dask.array as da

        lazy = data if isinstance(data, da.Array) else da.from_array(data)
        if isinstance(lazy._meta, np.ma.MaskedArray):
            lazy = da.ma.filled(lazy.astype(float), np.nan)
        return Field(containers.without_fill(lazy, marks), attrs=attrs)
    if isinstance(data, np.ndarray) and data.dtype.kind == "c":  # Its user may take a part of it.
        return Field(np.ma.filled(data, np.nan), attrs=attrs)
    if isinstance(values, pd.DataFrame):
        return Field(np.stack([as_array(column, name) for _, column in values.items()], axis=1))
    if isinstance(values, list | np.ndarray) and _is_text(values):
        values = np.array(values, dtype=object)
    with _refusing(name):
        item = containers.read_one(name, values, runs_first=True)
    for doubt in item.doubts:
        warnings.warn(doubt, SobolDaskWarning, stacklevel=2)
    return item


def _is_text(values: Any) -> bool:
    while isinstance(values, list) and values:
        values = values[0]
    if isinstance(values, np.ndarray):
        return values.dtype.kind == "U"
    return isinstance(values, str)


def _variable(coordinate: Coordinate) -> xr.Variable:
    return xr.Variable(coordinate.dims, *labels.for_xarray(coordinate.values, coordinate.attrs))


def _from_file(path: str | os.PathLike[str]) -> Any:
    if os.fspath(path).lower().endswith(".npy"):
        try:
            return np.load(path, mmap_mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise AnalysisError(f"Cannot read {path}: {error}") from None
    table = read_table(path)
    if table.header:
        named = [(at, name) for at, name in enumerate(table.header) if name]
        return pd.DataFrame(
            {name: table.numbers(at) for at, name in named if not table.is_text(at)}
        )
    values = np.column_stack([table.numbers(index) for index in range(len(table.columns))])
    return values[:, 0] if values.shape[1] == 1 else values


def _named(Y: Any, names: Sequence[str] | None, *, as_one: bool) -> dict[str, Any]:
    if isinstance(Y, pd.DataFrame):
        if not as_one and all(isinstance(name, str) for name in Y.columns):
            return {name: Y[name] for name in Y.columns}
        return {DEFAULT_NAME: Y}
    if isinstance(Y, pd.Series | xr.DataArray):
        return {containers.name_of(Y): Y}
    with _refusing("Y"):
        parts = containers.parts_of(Y)
    if parts is not None:
        return _leaves(parts, "")
    item = _field(DEFAULT_NAME, Y)
    if hasattr(Y, "getDescription") and not as_one:
        names = list(Y.getDescription())
        if item.values.shape[1:] == (1,):  # OpenTURNS has no scalars.
            item = replace(item, values=item.values[:, 0])
    # Both tools make up y0, y1, ... for columns that nobody named, such as those of a time series.
    if names is None or all(re.fullmatch(r"y\d*|v\d+|", name, re.IGNORECASE) for name in names):
        return {DEFAULT_NAME: item}
    if item.values.shape[1:] == (len(set(names)),):
        return {name: item.values[:, column] for column, name in enumerate(names)}
    return {names[0] if len(names) == 1 else DEFAULT_NAME: item}


def _leaves(parts: Sequence[tuple[Any, Any]], prefix: str) -> dict[str, Any]:
    """Name the outputs in nested dicts. A table in a dict is one output, with the runs as rows."""
    found: dict[str, Any] = {}
    for key, part in parts:
        value = _table(part)
        with _refusing(f"{prefix}{key}"):
            inner = None if isinstance(value, pd.DataFrame) else containers.parts_of(value)
        found |= {f"{prefix}{key}": value} if inner is None else _leaves(inner, f"{prefix}{key}.")
    return found


def _labelled(
    name: str, values: Any, rows: int, given: Mapping[str, int], prefix: str
) -> xr.DataArray:
    array = _data_array(name, values, given, prefix)
    runs = [dim for dim, size in array.sizes.items() if size == rows]
    if not runs or (ROW in array.dims and runs[0] != ROW):
        raise AnalysisError(
            f"Output {name!r} has shape {array.shape}, but X has {rows} rows. Y needs a row for "
            "each, along its first axis; put NaN for a run that failed."
        )
    per_run = [key for key, coord in array.coords.items() if runs[0] in coord.dims]
    array = array.drop_vars(per_run).transpose(runs[0], ...)
    return array if runs[0] == ROW else array.rename({runs[0]: ROW})


def _data_array(name: str, values: Any, given: Mapping[str, int], prefix: str) -> xr.DataArray:
    item = values if isinstance(values, Field) else _field(name, values)
    if isinstance(values, xr.DataArray):
        array = values.copy(deep=False, data=item.values).assign_attrs(item.attrs)
        objects = [key for key, coord in array.coords.items() if coord.dtype == object]
        return array.assign_coords({key: _read_labels(array[key]) for key in objects})
    if isinstance(values, pd.DataFrame) and not given:
        dim = values.columns.name or f"{prefix}_0"
        array = xr.DataArray(item.values, {dim: values.columns}, (ROW, dim))
        return array.assign_coords({dim: _read_labels(array[dim])})
    if not given.keys() <= set(item.axes):
        item = item.bare()
    dims = (ROW, *_own_dims(prefix, item, given))[: item.values.ndim]
    coords = {
        key: _variable(Coordinate(item.dims_of(key), points, item.coord_attrs.get(key, {})))
        for key, points in item.coords.items()
        if set(item.dims_of(key)) <= set(dims)
    }
    return xr.DataArray(item.values, coords, dims, attrs=item.attrs)


def _read_labels(coordinate: xr.DataArray) -> xr.Variable:
    """Make dates of date objects, and leave other labels as their user has them."""
    with _refusing(f"the coordinate {coordinate.name!r}"):
        points, attrs = labels.read(coordinate)
    if points.dtype.kind not in "mM":
        return coordinate.variable
    return _variable(Coordinate(tuple(map(str, coordinate.dims)), points, coordinate.attrs | attrs))


def _own_dims(prefix: str, item: Field, given: Mapping[str, int]) -> list[Hashable]:
    """Name each axis that has no name after the first unused coordinate of its length."""
    dims: list[Hashable] = []
    for axis, (own, size) in enumerate(zip(item.axes[1:], item.values.shape[1:], strict=True)):
        fitting = (
            d for d, length in given.items() if length == size and d not in (*dims, *item.axes)
        )
        dims.append(own or next(fitting, f"{prefix}_{axis}"))
    return dims
