"""Runs that are made elsewhere: the table that goes out, and the results that come back."""

import contextlib
import csv
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.design import parse_run_id
from sobol_dask.errors import FileFormatError
from sobol_dask.interop.columns import Results, long_outputs, wide_outputs
from sobol_dask.text import fold, from_spreadsheet_safe, spreadsheet_safe
from sobol_dask.text.finding import keyed_table
from sobol_dask.text.lines import find_name
from sobol_dask.text.table import Table
from sobol_dask.text.units import split_units
from sobol_dask.text.workbooks import read_sheet

_ID_HEADINGS = ("run", "run_id", "run id", "run-id", "runid", "id")
_BOOKKEEPING = ("", "arm", "sample", "unnamed: 0")
_SUCCEEDED = ("", "done", "ok", "success", "completed", "converged")
_FAILED = ("failed", "fail", "error", "crashed", "timeout")


@dataclass(frozen=True)
class ExternalRun:
    """One run's result. `output` is None if it failed; `inputs` are those the table repeats."""

    run: str
    output: Any
    inputs: Mapping[str, Any] = field(default_factory=dict)


def write_pending(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write runs as CSV: the id from the index, then each input at full precision."""
    header = ["run", *frame.columns]
    # Excel reads UTF-8 only with a byte-order mark, which plain scripts trip over.
    text = [*header, *(v for _, column in frame.items() for v in _distinct_text(column))]
    encoding = "utf-8" if all(map(str.isascii, text)) else "utf-8-sig"
    try:
        with Path(path).open("w", encoding=encoding, newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(map(spreadsheet_safe, header))
            writer.writerows(map(_cell, row) for row in frame.itertuples(name=None))
    except OSError as error:
        raise FileFormatError(f"Cannot write {path}: {error.strerror}.") from None


def read_results(
    results: Any,
    *,
    input_names: Sequence[str],
    output_names: Sequence[str] = (),
    sizes: Mapping[str, int] | None = None,
) -> list[ExternalRun]:
    """Read results from a table's path, a DataFrame, a Dataset, or a mapping of id to output.

    `output_names` and the `sizes` of dimensions are what the study knows so far. They decide the
    letter case of names, and which columns hold a coordinate or the points of one series.
    """
    if isinstance(results, xr.Dataset | xr.DataArray):
        return _from_xarray(results)
    if isinstance(results, Mapping) and _id_column([str(key) for key in results]) is None:
        return [ExternalRun(_run_id(run), output) for run, output in results.items()]
    if isinstance(results, str | os.PathLike):
        columns = _from_file(results, input_names, output_names)
    elif isinstance(results, Mapping | pd.DataFrame | pd.Series):
        columns = _from_frame(pd.DataFrame(results), input_names, output_names)
    else:
        raise FileFormatError(
            "Results are a table's path, a DataFrame, or a dict from each run's id to its output, "
            f"not a {type(results).__name__}: without ids they cannot be matched to runs."
        )
    known = sizes or {}
    outputs = long_outputs(columns, known, output_names) or wide_outputs(
        columns, known, output_names
    )
    return [
        ExternalRun(columns.runs[row], output, {k: v[row] for k, v in columns.inputs.items()})
        for row, output in outputs
    ]


def _distinct_text(column: pd.Series) -> set[str]:
    return set() if column.dtype.kind in "biuf" else set(map(str, column))


def _cell(value: object) -> str:
    return spreadsheet_safe(value) if isinstance(value, str) else str(value)


def _run_id(cell: object) -> str:
    text = str(cell).strip()
    return text.lower() if parse_run_id(text) else text


def _id_column(headings: Sequence[str]) -> int | None:
    folded = [fold(heading) for heading in headings]
    return next((folded.index(key) for key in _ID_HEADINGS if key in folded), None)


def _no_ids(source: str) -> FileFormatError:
    return FileFormatError(
        f"{source} has no column 'run'. Results are matched by the ids of the exported table, "
        "such as s12a3, and never by their order. Keep that column and its heading."
    )


def _from_xarray(results: xr.Dataset | xr.DataArray) -> list[ExternalRun]:
    if "run" not in results.indexes:
        raise FileFormatError("The results need a dimension 'run' that is labelled by run ids.")
    return [
        ExternalRun(_run_id(run), results.isel(run=position, drop=True).compute())
        for position, run in enumerate(results.indexes["run"])
    ]


def _roles(
    source: str, headings: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]
) -> tuple[int, dict[str, int], list[int]]:
    """Sort columns into the ids, the repeated inputs, and the rest."""
    if (ids := _id_column(headings)) is None:
        raise _no_ids(source)
    echoed: dict[str, int] = {}
    rest: list[int] = []
    for column, heading in enumerate(headings):
        if column == ids or (fold(heading) in _BOOKKEEPING and heading not in inputs):
            continue
        position = find_name(heading, inputs)
        if position is None and (bare := split_units([heading])[0][0]) not in outputs:
            position = inputs.index(bare) if bare in inputs else None
        name = None if position is None else inputs[position]
        # An input k and an output K may both exist.
        exact_elsewhere = name != heading and (name in headings or heading in outputs)
        if name is None or name in echoed or exact_elsewhere:
            rest.append(column)
        else:
            echoed[name] = column
    names = [headings[column] for column in rest]
    if repeated := [name for index, name in enumerate(names) if name in names[:index]]:
        raise FileFormatError(f"{source} has two columns {repeated[0]!r}. Rename or remove one.")
    return ids, echoed, rest


def _from_file(
    path: str | os.PathLike[str], inputs: Sequence[str], outputs: Sequence[str]
) -> Results:
    table = read_sheet(path, partial(keyed_table, keys=_ID_HEADINGS))
    if table is None:
        raise _no_ids(str(path))
    headings = [from_spreadsheet_safe(heading) for heading in table.header or ()]
    ids, echoed, rest = _roles(table.source, headings, inputs, outputs)
    # A row that is still blank is a run that has not been made yet.
    table = table.select([any(row) for row in zip(*(table.columns[c] for c in rest), strict=True)])
    if "" in table.columns[ids]:
        raise table.error(table.columns[ids].index(""), ids, "the run's id is missing")
    table = table.with_clock_joined()
    rest = [c for c in rest if c - 1 not in rest or table.columns[c] is not table.columns[c - 1]]
    return _without_status(
        table.source,
        [_run_id(cell) for cell in table.columns[ids]],
        {name: _echo(table, column) for name, column in echoed.items()},
        {
            headings[c]: _values(table, c, headings[c], outputs)
            for c in rest
            if any(table.columns[c])
        },
    )


def _echo(table: Table, column: int) -> list[Any]:
    with contextlib.suppress(FileFormatError):
        if np.isfinite(numbers := table.numbers(column)).all():
            return numbers.tolist()
    return [
        # A category may be called "none" or "NA".
        value if isinstance(value, float) and np.isfinite(value) else from_spreadsheet_safe(cell)
        for value, cell in zip(table.values(column), table.columns[column], strict=True)
    ]


def _values(table: Table, column: int, heading: str, outputs: Sequence[str]) -> Any:
    cells, name = table.columns[column], split_units([heading])[0][0]
    # Release 0.1 passed over lists, so a study that has outputs may lack this one.
    if table.is_wrapped(column) and (name in outputs or not outputs):
        return table.vectors(column)
    if table.is_text(column) or (fold(heading) == "status" and cells[0][:1].isalpha()):
        return np.array([from_spreadsheet_safe(cell) for cell in cells], dtype=object)
    return table.numbers(column)


def _from_frame(frame: pd.DataFrame, inputs: Sequence[str], outputs: Sequence[str]) -> Results:
    source = "The table of results"
    if (
        len(frame)
        and frame.index.names[0] is None
        and parse_run_id(frame.index.get_level_values(0)[0])
    ):
        frame = frame.rename_axis(["run", *frame.index.names[1:]])
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if list(frame.columns[1:]) == [0]:
        frame = frame.rename(columns={0: "y"})  # From a Series with no name.
    headings = [from_spreadsheet_safe(str(heading)) for heading in frame.columns]
    ids, echoed, rest = _roles(source, headings, inputs, outputs)
    return _without_status(
        source,
        [_run_id(cell) for cell in frame.iloc[:, ids]],
        {name: frame.iloc[:, column].tolist() for name, column in echoed.items()},
        {headings[c]: _frame_values(source, headings[c], frame.iloc[:, c], outputs) for c in rest},
    )


def _frame_values(source: str, heading: str, column: pd.Series, outputs: Sequence[str]) -> Any:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "mM":
        return column.to_numpy(object)
    arrays = [cell for cell in column if np.ndim(cell)]
    if not arrays:
        cells = ["" if pd.isna(cell) else str(cell) for cell in column]
        table = Table(source, [heading], [cells], range(2, len(cells) + 2), ",")
        return _values(table, 0, heading, outputs)
    blank = np.full(np.shape(arrays[0]), np.nan)
    try:
        return np.array([cell if np.ndim(cell) else blank for cell in column], dtype=float)
    except (TypeError, ValueError):
        raise FileFormatError(
            f"{source}: column {heading!r} must hold arrays of numbers that all have one shape."
        ) from None


def _without_status(
    source: str, runs: list[str], inputs: dict[str, list[Any]], values: dict[str, Any]
) -> Results:
    failed = failed_by_status(source, values, len(runs))
    if not failed.any() and not any(column.dtype != object for column in values.values()):
        raise FileFormatError(
            f"{source} has no results. Add a column of numbers for each output beside the run ids."
        )
    return Results(source, runs, inputs, values, failed)


def failed_by_status(source: str, values: dict[str, Any], rows: int) -> NDArray[np.bool_]:
    """Take out a column that says which runs failed, whatever numbers stand beside it."""
    failed = np.zeros(rows, dtype=bool)
    for heading in [h for h in values if fold(h) == "status"]:
        words = [fold(str(cell)) for cell in values.pop(heading)]
        if unknown := set(words) - {*_SUCCEEDED, *_FAILED}:
            raise FileFormatError(
                f"{source}: the status {min(unknown)!r} does not say whether the run succeeded. "
                "Write 'done' or 'failed', or remove the column."
            )
        failed |= np.isin(words, _FAILED)
    return failed
