"""SALib's parameter file: ``name, lower, upper[, group[, dist]]``, or columns under headings."""

import os
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from math import inf
from typing import Any, NamedTuple

from sobol_dask.errors import FileFormatError, SobolDaskWarning
from sobol_dask.interop.parameter_headings import IGNORED, LABEL, meaning, names_bounds
from sobol_dask.text import fold, from_spreadsheet_safe
from sobol_dask.text.endings import breaks_format
from sobol_dask.text.finding import cut_short
from sobol_dask.text.lines import DELIMITERS, SPACES, Line, content_lines, split, split_aligned
from sobol_dask.text.numbers import is_number
from sobol_dask.text.table import Table
from sobol_dask.text.workbooks import read_sheet

_POSITIONS = ("name", "lower", "upper", "group", "dist")
_FIELDS = (*_POSITIONS, "mean", "sd", "mode")
_NUMERIC = ("lower", "upper", "mean", "sd", "mode")
_FORM = "name, lower, upper[, group[, dist]]"
# A "#" starts a comment, except in quotes, within a word, or in a spreadsheet's #DIV/0!.
_BEFORE_COMMENT = re.compile(r'(?:"[^"]*"|[^#]|(?<=[^\s,;\d])#|#(?=N/A|[A-Z/0]+[!?]))*')

Kinds = Callable[[str], str | None]


class _Header(NamedTuple):
    """The field of each column, and the rows that stand under it."""

    fields: Sequence[str]
    delimiter: str
    rows: Sequence[Line]


def read_parameter_file(path: str | os.PathLike[str], *, kind_of: Kinds) -> dict[str, Any]:
    """Read a parameter file into a SALib problem dict. `kind_of` knows the distributions."""
    if (table := read_sheet(path, _table)) is None:
        raise FileFormatError(f"{path} has no line of the form {_FORM!r}.")
    names, _, _, groups, *_ = table.columns
    _check_groups(table, kind_of)
    numbers = {field: table.numbers(_FIELDS.index(field)) for field in _NUMERIC}
    law = partial(_law, table, numbers, kind_of)
    kinds, bounds = zip(*map(law, range(len(names))), strict=True)
    return {
        "names": [from_spreadsheet_safe(name) for name in names],
        "bounds": list(bounds),
        "groups": [None if fold(group) in ("na", "n/a") else group for group in groups],
        "dists": list(kinds),
    }


def _law(
    table: Table, numbers: dict[str, Any], kind_of: Kinds, row: int
) -> tuple[str, list[float]]:
    """Give a row's distribution, and its parameters in SALib's order."""
    cells = {field: column[row] for field, column in zip(_FIELDS, table.columns, strict=True)}
    low, high, mean, sd, mode = (float(numbers[field][row]) for field in _NUMERIC)
    ranged, spread = cells["lower"] and cells["upper"], cells["mean"] and cells["sd"]
    if not cells["dist"] and ranged and (spread or cells["mode"]):
        choice = "unif, norm or truncnorm" if spread else "unif or triang"
        raise table.error(row, 4, f"these columns fit several laws. Add a column 'dist': {choice}")
    text = cells["dist"] or ("unif" if ranged else "norm")
    kind = kind_of(text)
    if spread and kind == "lognorm":
        _warn(table, row, "as in SALib, lognorm takes the mean and sd of the logarithm")
    if spread and kind in ("norm", "lognorm"):
        return text, [mean, sd]
    if spread and kind == "truncnorm":
        return text, [low if cells["lower"] else -inf, high if cells["upper"] else inf, mean, sd]
    if not ranged:
        raise table.error(row, 4, f"{text} needs a lower and an upper bound")
    if cells["mode"] and kind == "triang" and low < high:
        return text, [low, high, (mode - low) / (high - low)]
    return text, [low, high]


def _check_groups(table: Table, kind_of: Kinds) -> None:
    names, lower, upper, groups, kinds, *_ = table.columns
    for row, (group, kind) in enumerate(zip(groups, kinds, strict=True)):
        if kind_of(group) and not kind:
            line = f"{names[row]},{lower[row]},{upper[row]},NA,{group}"
            problem = f"{group!r} stands where the group goes. For a distribution, write {line!r}"
            raise table.error(row, 3, f"{problem}; for a group, add its distribution after it")
        if table.delimiter == "," and group.isdigit() and (kind.isdigit() or "" in groups):
            problem = "a number here suggests decimal commas; separate the columns with semicolons"
            raise table.error(row, 3, problem)
    numeric = all(is_number(group) and re.search(r"\d", group) for group in groups)
    if numeric and (len(set(groups)) == len(groups) or not all(map(str.isdigit, groups))):
        advice = "If it is not, add a header such as 'name nominal min max'"
        _warn(table, 0, f"the third number, {groups[0]}, is read as a group. {advice}")


def _warn(table: Table, row: int, doubt: str) -> None:
    message = f"{table.source}, line {table.lines[row]}: {doubt}."
    warnings.warn(message, SobolDaskWarning, stacklevel=2)


def _table(text: str, source: str) -> Table | None:
    lines = [_uncommented(line) for line in content_lines(text)]
    if (header := _by_headings(source, lines) or _by_position(source, lines)) is None:
        return None
    records = [_record(source, line, header) for line in header.rows]
    columns = [[record.get(field, "") for record in records] for field in _FIELDS]
    table = Table(source, _FIELDS, columns, [row.number for row in header.rows], header.delimiter)
    for line in lines:
        if line.mark[:1] not in "#" and _is_row(_cells(line, header.delimiter)):
            warnings.warn(
                f"{source}, line {line.number} is skipped as a comment, though SALib would read an "
                "input there. Start a comment with '#', or put the input's name in quotes.",
                SobolDaskWarning,
                stacklevel=2,
            )
    _check_end(text, table)
    return table


def _uncommented(line: Line) -> Line:
    """Drop a comment at a line's end. A name may start with a percent sign, as %clay does."""
    match = _BEFORE_COMMENT.match(line.text)
    line = line._replace(text=match[0] if match else "")
    is_name = line.mark == "%" and re.match(r"\w", line.text) and _starts_as_row(line)
    return Line(line.number, f"%{line.text}") if is_name else line


def _starts_as_row(line: Line) -> bool:
    """Whether this is an input, even a mistyped one, as against a sentence with a number in it."""
    for delimiter in DELIMITERS:
        digits = [bool(re.match(r"[-+.]*\d", cell)) for cell in _cells(line, delimiter)[1:]]
        paired = any(map(all, pairwise(digits)))
        if len(digits) > 1 and (paired or digits[0] or (delimiter != SPACES and any(digits))):
            return True
    return False


def _has_bounds(line: Line) -> bool:
    return any(sum(map(is_number, _cells(line, delimiter))) > 1 for delimiter in DELIMITERS)


def _record(source: str, line: Line, header: _Header) -> dict[str, str]:
    cells = _cells(line, header.delimiter)
    if header.delimiter == SPACES and IGNORED in header.fields:
        cells = split_aligned(line.text, len(header.fields))
    # Words at the end of an aligned row are a description with spaces in it.
    spills = header.delimiter == SPACES and header.fields[-1] == IGNORED
    record = dict(zip(header.fields, cells, strict=False))
    pairs = [record.get(a) and record.get(b) for a, b in (("lower", "upper"), ("mean", "sd"))]
    if not (record.get("name") and any(pairs)) or (len(cells) > len(header.fields) and not spills):
        form = _FORM if header.fields == _POSITIONS else ", ".join(header.fields)
        raise FileFormatError(
            f"{source}, line {line.number}: {line.text.strip()!r} is not of the form {form!r}. "
            "Start a comment with '#'; give more than two bounds under headings."
        )
    return record


def _by_headings(source: str, lines: Sequence[Line]) -> _Header | None:
    """Follow the last line before the rows that says where the bounds are, comment or not."""
    found = None
    for line in lines:
        if not line.commented and _has_bounds(line):
            break
        for delimiter in DELIMITERS[::-1]:
            if names_bounds(headings := _headings(line, delimiter)):
                found = line, delimiter, headings
    if found is None:
        return None
    top, delimiter, headings = found
    rows = [line for line in lines if line.number > top.number and not line.commented]
    fields = [meaning(heading) if heading else IGNORED for heading in headings]
    if top.commented:
        # It may be a sentence, or an outline of the format with other separators than the rows'.
        delimiter = _delimiter(rows)
        widths = {len(_cells(row, delimiter)) for row in rows}
        if None in fields[1:] or (max(widths, default=0) != len(fields) and IGNORED not in fields):
            return None
    if "name" not in fields:
        untitled = fields[0] is None or not headings[0]
        if not (untitled or LABEL in fields):
            raise FileFormatError(f"{source}, line {top.number}: no column is headed 'name'.")
        fields[0 if untitled else fields.index(LABEL)] = "name"
    fields = [IGNORED if field == LABEL else field for field in fields]
    known = [
        _field(source, top, heading, field, fields[:column])
        for column, (heading, field) in enumerate(zip(headings, fields, strict=True))
    ]
    is_salibs = tuple(known) == _POSITIONS[: len(known)]
    return _Header(_POSITIONS if is_salibs else known, delimiter, rows) if rows else None


def _field(
    source: str, top: Line, heading: str, field: str | None, before: Sequence[str | None]
) -> str:
    if field is None:
        raise _not_understood(source, top, heading)
    if field in before and field not in ("name", IGNORED):
        raise FileFormatError(f"{source}, line {top.number}: two columns give {field!r}. Keep one.")
    return IGNORED if field in before else field


def _not_understood(source: str, top: Line, heading: str) -> FileFormatError:
    return FileFormatError(
        f"{source}, line {top.number}: the heading {heading!r} is not understood. Use name; lower "
        "and upper, or mean and sd; group; dist; and note for a column to ignore. To read the "
        f"columns as {_FORM!r}, remove the header."
    )


def _headings(line: Line, delimiter: str) -> list[str]:
    if delimiter != SPACES:
        return _cells(line, delimiter)
    joined = re.sub(r"(?i) (?=bounds?\b|limit\b|value\b|dev)", "_", line.text)
    words = re.findall(r"\S+(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?", joined)
    by_gaps = re.split(r"\s{2,}|\t", line.text.strip())
    return by_gaps if names_bounds(by_gaps) and all(map(meaning, by_gaps[1:])) else words


def _by_position(source: str, lines: Sequence[Line]) -> _Header | None:
    lines = [line for line in lines if not line.commented]
    delimiter = _delimiter(lines)
    first = next((i for i, line in enumerate(lines) if _is_row(_cells(line, delimiter))), None)
    if first is None:
        return None
    # A mistyped first input must not pass for a title, and be left out.
    while first and _may_be_row(lines[first - 1], delimiter):
        first -= 1
    if first:
        _check_title(source, lines[first - 1], delimiter, len(_cells(lines[first], delimiter)))
    return _Header(_POSITIONS, delimiter, lines[first:])


def _check_title(source: str, line: Line, delimiter: str, width: int) -> None:
    """Refuse a header that does not say where the bounds are, unless it leaves that to `dist`."""
    headings = _headings(line, delimiter)
    fields = [meaning(heading) for heading in headings]
    is_header = len(headings) == width and (delimiter != SPACES or fields[0] == "name")
    if is_header and fields[1:] != [None, None, "group", "dist"]:
        unknown = (h for h, field in zip(headings[1:], fields[1:], strict=True) if field is None)
        raise _not_understood(source, line, next(unknown, headings[1]))


def _check_end(text: str, table: Table) -> None:
    """A typed file often lacks its last line break, so only a plainly broken end is refused."""
    if table.lines[-1] <= text.count("\n"):
        return
    _, lower, upper, *optional = table.columns
    if upper[-1] and text.endswith(upper[-1]) and breaks_format(upper[-1], [*lower, *upper[:-1]]):
        raise cut_short(table, 2)
    for column, cells in enumerate(optional[:2], start=3):
        if len(cells) > 1 and all(cells[:-1]) and not cells[-1]:
            raise cut_short(table, column - 1)


def _delimiter(lines: Sequence[Line]) -> str:
    def merit(delimiter: str) -> tuple[int, int]:
        rows = [_cells(line, delimiter) for line in lines]
        return sum(map(_is_row, rows)), sum(sum(map(is_number, row)) > 1 for row in rows)

    return max(DELIMITERS, key=merit)


def _cells(line: Line, delimiter: str) -> list[str]:
    cells = split(line.text, delimiter)
    if delimiter == SPACES and not _is_row(cells):
        by_gaps = re.split(r"\s{2,}|\t", line.text.strip())  # The name may have spaces in it.
        cells = by_gaps if _is_row(by_gaps) else cells
    if delimiter == "\t" and not _is_row(cells):
        cells = [cell for cell in cells if cell]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_row(cells: list[str]) -> bool:
    return len(cells) >= 3 and is_number(cells[1]) and is_number(cells[2])


def _may_be_row(line: Line, delimiter: str) -> bool:
    if line.text.count('"') % 2 or any(_is_row(_cells(line, other)) for other in DELIMITERS):
        return True
    cells = _cells(line, delimiter)
    numeric = [is_number(cell) or bool(re.match(r"[-+.]*\d", cell)) for cell in cells[1:]]
    return any(numeric[:2]) or sum(map(is_number, cells[1:])) >= 2
