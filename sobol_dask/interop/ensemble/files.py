"""An ensemble in a table, a NetCDF file or a zarr store, parted into its inputs and outputs."""

import difflib
import os
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sobol_dask.arrays import Arrays
from sobol_dask.errors import FileFormatError
from sobol_dask.interop.columns import Results, long_outputs, wide_outputs
from sobol_dask.interop.tables import failed_by_status
from sobol_dask.models.command_output import NETCDF_ENGINES, without_unwritten
from sobol_dask.models.fields import Field
from sobol_dask.text import fold
from sobol_dask.text.dialects import read_columns
from sobol_dask.text.lines import find_name
from sobol_dask.text.units import split_units

RUN = "run"

_IDS = ("run", "run_id", "member", "realization", "realisation", "eval_id", "sample", "case", "id")

Names = Sequence[str]
PathLike = str | os.PathLike[str]


def read_ensemble(
    path: PathLike, inputs: Names, outputs: Names = (), inputs_from: PathLike | None = None
) -> tuple[pd.DataFrame, xr.Dataset]:
    """Give the inputs of each run, and its outputs along `RUN`, which stay lazy if they can.

    A name may be a pattern such as ``*_sum``, or a range such as ``first:last``. By default every
    other number is an output. With `inputs_from`, the inputs are in that table.
    """
    design = None if inputs_from is None else _design(inputs_from, inputs)
    if (dataset := _open_dataset(path)) is not None:
        return _from_dataset(dataset, str(path), inputs, outputs, design)
    columns = read_columns(path)
    return _from_table(columns, str(path), inputs, outputs, design)


def select(patterns: Names, known: Names, source: str) -> list[str]:
    """Find the names that some patterns mean, in the file's order. Units need not be given."""
    bare = [name for name, _ in split_units(known)]

    def position(name: str) -> int | None:
        return next(
            (p for names in (known, bare) if (p := find_name(name, names)) is not None), None
        )

    chosen: set[int] = set()
    for pattern in patterns:
        ends = [end for end in map(position, pattern.split(":")) if end is not None]
        if (place := position(pattern)) is not None:
            found = [place]
        elif len(ends) == 2 == pattern.count(":") + 1:
            found = list(range(min(ends), max(ends) + 1))
        else:
            found = [
                place
                for place, name in enumerate(bare)
                if fnmatchcase(name, pattern) or name.startswith(f"{pattern}[")
            ]
        if not found:
            close = difflib.get_close_matches(pattern, bare, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {list(known)[:50]}."
            raise FileFormatError(f"{source} has nothing named {pattern!r}. {hint}")
        chosen.update(found)
    return [known[place] for place in sorted(chosen)]


def id_of(names: Names) -> str | None:
    folded = {fold(name).replace(" ", "_"): name for name in names}
    return next((folded[key] for key in _IDS if key in folded), None)


def _input_frame(columns: Arrays, patterns: Names, source: str) -> pd.DataFrame:
    """Take the inputs' columns, labelled by the runs' ids if the table has any."""
    key = id_of([name for name in columns if name not in patterns])
    names = [name for name in select(patterns, list(columns), source) if name != key]
    if lists := [name for name in names if columns[name].ndim > 1]:
        raise FileFormatError(f"{source}: the input {lists[0]!r} must be one value in each row.")
    index = None if key is None else pd.Index(columns[key], name=key)
    return pd.DataFrame({name: columns[name] for name in names}, index)


def _design(path: PathLike, patterns: Names) -> pd.DataFrame:
    design = _input_frame(read_columns(path), patterns or ["*"], str(path))
    if not design.index.is_unique:
        raise FileFormatError(
            f"{path} has the run {design.index[design.index.duplicated()][0]} twice."
        )
    return design


def _matched(design: pd.DataFrame, ids: Any, count: int, source: str) -> pd.DataFrame:
    """Give the design's rows for these runs: by id if both sides have ids, or else in order."""
    if ids is None or design.index.name is None:
        if count != len(design):
            raise FileFormatError(
                f"{source} has {count:,} runs, and the table of inputs {len(design):,}. Give both "
                "a column 'run' or 'member' to match them by."
            )
        return design
    own, theirs = (_as_ids(values) for values in (design.index, ids))
    if not theirs.is_unique or (rows := own.get_indexer(theirs)).min() < 0:
        odd = theirs[theirs.duplicated() | ~theirs.isin(own)][0]
        raise FileFormatError(f"{source}: run {odd} comes twice, or is not in the table of inputs.")
    return design.iloc[rows]


def _as_ids(values: Any) -> pd.Index:
    return pd.Index([str(value).removesuffix(".0") for value in np.asarray(values).tolist()])


def _from_table(
    columns: Arrays,
    source: str,
    inputs: Names,
    outputs: Names,
    design: pd.DataFrame | None,
) -> tuple[pd.DataFrame, xr.Dataset]:
    given = _input_frame(columns, inputs, source) if design is None else design
    key = id_of([name for name in columns if name not in given])
    rest = {name: values for name, values in columns.items() if name != key and name not in given}
    size = len(next(iter(columns.values())))
    runs = _as_ids(np.arange(size) if key is None else columns[key])
    if key is None and design is None and any(map(_is_axis, rest)):
        runs = _as_ids(given.groupby(list(given), sort=False, dropna=False).ngroup())
    failed = failed_by_status(source, rest, size)
    chosen = select(outputs, list(rest), source) if outputs else None
    is_long = not runs.is_unique
    values = {
        name: values if values.dtype == object else values.astype(float)
        for name, values in rest.items()
        if chosen is None
        or name in chosen
        or (is_long and (_is_axis(name) or _is_shared(values, runs)))
    }
    results = Results(source, list(runs), {}, values, failed)
    if not results.numeric:
        raise FileFormatError(f"{source} has no column of numbers beside its inputs.")
    rows = long_outputs(results, {}, []) if is_long else wide_outputs(results, {}, [])
    if not rows:
        raise FileFormatError(
            f"{source} has several rows for run {runs[runs.duplicated()][0]}, and no column such "
            "as 'time' that tells them apart."
        )
    if is_long and chosen:  # A column that might have been a coordinate is no output.
        wanted = {name for name, _ in split_units(chosen)}
        rows = [(row, f and {k: f[k] for k in f if k in wanted}) for row, f in rows]
    firsts = [row for row, _ in rows]
    if design is not None:
        ids = None if key is None else runs[firsts]
        return _matched(design, ids, len(rows), source), _stacked(source, runs, rows)
    if is_long and (varies := given.groupby(runs.to_numpy()).nunique().gt(1).any()).any():
        raise FileFormatError(f"{source}: the input {varies.idxmax()!r} changes within a run.")
    return given.iloc[firsts], _stacked(source, runs, rows)


def _is_axis(heading: str) -> bool:
    name = split_units([heading])[0][0]
    return name == "t" or fold(name) in ("time", "date")


def _is_shared(values: Any, runs: pd.Index) -> bool:
    """Whether a column may be a coordinate: each of its values comes up in most runs."""
    if values.ndim > 1:
        return False
    counts = pd.Series(runs).groupby(values).nunique()
    return len(counts) > 1 and bool(counts.median() > runs.nunique() / 2)


def _stacked(
    source: str, runs: pd.Index, rows: Sequence[tuple[int, Mapping[str, Field] | None]]
) -> xr.Dataset:
    """Put the runs side by side, with NaN for those that failed."""
    good = [(row, fields) for row, fields in rows if fields is not None]
    if not good:
        raise FileFormatError(f"{source}: no run has an output.")
    (top, first), variables = good[0], {}
    for name, item in first.items():
        if all(np.isnan(fields[name].values).all() for _, fields in good):
            raise FileFormatError(f"{source}: the output {name!r} has no value. Choose the others.")
        for row, fields in good:
            if not all(np.array_equal(v, fields[name].coords[k]) for k, v in item.coords.items()):
                raise FileFormatError(
                    f"{source}: runs {runs[top]} and {runs[row]} have different "
                    f"{' or '.join(item.coords)}. Put all runs on the same points."
                )
        blank = np.full(item.values.shape, np.nan)
        values = np.stack([blank if fields is None else fields[name].values for _, fields in rows])
        dims = item.dims or [f"{name}_dim_{axis}" for axis in range(item.values.ndim)]
        coords = {k: xr.Variable(k, v, item.coord_attrs.get(k)) for k, v in item.coords.items()}
        variables[name] = xr.DataArray(values, coords, (RUN, *dims), attrs=item.attrs)
    try:
        return xr.Dataset(
            dict(zip(variables, xr.align(*variables.values(), join="exact"), strict=True))
        )
    except ValueError as error:
        raise FileFormatError(f"{source}: its outputs differ in a coordinate: {error}") from None


def _open_dataset(path: PathLike) -> xr.Dataset | None:
    options: dict[str, Any] = {"engine": "zarr", "consolidated": False}
    if "://" not in str(path) and not Path(path).is_dir():
        try:
            with Path(path).open("rb") as file:
                options = {"engine": NETCDF_ENGINES[file.read(4)]}
        except (OSError, KeyError):
            return None
    try:
        dataset = xr.open_dataset(path, chunks={}, decode_timedelta=False, **options)
    except (ValueError, OSError, IndexError, TypeError, KeyError) as error:
        raise FileFormatError(
            f"{path} is cut short, or is neither NetCDF nor zarr: {error}"
        ) from None
    return dataset


def _from_dataset(
    dataset: xr.Dataset, source: str, inputs: Names, outputs: Names, design: pd.DataFrame | None
) -> tuple[pd.DataFrame, xr.Dataset]:
    taken: list[str] = []
    if design is None:
        names = [str(name) for name in dataset.variables if name not in dataset.dims]
        taken = select(inputs, names, source)
        dim = run_dimension(dataset, taken, source)
        frame = pd.concat([as_columns(dataset[name], dim, source) for name in taken], axis=1)
    else:
        dims = [str(dim) for dim, size in dataset.sizes.items() if size == len(design)]
        named = id_of([str(dim) for dim in dataset.dims])
        if named is None and len(dims) != 1:
            raise FileFormatError(
                f"{source} has the dimensions {dict(dataset.sizes)}, so it is unclear which are "
                f"the {len(design):,} runs. Name that one 'run' or 'member'."
            )
        dim = named or dims[0]
        frame = _matched(design, dataset.indexes.get(dim), dataset.sizes[dim], source)
    found = {
        name: array
        for name, array in without_unwritten(dataset).items()
        if dim in array.dims and name not in taken and name not in frame
    }
    chosen = select(outputs, list(found), source) if outputs else list(found)
    if not chosen:
        raise FileFormatError(f"{source} has no variable of numbers along {dim!r} but its inputs.")
    result = xr.Dataset({name: found[name] for name in chosen})
    result = result.drop_vars([key for key, coord in result.coords.items() if dim in coord.dims])
    return frame, (result if dim == RUN else result.rename({dim: RUN})).transpose(RUN, ...)


def run_dimension(dataset: xr.Dataset, inputs: Names, source: str) -> str:
    """Find the dimension that all inputs share. A matrix of them has their names on its other."""
    shared = [
        str(dim)
        for dim in dataset[inputs[0]].dims
        if all(dim in dataset[name].dims for name in inputs)
    ]
    numbered = [dim for dim in shared if dataset[dim].dtype.kind not in "OSUT"]
    for candidates in (shared, [id_of(shared)], numbered):
        if len(candidates) == 1 and candidates[0]:
            return candidates[0]
    dims = {name: dataset[name].dims for name in inputs[:10]}
    raise FileFormatError(f"{source}: the inputs must share one dimension, the runs, not {dims}.")


def as_columns(array: xr.DataArray, dim: str, source: str) -> pd.DataFrame:
    values = array.transpose(dim, ...).values
    values = values.astype(str) if values.dtype.kind == "S" else values
    others = [other for other in array.dims if other != dim]
    if not others:
        return pd.DataFrame({array.name: values})
    if len(others) > 1 or array[others[0]].dtype.kind not in "OSUT":
        raise FileFormatError(
            f"{source}: the input {array.name!r} has the dimensions {array.dims}. It needs one "
            "value for each run, or a second dimension that is labelled with the inputs' names."
        )
    return pd.DataFrame(
        values, columns=[name.strip() for name in array[others[0]].values.astype(str)]
    )
