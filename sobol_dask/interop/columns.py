"""Which columns of a table of results make which outputs, in wide tables and in long ones."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sobol_dask.errors import FileFormatError
from sobol_dask.models.outputs import Field
from sobol_dask.text.dates import is_date, looks_like_date, parse_dates
from sobol_dask.text.lines import find_name, fold, is_time
from sobol_dask.text.numbers import Notation, parse_number
from sobol_dask.text.units import split_units

# A row of the run, and its outputs, or None if it failed.
RunOutputs = list[tuple[int, dict[str, Field] | None]]

_INDEXED = re.compile(r"(.+?)\[(?:([^=\]]+)=)?([^=\]]+)\]")
_NUMBERED = re.compile(r"(.*?)[ _.-]?([0-9]+)")


@dataclass(frozen=True)
class Results:
    """A table of results by column. `values` are floats, or objects for text and dates."""

    source: str
    runs: Sequence[str]
    inputs: Mapping[str, Sequence[Any]]
    values: Mapping[str, NDArray[Any]]
    failed: NDArray[np.bool_]

    @property
    def numeric(self) -> dict[str, NDArray[np.float64]]:
        return {name: column for name, column in self.values.items() if column.dtype != object}

    def failed_rows(self) -> NDArray[np.bool_]:
        """Mark the rows with no number at all. The study judges those that lack only some."""
        empty = np.ones(len(self.failed), dtype=bool)
        for column in self.numeric.values():
            empty &= np.isnan(column).reshape(len(empty), -1).all(axis=1)
        return self.failed | empty


def wide_outputs(columns: Results, sizes: Mapping[str, int], known: Sequence[str]) -> RunOutputs:
    """Read a row as a run. A column is an output, or one point of a series."""
    numeric = columns.numeric
    series = list(_series(list(numeric), sizes, known))
    names = _names([heading for heading, _, _ in series], known)
    if len({name for name, _ in names}) < len(names):
        raise FileFormatError(f"{columns.source} has an output both as one column and as several.")
    arrays = [
        numeric[heading] if members == [heading] else np.column_stack([numeric[m] for m in members])
        for heading, members, _ in series
    ]

    def fields(row: int) -> dict[str, Field]:
        return {
            name: Field(np.asarray(array[row]), tuple(axis) or None, _labelled(axis), attrs)
            for (name, attrs), array, (_, _, axis) in zip(names, arrays, series, strict=True)
        }

    return [(row, None if bad else fields(row)) for row, bad in enumerate(columns.failed_rows())]


def long_outputs(columns: Results, sizes: Mapping[str, int], known: Sequence[str]) -> RunOutputs:
    """Read a row as one point of a run. Gives nothing if the table has no coordinate column."""
    rows: dict[str, list[int]] = {}
    for row, run in enumerate(columns.runs):
        rows.setdefault(run, []).append(row)
    if len(rows) == len(columns.runs) or any(v.ndim > 1 for v in columns.values.values()):
        return []
    failed = columns.failed_rows()
    frame = pd.DataFrame({key: pd.Series(v, dtype=v.dtype) for key, v in columns.values.items()})
    # A batch that was appended twice repeats whole rows.
    repeats = frame.assign(**{"\0": columns.runs}).duplicated().to_numpy()
    good = {
        run: np.array(index)[~repeats[index]]
        for run, index in rows.items()
        if not failed[index].any()
    }
    names = dict(zip(frame, _names(list(frame), [*sizes, *known]), strict=True))
    if not (axes := _coordinate_columns(frame, good, names, sizes, known)):
        return []
    placed = frame[axes].notna().all(axis=1).to_numpy()
    good = {run: index for run, index in good.items() if placed[index].all()}
    if not good:
        return [(index[0], None) for index in rows.values()]
    headings = [heading for heading in columns.numeric if heading not in axes]
    if not headings:
        raise FileFormatError(f"{columns.source} has the coordinates {axes}, but no output column.")
    dims = tuple(names[axis][0] for axis in axes)
    coord_attrs = dict(names[axis] for axis in axes)

    used = np.concatenate(list(good.values()))
    labels = {axis: _labels(columns, axis, used, names[axis][0] in sizes) for axis in axes}

    def fields(run: str) -> dict[str, Field]:
        grid, index = _on_grid(columns.source, run, good[run], labels)
        coords = dict(zip(dims, grid, strict=True))
        return {
            name: Field(columns.values[heading][index], dims, coords, attrs, coord_attrs)
            for heading, (name, attrs) in names.items()
            if heading in headings
        }

    return [(index[0], fields(run) if run in good else None) for run, index in rows.items()]


def _labels(columns: Results, axis: str, rows: NDArray[np.intp], stated: bool) -> pd.Series:
    """Give a coordinate's value in each of these rows, with dates as dates."""
    cells = columns.values[axis][rows]
    if isinstance(first := cells[0], str) and (
        is_date(first) or (looks_like_date(first) and not stated)
    ):
        codes, distinct = pd.factorize(cells)
        try:
            return pd.Series(parse_dates(distinct.tolist())[codes], rows)
        except ValueError as error:
            raise FileFormatError(f"{columns.source}, column {axis!r}: {error}.") from None
    return pd.Series(cells, rows).infer_objects()


def _names(headings: Sequence[str], known: Sequence[str]) -> list[tuple[str, dict[str, str]]]:
    """Part names from units, and spell them as the study already does."""
    parted = split_units(headings)
    present = {name for name, _ in parted}
    free = [name for name in known if name not in present]

    def spelled(name: str) -> str:
        position = None if name in known else find_name(name, free)
        return name if position is None else free[position]

    return [
        (heading, {}) if heading in known else (spelled(name), attrs)
        for heading, (name, attrs) in zip(headings, parted, strict=True)
    ]


def _labelled(axis: Mapping[str, Any]) -> dict[str, Any]:
    return {dim: labels for dim, labels in axis.items() if labels is not None}


def _series(
    headings: Sequence[str], sizes: Mapping[str, int], known: Sequence[str]
) -> Iterator[tuple[str, list[str], dict[str, Any]]]:
    """Group headings into outputs: each one's name, its columns, and its dimension's labels."""
    notations = Notation.seen_in(headings), Notation(decimal=frozenset("."))
    groups: dict[tuple[str, str | None, bool], list[tuple[float, str]]] = {}
    for heading in headings:
        name, dim, label, explicit = _point(heading, notations, known)
        groups.setdefault((name, dim, explicit), []).append((label, heading))
    for (name, dim, explicit), points in groups.items():
        labels = np.array([label for label, _ in points])
        fitting = next((other for other, size in sizes.items() if size == len(points)), None)
        if not explicit and not (fitting and len(points) > 1):
            yield from ((heading, [heading], {}) for _, heading in points)
            continue
        # Numbered columns may have been sorted as text: y_1, y_10, y_2.
        by_label = dict(points)
        ordered = _in_order(labels).to_numpy() if explicit else np.sort(labels)
        if len(by_label) < len(points):
            raise FileFormatError(f"Two columns of the output {name!r} have the same label.")
        counts = ordered[0] in (0, 1) and (np.diff(ordered) == 1).all()
        is_position = not dim and (counts or not explicit)
        dim = dim or fitting or (None if counts else f"{name}_dim_0")
        axis = {dim: None if is_position else ordered} if dim else {}
        yield name, [by_label[label] for label in ordered], axis


def _point(
    heading: str, notations: Sequence[Notation], known: Sequence[str]
) -> tuple[str, str | None, float, bool]:
    """Read ``y[time=0.5]``, ``y[3]``, ``0.5`` or ``y_3``. Only the last may be a name as well."""

    def number(text: str) -> float | None:
        value = parse_number(text, *notations)
        return value if value is not None and math.isfinite(value) else None

    if heading in known:
        return heading, None, 0, False
    if (label := number(heading)) is not None:
        return known[0] if len(known) == 1 else "y", None, label, True
    ((bare, _),) = split_units([heading])
    match = _INDEXED.fullmatch(bare)
    if match and (label := number(match[3])) is not None:
        return match[1] + heading[len(bare) :], match[2] and match[2].strip(), label, True
    if match := _NUMBERED.fullmatch(heading):
        return match[1], "", float(match[2]), False
    return heading, None, 0, False


def _coordinate_columns(
    frame: pd.DataFrame,
    runs: Mapping[str, NDArray[np.intp]],
    names: Mapping[str, tuple[str, Any]],
    sizes: Mapping[str, int],
    known: Sequence[str],
) -> list[str]:
    """Find the columns that tell a run's rows apart: by name, or as the same in every run."""
    if not runs or max(map(len, runs.values())) < 2:
        return []
    first = frame.iloc[max(runs.values(), key=len)]
    free = [heading for heading in frame if names[heading][0] not in known]
    axes = [h for h in free if names[h][0] in sizes or is_time(names[h][0])]
    axes = axes or [h for h in free if fold(names[h][0]) == "date" and first[h].nunique() > 1]
    for heading in free:
        if axes and not first.duplicated(axes).any():
            break
        column, labels = frame[heading].to_numpy(), set(first[heading])
        shared = [set(column[index]) == labels for index in runs.values()]
        if heading not in axes and len(labels) > 1 and sum(shared) > max(1, len(runs) / 2):
            axes.append(heading)
    return [heading for heading in frame if heading in axes]


def _in_order(labels: Any) -> pd.Index:
    """List distinct labels, sorted unless they are text or already descend."""
    distinct = pd.Index(labels).unique()
    keep = distinct.dtype.kind == "O" or distinct.is_monotonic_decreasing
    return distinct if keep else distinct.sort_values()


def _on_grid(
    source: str, run: str, rows: NDArray[np.intp], axes: Mapping[str, pd.Series]
) -> tuple[list[Any], NDArray[np.intp]]:
    """Give a run's coordinates, and its rows arranged along them. Each point must come once."""
    labels = [column.loc[rows] for column in axes.values()]
    grid = [_in_order(column) for column in labels]
    shape = tuple(map(len, grid))
    places = [axis.get_indexer(own) for axis, own in zip(grid, labels, strict=True)]
    flat = np.ravel_multi_index(places, shape)
    where = " × ".join(map(repr, axes))
    if len(np.unique(flat)) < len(flat):
        raise FileFormatError(
            f"{source}: run {run} has different results for the same {where}. Keep one."
        )
    if len(flat) < math.prod(shape):
        raise FileFormatError(
            f"{source}: run {run} has {len(flat)} of the {math.prod(shape)} points of "
            f"{where}. The file may be cut short."
        )
    return grid, rows[np.argsort(flat)].reshape(shape)
