"""Numbers as Fortran, C and spreadsheets in any language write them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

_OTHER_MARK = {".": ",", ",": "."}
_EXPONENT = r"[eEdDqQ][+-]?[0-9]+"
PLAIN = re.compile(rf"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?<!,)(?:{_EXPONENT})?")
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9][0-9]{{0,2}}([{other}'’ \xa0\u2009\u202f])[0-9]{{3}}(?:\1[0-9]{{3}})*"
        rf"(?:[{mark}][0-9]+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
# Fortran leaves the letter out to make room for a third digit: 0.1234-100.
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]?\.[0-9]+)([+-][1-3][0-9]{2})")
_INFINITE = re.compile(r"([+-]?)(?:inf|infinity|∞|1\.#inf0*)", re.IGNORECASE)
_NO_VALUE = re.compile(
    r"[+-]?(?:nan[qs]?(?:\(\w*\))?|1\.#(?:[qs]nan|ind)0*)"  # C
    r"|\*{2,}"  # Fortran, for a number too wide for its field
    r"|#[a-z/0]+[!?]|#n/?[av]|#{2,}"  # spreadsheets
    r"|n/?a|<na>|null|none|failed",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Notation:
    """What the cells that can be read in only one way show about those that cannot."""

    decimal: frozenset[str] = frozenset()
    thousands: frozenset[str] = frozenset()

    @classmethod
    def stated(cls, decimal: str) -> "Notation":
        return cls(frozenset(decimal), frozenset(_OTHER_MARK[decimal]))

    @classmethod
    def seen_in(cls, cells: Iterable[str]) -> "Notation":
        decimal: set[str] = set()
        thousands: set[str] = set()
        for cell in cells:
            if ("." in cell or "," in cell) and len(found := readings(cell)) == 1:
                (mark,) = found
                decimal.add(mark)
                if _OTHER_MARK[mark] in cell:
                    thousands.add(_OTHER_MARK[mark])
        return cls(frozenset(decimal), frozenset(thousands))

    def settle(self, cell: str) -> str | None:
        """Give the decimal mark for a cell such as ``1.234``, or None if it stays in doubt."""
        sign = "." if "." in cell else ","
        if self.decimal == {sign}:
            return sign
        # A thousandfold error is at stake, so decimal commas elsewhere are not proof enough.
        if self.decimal == {_OTHER_MARK[sign]} and sign in self.thousands:
            return _OTHER_MARK[sign]
        return None


def readings(cell: str) -> dict[str, float]:
    """Give the cell's value under each decimal mark that makes a number of it.

    >>> readings("1,234"), readings("1.0D+03"), readings("mass")
    ({',': 1.234, '.': 1234.0}, {'.': 1000.0}, {})
    """
    cell = cell.strip().replace("\N{MINUS SIGN}", "-")
    found = {}
    if PLAIN.fullmatch(cell):
        value = float(re.sub("[dDqQ]", "e", cell).replace(",", "."))
        found = {mark: value for mark, other in _OTHER_MARK.items() if other not in cell}
    for mark, pattern in _GROUPED.items():
        if match := pattern.fullmatch(cell):
            found[mark] = float(cell.replace(match[1], "").replace(",", "."))
    if found:
        return found
    if match := _BARE_EXPONENT.fullmatch(cell):
        return {".": float(f"{match[1]}e{match[2]}")}
    if match := _INFINITE.fullmatch(cell):
        return dict.fromkeys(".,", float(f"{match[1]}inf"))
    return dict.fromkeys(".,", math.nan) if _NO_VALUE.fullmatch(cell) else {}


def is_number(cell: str) -> bool:
    """Whether the cell is a number, or a mark such as NaN that stands in for one."""
    return bool(readings(cell))


def parse_number(cell: str, *notations: Notation) -> float | None:
    """Read a cell. None means that it is no number, or that no notation settles which it is."""
    found = readings(cell)
    if len(set(found.values())) <= 1:
        return next(iter(found.values()), None)
    marks = (notation.settle(cell) for notation in notations)
    return next((found[mark] for mark in marks if mark), None)


def why_not_a_number(cell: str) -> str:
    """Explain a None from `parse_number`."""
    if not (found := readings(cell)):
        return f"{cell!r} is not a number. Write it with no unit or other text"
    small, large = sorted(found.values(), key=abs)
    return (
        f"{cell!r} may be {small:g} or {large:g}, and the file does not show which. "
        "Write it with a fourth decimal, or with no thousands separator"
    )
