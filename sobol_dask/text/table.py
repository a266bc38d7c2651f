"""A table of text cells, and its columns as numbers."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, compress

import numpy as np
from numpy.typing import NDArray

from sobol_dask.errors import FileFormatError
from sobol_dask.text.numbers import Notation, parse_number, readings, why_not_a_number


@dataclass(frozen=True)
class Table:
    """Equally long columns of cells, with the line of the file that each row came from."""

    source: str
    header: Sequence[str] | None
    columns: Sequence[Sequence[str]]
    lines: Sequence[int]
    delimiter: str
    decimal: str | None = None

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
                raise self.error(row, column, why_not_a_number(value))
        return np.array([math.nan if value == "" else value for value in values])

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
        """Whether a column has words, and no cell that even starts like a number."""
        cells = self.columns[column]
        if any(cell.lstrip("+-.\N{MINUS SIGN}")[:1].isdigit() for cell in cells):
            return False
        return any(cell and not readings(cell) for cell in cells)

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
