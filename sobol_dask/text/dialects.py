"""The tables of programs that write more than a header over columns of numbers."""

import contextlib
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from numpy.typing import NDArray

from sobol_dask.errors import FileFormatError
from sobol_dask.text.dates import CLOCK, DAY, is_date
from sobol_dask.text.decoding import without_colours
from sobol_dask.text.finding import NoRowsError, assemble, check_end, numeric_table
from sobol_dask.text.lines import SPACES, Line, content_lines, is_time, split, split_aligned
from sobol_dask.text.numbers import is_number
from sobol_dask.text.spreadsheet import from_spreadsheet_safe
from sobol_dask.text.table import Table
from sobol_dask.text.units import are_units, with_units
from sobol_dask.text.vectors import vector_table
from sobol_dask.text.workbooks import read_sheet

_GRACE_LINE = re.compile(r"^[ \t]*@.*", re.MULTILINE)
_GRACE_LEGEND = re.compile(
    r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+))\s+"(.*)"', re.IGNORECASE
)
_GRACE_AXIS = re.compile(r'@\s*([xy])axis\s+label\s+"(.*)"', re.IGNORECASE)
_GRACE_MARKUP = re.compile(r"\\[fvhz]\{[^}]*\}|\\[sSNx\d]")
_DATE_AND_CLOCK = re.compile(rf"(?<![\w\"])({DAY}) (?={CLOCK})")


def program_table(
    text: str, source: str, *, decimal: str | None = None, by_position: bool = False
) -> Table:
    """Read the table that a program wrote. Those who choose `by_position` need no legends."""
    text = without_colours(text)
    plot = "\n".join(_GRACE_LINE.findall(text))
    is_plot = bool(_GRACE_LEGEND.search(plot) or _GRACE_AXIS.search(plot))
    text = _GRACE_LINE.sub("", text) if is_plot else text
    table = vector_table(text, source) or _columns(text, source, decimal)
    if by_position:
        return table
    if is_plot:
        return replace(table, header=_legends(plot, table), axis=0)
    above = content_lines("\n".join(text.split("\n", table.lines[0] - 1)[:-1]))
    return _with_heading_above(table, above)


def sheet_table(text: str, source: str) -> Table | None:
    """Read a workbook's sheet as a program's table, or give None if it has no numbers."""
    try:
        table = program_table(text, source)
    except NoRowsError:
        return None
    if table.delimiter == SPACES or not table.header:
        return table
    # No log surrounds this table, so a row at either end that lacks a number is still a row.
    lines = [line for line in content_lines(text) if not line.commented]
    full = [x for x in lines if len(split(x.text, table.delimiter)) >= len(table.columns)]
    header, known = list(table.header), set(table.lines)
    later = [line for line in full if line.number > table.lines[-1]]
    rows = [line for line in full if line.number in known]
    rows += [line for line in later if any(map(is_number, split(line.text, table.delimiter)))]
    above = [line for line in full if line.number < table.lines[0]]
    for top in reversed(range(len(above))):
        if not any(map(is_number, names := split(above[top].text, table.delimiter))):
            if above[top + 2 :] and all(names[1 : len(header)]):
                header, rows = names, [*above[top + 1 :], *rows]
            break
    return assemble(source, header, rows, table.delimiter) if len(rows) > len(known) else table


def read_table(path: str | os.PathLike[str]) -> Table:
    """Read the table of numbers in a user's text file or workbook."""
    if (table := read_sheet(path, sheet_table)) is None:
        raise FileFormatError(f"{path} has no row of numbers.")
    return table


def read_columns(path: str | os.PathLike[str]) -> dict[str, NDArray[Any]]:
    """Read a user's table by its headings: numbers, with NaN for none, whole numbers, or text."""
    table = read_table(path)
    if not table.header:
        raise FileFormatError(f"{table.source} has no header. Name its columns in its first line.")
    names = [from_spreadsheet_safe(name) for name in table.header]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise FileFormatError(f"{table.source} has two columns {repeated[0]!r}. Rename one.")
    return {name: table.array(column) for column, name in enumerate(names) if name}


def _columns(text: str, source: str, decimal: str | None) -> Table:
    try:
        table = numeric_table(text, source, decimal=decimal)
    except NoRowsError:
        if (mixed := _aligned_with_text(text, source, decimal)) is None:
            raise
        return mixed
    # Where a column of words has "none" or "failed", the row above those passes for a header.
    if table.delimiter == SPACES and any(map(is_number, table.header or ())):
        with contextlib.suppress(FileFormatError):
            mixed = _aligned_with_text(text, source, decimal)
            return mixed if mixed and table.lines[0] in mixed.lines else table
    return table


def _aligned_with_text(text: str, source: str, decimal: str | None) -> Table | None:
    """Find aligned columns with words among them. Only a header tells those from a log."""
    lines = content_lines(text)
    tables, start = [], 0
    for has_numbers, members in groupby(lines, key=_has_numbers):
        rows = list(members)
        if has_numbers and (table := _as_table(source, lines[max(start - 1, 0) : start], rows)):
            tables.append(replace(table, decimal=decimal))
        start += len(rows)
    if not tables:
        return None
    table = tables[0]
    first = _kinds([cells[0] for cells in table.columns])
    later = [x.number for x in lines if x.number > table.lines[-1] and _kinds(_words(x)) == first]
    if others := [*later, *(other.lines[0] for other in tables[1:])]:
        raise FileFormatError(
            f"{source} has a table at line {table.lines[0]} and another at line {min(others)}. "
            "Have the program write just one, with no log within it, or use a parser."
        )
    return check_end(text, table)


def _has_numbers(line: Line) -> bool:
    return not line.commented and any(map(is_number, _words(line)))


def _kinds(cells: Sequence[str]) -> list[bool]:
    """Mark the cells that are values, as against words."""
    return [is_number(cell) or is_date(cell) for cell in cells]


def _as_table(source: str, above: Sequence[Line], rows: Sequence[Line]) -> Table | None:
    """Read consecutive lines with numbers in them as a table, if they start as one does."""
    top = above[0] if above else Line(0, "")
    if len(_words(top)) != len(_words(rows[0])):
        rows = [row._replace(text=_DATE_AND_CLOCK.sub(r"\1T", row.text)) for row in rows]
    header = None
    # A cell may have spaces in it.
    for first in (re.split(r"\s{2,}", rows[0].text.strip()), _words(rows[0])):
        names = split_aligned(top.text, len(first))
        if len(names) == len(first) > 1 and not any(map(is_number, names)):
            header = names
    first = split_aligned(rows[0].text, len(header)) if header else _words(rows[0])
    words = [cell for cell, is_value in zip(first, _kinds(first), strict=True) if not is_value]
    if words and not (header and top.commented):
        too_few = len(first) - len(words) < len(words) + (len(rows) == 1)
        if not header or too_few or any(word.endswith((":", "=")) for word in words):
            return None
    while len(rows) > 1 and _is_footer(split_aligned(rows[-1].text, len(first)), first):
        rows = rows[:-1]
    return assemble(source, header, rows, SPACES)


def _is_footer(cells: Sequence[str], first: Sequence[str]) -> bool:
    """Whether a line such as "Finished in 3 s" has words where the rows start their values."""
    lead = _kinds(first).index(True) if any(_kinds(first)) else 0
    return len(cells) > lead and not _kinds(cells)[lead] and not re.search(r"\d", cells[lead])


def _words(line: Line) -> list[str]:
    return split(line.text, SPACES)


def _legends(plot: str, table: Table) -> list[str]:
    """Name the columns of a file for the plotting program Grace, as GROMACS writes."""
    labels = {axis.lower(): _GRACE_MARKUP.sub("", text) for axis, text in _GRACE_AXIS.findall(plot)}
    legends = {int(new or old): text for new, old, text in _GRACE_LEGEND.findall(plot)}
    count = len(table.columns) - 1
    if legends and sorted(legends) != list(range(count)):
        raise FileFormatError(
            f"{table.source} has {len(legends)} legends for {count} columns after the first. "
            "Choose with columns={name: position} and coordinate={name: 0}."
        )
    names = [_GRACE_MARKUP.sub("", legends.get(series, "")) for series in range(count)]
    label = labels.get("y", "").strip()
    if count == 1 and not legends and not label.startswith("("):
        names = [label]
    # The axis lists each unit once, so it says whose they are only if all share one or none do.
    units = re.findall(r"(?<!\S)\((?:[^()]|\([^()]*\))*\)", label)
    if legends and len(units) in (1, count):
        names = [
            name if name.endswith(")") else f"{name} [{unit[1:-1]}]"
            for name, unit in zip(names, units * count, strict=False)
        ]
    return [labels.get("x") or "time", *names]


def _with_heading_above(table: Table, above: Sequence[Line]) -> Table:
    """Find the names above a row of units or Stan's comments, or OpenFOAM's lone ``# Time``."""
    width = len(table.columns)
    words = _words(above[-1]) if above and above[-1].commented else [""]
    if not table.header and is_time(words[0]) and (len(words) == 1 or table.fields):
        return replace(table, header=[words[0], *[""] * (width - 1)], axis=0)
    plain = [line for line in above if not line.commented]
    if not table.header and plain and table.delimiter != SPACES:
        names = split(plain[-1].text, table.delimiter)
        if len(names) == width and all(names[1:]) and not any(map(is_number, names)):
            return replace(table, header=names)
    if table.header and len(above) > 1:
        names = split(above[-2].text, table.delimiter)
        names = split_aligned(above[-2].text, width) if table.delimiter == SPACES else names[:width]
        units = split(above[-1].text, table.delimiter)[:width]
        if len(names) == len(units) == width and are_units(units, names):
            return replace(table, header=with_units(names, units))
    return table
