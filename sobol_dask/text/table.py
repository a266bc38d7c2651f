"""A table of text cells, and its columns as numbers."""

import contextlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, compress, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.errors import FileFormatError
from sobol_dask.text.dates import CLOCK, DAY, looks_like_date
from sobol_dask.text.lines import fold
from sobol_dask.text.numbers import PLAIN, Notation, parse_number, readings, why_not_a_number
from sobol_dask.text.spreadsheet import from_spreadsheet_safe

_NOTES = re.compile(r"(notes?|comments?|remarks?|message|description|host(name)?|reason)")
_QUANTITY = re.compile(
    r"[-+−.]*\d[-+\d.,]*(?:[eEdD][-+]?\d+)?(?!(?:st|nd|rd|th)$)"
    r" ?(?:[^\d\s:]+(?:-?\d)?(?:[/*·]\S+)?)?"
)
_WRAPPED = re.compile(r"[(\[{<>≤≥~≈$€£]+ *(?:[-+−.]*\d|nan|-?inf).*")


@dataclass(frozen=True)
class Table:
    """Equally long columns of cells, with the line of the file that each row came from.

    `axis` is the column that the file itself marks as its coordinate. Where a vector has been
    spread over several columns, `fields` has the name and width of each item in the file's rows.
    """

    source: str
    header: Sequence[str] | None
    columns: Sequence[Sequence[str]]
    lines: Sequence[int]
    delimiter: str
    decimal: str | None = None
    axis: int | None = None
    fields: Sequence[tuple[str, int]] = ()

    def select(self, rows: Sequence[bool]) -> "Table":
        columns = [list(compress(cells, rows)) for cells in self.columns]
        return replace(self, columns=columns, lines=list(compress(self.lines, rows)))

    def numbers(self, column: int) -> NDArray[np.float64]:
        """Read a column as numbers, an empty cell as NaN, and refuse any cell that is in doubt."""
        cells = self.columns[column]
        # Python would read "1_000", which in a table is a label.
        if self._only_points and "_" not in "".join(cells):
            with contextlib.suppress(ValueError):
                return np.array(cells, dtype=float)
        values = self.values(column)
        for row, value in enumerate(values):
            if isinstance(value, str) and value:
                notes = self.header and not readings(value) and " " in value
                advice = "; or, for a column of notes, use the heading 'note'" if notes else ""
                raise self.error(row, column, why_not_a_number(value) + advice)
        return np.array([math.nan if value == "" else value for value in values])

    def array(self, column: int) -> NDArray[Any]:
        """Read a column as what it holds: lists, text, whole numbers, or other numbers."""
        cells = self.columns[column]
        if self.is_wrapped(column):
            return self.vectors(column)
        if {cell.casefold() for cell in cells} <= {"true", "false"}:
            return np.array([cell.casefold() == "true" for cell in cells])
        if self.is_text(column):
            return np.array([from_spreadsheet_safe(cell) for cell in cells], dtype=object)
        whole = all(re.fullmatch(r"-?[0-9]{1,15}", cell) for cell in cells)
        return self.numbers(column).astype(np.int64 if whole else float)

    def values(self, column: int) -> list[float | str]:
        """Read a column's numbers, and leave its other cells as text."""
        cells = self.columns[column]
        values = [parse_number(cell) for cell in cells]
        if any(value is None and readings(cell) for value, cell in zip(values, cells, strict=True)):
            notations = [self._notation]
            if not self.decimal:
                notations.insert(0, Notation.seen_in(cells))
            values = [parse_number(cell, *notations) for cell in cells]
        return [cell if value is None else value for value, cell in zip(values, cells, strict=True)]

    def is_text(self, column: int) -> bool:
        """Whether a column has notes or dates, as against numbers, even damaged ones."""
        cells = self.columns[column]
        words = [cell for cell in cells if cell and not readings(cell)]
        if not words or (self.header and _NOTES.fullmatch(fold(self.header[column]))):
            return bool(words)
        if any(readings(cell) and re.search(r"\d", cell) for cell in cells):
            return False
        amounts = [c for c in words if _QUANTITY.fullmatch(c) and not looks_like_date(c)]
        # "3 retries" among other notes is one of them, but "1.5 K" is a result.
        return 2 * len(amounts) < len(cells) and not any(re.match(r"\S*[.,]\d", c) for c in amounts)

    def is_wrapped(self, column: int) -> bool:
        """Whether a column that passes for text has numbers behind signs, as in [1, 2] or <0.1."""
        cells = [cell for cell in self.columns[column] if cell and not readings(cell)]
        return bool(cells) and all(map(_WRAPPED.fullmatch, cells)) and self.is_text(column)

    def vectors(self, column: int) -> NDArray[np.float64]:
        """Read a column of lists such as ``[1.5, 2]`` as (rows, items), with NaN for a blank."""
        lists: dict[int, list[float]] = {}
        for row, cell in enumerate(self.columns[column]):
            if not cell or readings(cell):
                continue
            parts = re.split(r",? +|,", cell[1:-1].strip())
            values = [parse_number(part, Notation.stated(".")) for part in parts]
            # Without spaces to part them, (1,5) may be an accountant's -1.5.
            listed = cell[0] + cell[-1] in ("[]", "()", "{}") and not PLAIN.fullmatch(cell[1:-1])
            if not listed or None in values or (self.decimal == "," and "," in cell):
                raise self.error(row, column, why_not_a_number(cell))
            lists[row] = [value for value in values if value is not None]
            if len(lists[row]) != len(first := next(iter(lists.values()))):
                raise self.error(row, column, f"it has {len(parts)} numbers, not {len(first)}")
        array = np.full((len(self.lines), len(first)), np.nan)
        array[list(lists)] = list(lists.values())
        return array

    def with_clock_joined(self) -> "Table":
        """Add to a column of days the times of day that stand in the next one."""
        columns = list(self.columns)
        for column, (days, clocks) in enumerate(pairwise(self.columns)):
            pairs = (pair for pair in zip(days, clocks, strict=True) if any(pair))
            if any(days) and all(re.fullmatch(DAY, d) and re.fullmatch(CLOCK, c) for d, c in pairs):
                joined = [f"{d} {c}".strip() for d, c in zip(days, clocks, strict=True)]
                columns[column : column + 2] = joined, joined
        return replace(self, columns=columns)

    def error(self, row: int, column: int, problem: str) -> FileFormatError:
        name = repr(self.header[column]) if self.header else column + 1
        return FileFormatError(f"{self.source}, line {self.lines[row]}, column {name}: {problem}.")

    @cached_property
    def _only_points(self) -> bool:
        if self.decimal:
            return self.decimal == "."
        # Semicolons come from countries where 1.234 is a thousand and more.
        return self.delimiter != ";" and not any("," in "".join(cells) for cells in self.columns)

    @cached_property
    def _notation(self) -> Notation:
        if self.decimal:
            return Notation.stated(self.decimal)
        if self._only_points:
            return Notation(decimal=frozenset("."))
        seen = Notation.seen_in(chain.from_iterable(self.columns))
        return seen if seen.decimal or self.delimiter != "," else Notation(decimal=frozenset("."))
