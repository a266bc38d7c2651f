"""Read what a program wrote: a table, a NumPy file, or NetCDF."""

import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from sobol_dask.errors import DefinitionError, FileFormatError
from sobol_dask.models import editions
from sobol_dask.models.outputs import DEFAULT_NAME, Field, as_fields
from sobol_dask.text.dates import is_date, looks_like_date, parse_dates
from sobol_dask.text.decoding import WORKBOOKS, decode, is_garbled
from sobol_dask.text.dialects import program_table, sheet_table
from sobol_dask.text.finding import numeric_table
from sobol_dask.text.lines import find_name, is_time
from sobol_dask.text.table import Table
from sobol_dask.text.units import split_units
from sobol_dask.text.workbooks import in_workbook

ColumnKey = str | int

NETCDF_ENGINES = {
    # The C library reads a truncated classic file as zeros; SciPy's reader refuses it.
    b"CDF\x01": "scipy",
    b"CDF\x02": "scipy",
    b"CDF\x05": "netcdf4",
    b"\x89HDF": "h5netcdf",
}
_NETCDF_UNWRITTEN = 9.969209968386869e36


@dataclass(frozen=True)
class Reader:
    """Which of a file's columns or variables are outputs. A name of None keeps the file's own."""

    columns: tuple[tuple[str | None, ColumnKey], ...] | None
    coordinate: tuple[str | None, ColumnKey] | None
    decimal: str | None

    @classmethod
    def define(cls, columns: object, coordinate: object, decimal: str | None) -> "Reader":
        if decimal not in (None, ".", ","):
            raise DefinitionError(f"decimal must be '.' or ',', not {decimal!r}.")
        axes = _selection("coordinate", coordinate)
        if axes and len(axes) > 1:
            raise DefinitionError("coordinate is one column. For more dimensions, use a parser.")
        return cls(_selection("columns", columns), axes[0] if axes else None, decimal)

    def read(self, path: Path, source: str) -> dict[str, Any]:
        """Give each output as a DataArray, or as a plain array if its axes have no names."""
        return {name: _public(item) for name, item in self._fields(path, source).items()}

    def _fields(self, path: Path, source: str) -> dict[str, Field]:
        with path.open("rb") as file:
            start = file.read(4)
        if start == b"\x93NUM":
            return self._from_array(_load_numpy(path, source), source)
        if path.suffix == ".npz":
            return self._chosen(as_fields(_load_numpy(path, source)), source)
        if start in NETCDF_ENGINES:
            return self._chosen(_load_netcdf(path, source, NETCDF_ENGINES[start]), source)
        if start in WORKBOOKS:
            if (sheet := in_workbook(path.read_bytes(), source, sheet_table)) is None:
                raise FileFormatError(f"{source} has no sheet with a row of numbers.")
            return self._from_table(sheet)
        text, encoding = decode(path.read_bytes(), source)
        if editions.current == 1:
            return self._from_table(numeric_table(text, source, decimal=self.decimal))
        by_position = all(type(column) is int for _, column in self.columns or [(None, "")])
        table = program_table(text, source, decimal=self.decimal, by_position=by_position)
        fields = self._from_table(table)
        given = {name for name, _ in (*(self.columns or ()), self.coordinate or (None, 0))}
        for name in {n for key, item in fields.items() for n in (key, *item.coords)} - given:
            if is_garbled(name, encoding):
                raise FileFormatError(
                    f"{source} has a heading that is neither UTF-8 nor Windows-1252, and does not "
                    "say which code page it is in. Name the columns by their positions, as in "
                    "columns={'flow': 1} and coordinate={'time': 0}."
                )
        return fields

    def _from_table(self, table: Table) -> dict[str, Field]:
        table = table.with_clock_joined()
        labels = split_units(table.header or [""] * len(table.columns))
        names = [name for name, _ in labels]
        axis = self._axis(table, names)
        if self.columns:
            chosen = [
                (name and name + _suffix(names, found, column), column)
                for name, key in self.columns
                for found in [_find(key, table, names)]
                for column in found
            ]
        else:
            chosen = [(None, column) for column in _output_columns(table, names, axis)]
        if not chosen:
            raise FileFormatError(f"{table.source} has no column of numbers but its coordinate.")
        along = Field(np.empty(0))
        if axis is not None:
            points = _labels(table, axis, stated=bool(self.coordinate))
            unnamed = "date" if is_date(table.columns[axis][0]) else "coordinate"
            dim = (self.coordinate and self.coordinate[0]) or names[axis] or unnamed
            along = Field(np.empty(0), (dim,), {dim: points}, coord_attrs={dim: labels[axis][1]})

        def output(column: int) -> Field:
            if not (names[column] and table.is_wrapped(column)):
                return replace(along, values=table.numbers(column), attrs=labels[column][1])
            dims = along.dims and (*along.dims, f"{names[column]}_item")
            return replace(along, values=table.vectors(column), dims=dims, attrs=labels[column][1])

        outputs = [(name or names[column], output(column)) for name, column in chosen]
        return _outputs(outputs, table.source, single_row=axis is None and len(table.lines) == 1)

    def _axis(self, table: Table, names: Sequence[str]) -> int | None:
        if self.coordinate:
            return _find(self.coordinate[1], table, names)[0]
        if len(table.lines) == 1:
            return None
        found = [] if table.axis is None else [table.axis]
        found += [column for column, name in enumerate(names) if is_time(name)]
        if not self.columns:
            dated = (c for c, cells in enumerate(table.columns) if looks_like_date(cells[0]))
            found += [column for column in dated if len(set(table.columns[column])) > 1]
        return next(iter(found), None)

    def _from_array(self, array: Any, source: str) -> dict[str, Field]:
        if array.dtype.names:
            return self._chosen(as_fields({n: array[n] for n in array.dtype.names}), source)
        if not (self.columns or self.coordinate):
            return as_fields(array)
        if array.ndim != 2:
            raise FileFormatError(f"{source} has shape {array.shape}, so it has no columns.")
        cells = [[repr(value) for value in column] for column in array.T.tolist()]
        return self._from_table(Table(source, None, cells, range(len(array)), " ", "."))

    def _chosen(self, fields: dict[str, Field], source: str) -> dict[str, Field]:
        """Pick from named arrays, and put them on the coordinate if they are not yet."""
        names = list(fields)
        chosen = fields
        if self.columns:
            found = [(new, names[_position(old, names, source)]) for new, old in self.columns]
            chosen = {new or old: fields[old] for new, old in found}
        if not self.coordinate or any(self.coordinate[1] in f.coords for f in fields.values()):
            return chosen
        name = names[_position(self.coordinate[1], names, source)]
        axis, dim = fields[name], self.coordinate[0] or name
        along = Field(axis.values, (dim,), {dim: axis.values}, coord_attrs={dim: axis.attrs})
        return {
            key: replace(along, values=item.values, attrs=item.attrs)
            if item.values.shape == axis.values.shape and item.dims == axis.dims
            else item
            for key, item in chosen.items()
            if item is not axis
        }


def _find(key: ColumnKey, table: Table, names: Sequence[str]) -> range:
    """Give the column that a heading or a position means; for a vector, those of all its parts."""
    if isinstance(key, str):
        for known in (list(table.header or ()), names):
            if (column := find_name(key, known)) is not None:
                return range(column, column + 1)
    fields = table.fields or [(name, 1) for name in names]
    own = [name for name, _ in fields]
    position = _position(key, own if type(key) is int or key in own else names, table.source)
    starts = [0, *accumulate(width for _, width in fields)]
    return range(starts[position], starts[position + 1])


def _suffix(names: Sequence[str], parts: range, column: int) -> str:
    """Tell apart the parts of a vector that has been given a name."""
    if len(parts) == 1:
        return ""
    words = [names[part].split("_") for part in parts]
    shared = sum(len(set(place)) == 1 for place in zip(*words, strict=False))
    return "_" + "_".join(names[column].split("_")[shared:] or [str(column - parts.start)])


def _output_columns(table: Table, names: Sequence[str], axis: int | None) -> list[int]:
    """Leave out a column with no name among named ones, which numbers the rows, and notes."""
    others = [column for column in range(len(names)) if column != axis]
    if not table.header or (table.axis is not None and not any(names[c] for c in others)):
        # Here text may mean that this is a log, so it is read and refused.
        return [column for column in others if not all(map(is_date, table.columns[column]))]
    return [
        column
        for column in others
        if names[column]
        and (not table.is_text(column) or (editions.current > 1 and table.is_wrapped(column)))
    ]


def _public(item: Field) -> Any:
    if item.dims is None and (item.values.ndim or not item.attrs):
        return item.values
    import xarray as xr

    coords = {
        name: (item.dims_of(name), labels, item.coord_attrs.get(name))
        for name, labels in item.coords.items()
    }
    return xr.DataArray(item.values, coords, item.dims, attrs=item.attrs)


def _selection(option: str, given: Any) -> tuple[tuple[str | None, ColumnKey], ...] | None:
    if given is None:
        return None
    if isinstance(given, Mapping):
        pairs = tuple(given.items())
    else:
        pairs = tuple((None, c) for c in (given if isinstance(given, list | tuple) else [given]))
    if not pairs or any(type(column) not in (str, int) for _, column in pairs):
        raise DefinitionError(f"{option} takes headings, or positions from 0, not {given!r}.")
    return pairs


def _position(column: ColumnKey, names: Sequence[str], source: str) -> int:
    if isinstance(column, int):
        if -len(names) <= column < len(names):
            return column % len(names)
        raise FileFormatError(f"{source} has no column {column}: it has {len(names)}, from 0.")
    if (position := find_name(column, names)) is not None:
        return position
    has = f"it has {list(names)}" if any(names) else "it has no header, so give a position from 0"
    raise FileFormatError(f"{source} has no column {column!r}: {has}.")


def _labels(table: Table, column: int, *, stated: bool) -> Any:
    cells = table.columns[column]
    if is_date(cells[0]) or (looks_like_date(cells[0]) and not stated):
        try:
            return parse_dates(cells)
        except ValueError as error:
            fix = "" if is_date(cells[0]) else f". To keep it as text, set coordinate={column}"
            row = next((row for row, cell in enumerate(cells) if repr(cell) in str(error)), 0)
            raise table.error(row, column, f"{error}{fix}") from None
    if table.is_text(column):
        return np.array(cells)
    labels = table.numbers(column)
    if not np.isfinite(labels).all():
        raise table.error(int(np.isfinite(labels).argmin()), column, "the coordinate has no value")
    return labels


def _outputs(found: Sequence[tuple[str, Field]], source: str, single_row: bool) -> dict[str, Field]:
    """Name the columns. Those that nothing names make one output, as they stand in the file."""
    names = [name for name, _ in found]
    if len(found) > 1 and not any(names):
        first = found[0][1]
        values = np.column_stack([item.values for _, item in found])
        dims = first.dims and (*first.dims, "column")
        found = [(DEFAULT_NAME, replace(first, values=values, dims=dims))]
    elif len(set(names)) < len(names):
        raise FileFormatError(
            f"{source} repeats a name in {names}. Choose with columns={{name: position}}."
        )
    return {
        name or DEFAULT_NAME: replace(item, values=item.values[0]) if single_row else item
        for name, item in found
    }


def _load_numpy(path: Path, source: str) -> Any:
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            return dict(loaded) if isinstance(loaded, Mapping) else loaded
    except (ValueError, EOFError, OSError, zipfile.BadZipFile) as error:
        raise FileFormatError(f"{source} is cut short, or is not an array: {error}") from None


def _load_netcdf(path: Path, source: str, engine: str) -> dict[str, Field]:
    import xarray as xr

    options = {"mmap": False} if engine == "scipy" else {}
    try:
        dataset = xr.load_dataset(
            path, engine=engine, decode_times=False, decode_timedelta=False, **options
        )
    except (ValueError, OSError, IndexError, TypeError) as error:
        raise FileFormatError(f"{source} is cut short, or is not NetCDF: {error}") from None
    return as_fields(without_unwritten(dataset))


def without_unwritten(dataset: Any) -> dict[str, Any]:
    """Give a NetCDF file's variables of numbers, with NaN where nothing was written."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    return {
        # What a program defines and never writes holds this value, with no attribute to say so.
        str(name): array.where(array != _NETCDF_UNWRITTEN) if array.dtype.kind == "f" else array
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "biuf" and name not in bounds
    }
