"""SALib's parameter file: ``name, lower, upper[, group[, dist]]`` on each line."""

import os
import re
from collections.abc import Callable
from typing import Any

from sobol_dask.errors import FileFormatError
from sobol_dask.text import fold, from_spreadsheet_safe, read_text
from sobol_dask.text.layout import cut_short
from sobol_dask.text.lines import DELIMITERS, SPACES, Line, content_lines, split
from sobol_dask.text.numbers import breaks_format, is_number
from sobol_dask.text.table import Table

_FIELDS = ("name", "lower", "upper", "group", "dist")
_FORM = "name, lower, upper[, group[, dist]]"
# A "#" starts a comment, except in quotes, within a word, or in a spreadsheet's #DIV/0!.
_BEFORE_COMMENT = re.compile(r'(?:"[^"]*"|[^#]|(?<=[^\s,;\d])#|#(?=N/A|[A-Z/0]+[!?]))*')
_HEADINGS = {
    "lower": r"(low|min|lb).*",
    "upper": r"(up|high|max|ub).*",
    "group": r"group.*",
    "dist": r"dist.*",
}


def read_parameter_file(
    path: str | os.PathLike[str], *, is_distribution: Callable[[str], object]
) -> dict[str, Any]:
    """Read a parameter file into a SALib problem dict."""
    text = read_text(path)
    table = _table(text, str(path))
    names, lower, upper, groups, kinds = table.columns
    for row, (group, kind) in enumerate(zip(groups, kinds, strict=True)):
        if is_distribution(group) and not kind:
            line = f"{names[row]},{lower[row]},{upper[row]},NA,{group}"
            problem = f"{group!r} stands where the group goes. For a distribution, write {line!r}"
            raise table.error(row, 3, f"{problem}; for a group, add its distribution after it")
        if table.delimiter == "," and group.isdigit() and (kind.isdigit() or "" in groups):
            problem = "a number here suggests decimal commas; separate the columns with semicolons"
            raise table.error(row, 3, problem)
    _check_end(text, table)
    return {
        "names": [from_spreadsheet_safe(name) for name in names],
        "bounds": [[*pair] for pair in zip(table.numbers(1), table.numbers(2), strict=True)],
        "groups": [None if fold(group) in ("na", "n/a") else group for group in groups],
        "dists": [kind or "unif" for kind in kinds],
    }


def _check_end(text: str, table: Table) -> None:
    """A typed file often lacks its last line break, so only a plainly broken end is refused."""
    if table.lines[-1] <= text.count("\n"):
        return
    _, lower, upper, *optional = table.columns
    if text.endswith(upper[-1]) and breaks_format(upper[-1], [*lower, *upper[:-1]]):
        raise cut_short(table, 2)
    for column, cells in enumerate(optional, start=3):
        if len(cells) > 1 and all(cells[:-1]) and not cells[-1]:
            raise cut_short(table, column - 1)


def _table(text: str, source: str) -> Table:
    lines = [
        line._replace(text=match[0])
        for line in content_lines(text)
        if not line.commented and (match := _BEFORE_COMMENT.match(line.text))
    ]
    delimiter = max(DELIMITERS, key=lambda d: sum(_is_row(_cells(line, d)) for line in lines))
    rows = [_cells(line, delimiter) for line in lines]
    first = next((index for index, cells in enumerate(rows) if _is_row(cells)), None)
    if first is None:
        raise FileFormatError(f"{source} has no line of the form {_FORM!r}.")
    # A mistyped first input must not pass for a title, and be left out.
    while first and _may_be_row(lines[first - 1], delimiter):
        first -= 1
    order = _column_order(rows[first - 1] if first else [])
    for line, cells in zip(lines[first:], rows[first:], strict=True):
        if not (3 <= len(cells) <= len(order) and cells[0] and cells[1] and cells[2]):
            raise FileFormatError(
                f"{source}, line {line.number}: {line.text.strip()!r} is not of the form "
                f"{_FORM!r}. Start a comment with '#'; give more than two bounds in a problem dict."
            )
    records = [dict(zip(order, cells, strict=False)) for cells in rows[first:]]
    columns = [[record.get(field, "") for record in records] for field in _FIELDS]
    return Table(source, _FIELDS, columns, [line.number for line in lines[first:]], delimiter)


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


def _column_order(header: list[str]) -> tuple[str, ...]:
    """Follow a header that names every column, as it may put them in another order."""
    named = [
        next((field for field, word in _HEADINGS.items() if re.fullmatch(word, fold(cell))), None)
        for cell in header[1:]
    ]
    order = ("name", *(field for field in named if field))
    complete = len(set(order)) == len(header) and {"lower", "upper"} <= set(order)
    return (*order, *(field for field in _FIELDS if field not in order)) if complete else _FIELDS
