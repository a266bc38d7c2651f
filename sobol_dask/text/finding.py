"""Find the table in a text: its delimiter, its header, and the rows between title and footer."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from sobol_dask.errors import FileFormatError, SobolDaskWarning
from sobol_dask.text.endings import breaks_format, is_cut, may_be_cut
from sobol_dask.text.lines import (
    DELIMITERS,
    SPACES,
    Line,
    content_lines,
    fold,
    split,
    split_aligned,
)
from sobol_dask.text.numbers import is_number
from sobol_dask.text.table import Table
from sobol_dask.text.units import are_bracketed, with_units

_LINES_TO_JUDGE = 50
_NO_KEY = re.compile(r"[-–]*|units?|\[.*\]|\(.*\)", re.IGNORECASE)


class NoRowsError(FileFormatError):
    """The text has no table at all, as against a damaged one."""


def keyed_table(text: str, source: str, keys: Collection[str]) -> Table | None:
    """Read the table whose header has one of these (folded) names, or None if no line has."""
    lines = content_lines(text)
    if not (found := _keyed_header(lines[:_LINES_TO_JUDGE], keys)):
        return None
    top, delimiter = found
    body = [line for line in lines if line.number > top.number and not line.commented]
    header = split(top.text, delimiter)
    body = [line for line in body if line.text != top.text]
    if delimiter == SPACES and body:
        header = split_aligned(top.text, len(split(body[:2][-1].text, SPACES)))
    if body and (named := _over_units(header, body[0], delimiter, keys)):
        header, body = named, [line for line in body if line.text != body[0].text]
    table = assemble(source, header, body, delimiter)
    # Nothing vouches for a file that was handed over, so its last number must look whole.
    if end := _open_end(text, table):
        if is_cut(end[-1], end[:-1]):
            raise cut_short(table, -1)
        if may_be_cut(end[-1], end[:-1]) if end[-1] else all(end[:-1]):
            warnings.warn(str(cut_short(table, -1)), SobolDaskWarning, stacklevel=2)
    return table


def _over_units(
    header: Sequence[str], line: Line, delimiter: str, keys: Collection[str]
) -> list[str] | None:
    """Give the header with its units, if this line has them: it has no key and no number."""
    key = next((column for column, name in enumerate(header) if fold(name) in keys), 0)
    units = split(line.text, delimiter)
    if delimiter == SPACES and len(units) == len(header) - 1:
        units.insert(key, "")
    if len(units) != len(header) or not _NO_KEY.fullmatch(units[key]):
        return None
    if any(is_number(unit) for unit in units if unit != "1") or set(units) <= {"", "1"}:
        return None
    return with_units(header, ["" if column == key else unit for column, unit in enumerate(units)])


def numeric_table(text: str, source: str, *, decimal: str | None = None) -> Table:
    """Read the one table of numbers in a program's output, with or without a header."""
    lines = content_lines(text)
    plain = [line for line in lines if not line.commented]
    sample = _spread([line for line in plain if _has_number(line)])
    allowed = [delimiter for delimiter in DELIMITERS if delimiter != decimal]
    scores = {d: sum(_numeric_share(line, d) for line in sample) for d in allowed}
    delimiter = max(allowed, key=scores.__getitem__)
    if not scores[delimiter]:
        seen = f"its last line is {plain[-1].text.strip()[:80]!r}" if plain else "it is empty"
        raise NoRowsError(f"{source} has no row of numbers: {seen}.")
    body = _body(plain, sample, delimiter)
    above = [line for line in lines if line.number < body[0].number]
    if decimal is None and delimiter in (",", SPACES):
        delimiter = _comma_or_spaces(source, above, _spread(body), delimiter)
    header = _header(source, above, body[0], delimiter)
    repeated = {line.text.strip() for line in above}  # Paged listings print their heading again.
    rows = [line for line in body if line.text.strip() not in repeated]
    return check_end(text, replace(assemble(source, header, rows, delimiter), decimal=decimal))


def check_end(text: str, table: Table) -> Table:
    """Pass a program's table. The program ended well, so only a broken format tells of a cut."""
    if (end := _open_end(text, table)) and breaks_format(end[-1], end[:-1]):
        raise cut_short(table, -1)
    return table


def _keyed_header(lines: Sequence[Line], keys: Collection[str]) -> tuple[Line, str] | None:
    """Pick the likeliest header and its delimiter. A title or a note may have a key in it too."""

    def has_key(cells: Sequence[str]) -> bool:
        return sum(map(bool, cells)) > 1 and any(fold(cell) in keys for cell in cells)

    def merit(candidate: tuple[Line, str]) -> tuple[bool, ...]:
        line, delimiter = candidate
        cells = split(line.text, delimiter)
        below = next((x.text for x in lines if x.number > line.number and not x.commented), "")
        row = split(below, delimiter)
        fits = len(row) == len(cells) and not has_key(row)
        return delimiter != SPACES, not line.commented, fits, not any(map(is_number, cells))

    candidates = [
        (line, delimiter)
        for line in lines
        if any(key in fold(line.text) for key in keys)
        for delimiter in DELIMITERS
        if has_key(split(line.text, delimiter))
    ]
    return max(candidates, key=merit, default=None)


def _spread(lines: Sequence[Line]) -> Sequence[Line]:
    return lines[:: len(lines) // _LINES_TO_JUDGE + 1]


def _has_number(line: Line) -> bool:
    """Screen lines cheaply, so that a long log does not crowd the table out of the sample."""
    text = line.text.strip().lstrip('"')
    if text[0] in "0123456789+-.\N{MINUS SIGN}":
        return True
    return any(_numeric_share(line, delimiter) for delimiter in DELIMITERS)


def _numeric_share(line: Line, delimiter: str) -> float:
    """Give the share of a line's cells that are numbers, or 0 if it does not look like a row."""
    cells = split(line.text, delimiter)
    filled = [cell for cell in cells if cell]
    if not filled or (delimiter != SPACES and len(cells) < 2):
        return 0
    # A space groups thousands only among semicolons; elsewhere it may part two numbers.
    share = sum(is_number(c) and (delimiter == ";" or " " not in c) for c in filled) / len(filled)
    # Any log has numbers among its words, so aligned columns must hold nothing else.
    return share if share == 1 or delimiter != SPACES else 0


def _body(lines: Sequence[Line], sample: Sequence[Line], delimiter: str) -> Sequence[Line]:
    """Cut off the title and the footer. A damaged row is kept, so that it gets reported."""
    rows = [split(line.text, delimiter) for line in sample if _numeric_share(line, delimiter)]
    shapes = Counter((len(row), [*map(is_number, row)].index(True)) for row in rows)
    (width, lead), _ = shapes.most_common(1)[0]

    def is_row(line: Line) -> bool:
        cells = split(line.text, delimiter)
        starts_well = len(cells) > lead and is_number(cells[lead])
        fits = delimiter != SPACES or len(cells) == width
        return (starts_well and fits) or _numeric_share(line, SPACES) == 1

    first = next(index for index in range(len(lines)) if is_row(lines[index]))
    last = next(index for index in reversed(range(len(lines))) if is_row(lines[index]))
    # Between a header and the first good row, a line with numbers is a row too.
    if first > 1 and all(len(split(x.text, delimiter)) == width for x in lines[first - 2 : first]):
        header, row = (split(line.text, delimiter) for line in lines[first - 2 : first])
        first -= all(header[1:]) and not any(map(is_number, header)) and any(map(is_number, row))
    # What follows the last good row and starts like a number is more likely a row than a footer.
    while last + 1 < len(lines) and re.match(r"\s*[-+]?\d*[.,]\d", lines[last + 1].text):
        last += 1
    return lines[first : last + 1]


def _comma_or_spaces(source: str, above: Sequence[Line], rows: Sequence[Line], best: str) -> str:
    """Settle whether ``0,5`` is one number or two."""
    cells = [line.text.strip() for line in rows]
    if not any("," in cell for cell in cells) or not all(map(is_number, cells)):
        return best
    if any(" " in cell for cell in cells):
        return best
    if above:
        return "," if "," in above[-1].text else SPACES
    example = next(line for line in rows if "," in line.text)
    raise FileFormatError(
        f"{source}, line {example.number}: {example.text.strip()!r} may be one number or two. "
        "Add a header, or set decimal to '.' or ','."
    )


def _header(source: str, above: Sequence[Line], first: Line, delimiter: str) -> list[str] | None:
    """Read the names above the first row. None if there is only a title, or nothing."""
    width = len(_filled(split(first.text, delimiter)))
    rows = [
        split_aligned(line.text, width) if delimiter == SPACES else split(line.text, delimiter)
        for line in above[-2:]
    ]
    if not rows:
        return None
    names = rows[-1]
    if len(rows) == 2 and are_bracketed(names) and len(rows[0]) == len(names):
        names = with_units(rows[0], names)
    if above[-1].commented and all(map(is_number, names)):
        return None
    if len(_filled(names)) == width:
        return names
    if above[-1].commented:
        words = split_aligned(above[-1].text, width)
        return words if len(words) == width else None
    if sum(map(bool, names)) < 2 or (delimiter == SPACES and "\t" not in above[-1].text):
        return None
    if delimiter == SPACES:
        raise _ragged(source, first, width, len(names), delimiter)
    return names  # It has the rows' delimiter, so rows that do not fit it are an error.


def _filled(cells: list[str]) -> list[str]:
    """Drop the empty cells that a spreadsheet pads a row with."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def assemble(source: str, header: list[str] | None, body: Sequence[Line], delimiter: str) -> Table:
    rows = [split(line.text, delimiter) for line in body]
    if delimiter == SPACES and header:
        rows = [
            row if len(row) == len(header) else split_aligned(line.text, len(header))
            for line, row in zip(body, rows, strict=True)
        ]
    if delimiter in "\t|" and any("" in row for row in rows):
        # Several tabs may align one column, and bars may frame the table.
        packed = [[cell for cell in row if cell] for row in ([header] if header else []) + rows]
        if len(set(map(len, packed))) == 1:
            header, rows = (packed[0], packed[1:]) if header else (None, packed)
    width = len(_filled(header or rows[0]))
    for line, row in zip(body, rows, strict=True):
        if len(row) < width or any(row[width:]):
            raise _ragged(source, line, len(_filled(row)), width, delimiter)
    columns = list(zip(*rows, strict=False))[:width] if rows else [()] * width
    numbers = [line.number for line in body]
    return Table(source, header[:width] if header else None, columns, numbers, delimiter)


def _ragged(source: str, line: Line, found: int, width: int, delimiter: str) -> FileFormatError:
    cause = "The file may be cut short, or hold more than one table"
    if found > width and delimiter == ",":
        cause = "If its numbers have decimal commas, separate the columns with semicolons"
    elif line.text.count('"') % 2:
        cause = "If a cell has a line break in it, remove that"
    return FileFormatError(
        f"{source}, line {line.number}: {line.text.strip()[:80]!r} has {found} cells, "
        f"but the table has {width} columns. {cause}."
    )


def _open_end(text: str, table: Table) -> Sequence[str]:
    """Give the last column, if the text stops at its last cell with no line break."""
    cells = table.columns[-1]
    on_last_line = bool(cells) and table.lines[-1] == text.count("\n") + 1
    return cells if on_last_line and text.endswith(cells[-1]) else ()


def cut_short(table: Table, column: int) -> FileFormatError:
    problem = (
        f"the file stops at {table.columns[column][-1]!r} with no line break, so it may "
        "be cut short. If the file is complete, end it with a line break"
    )
    return table.error(-1, column % len(table.columns), problem)
