"""Whether a file that stops with no line break has lost the end of its last number.

Many editors and scripts write no last line break, so only the number's own column can tell.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from sobol_dask.text.numbers import PLAIN

_FULL_PRECISION = 15
_ENOUGH_PEERS = 8


class _Digits(NamedTuple):
    whole: str
    fraction: str  # With its decimal mark.
    exponent: str

    @classmethod
    def of(cls, cell: str) -> "_Digits":
        mantissa, *exponent = re.split("[eEdDqQ][+-]?", cell.lstrip("+-"))
        whole = re.split("[.,]", mantissa)[0]
        return cls(whole, mantissa[len(whole) :], "".join(exponent))

    @property
    def format(self) -> tuple[int, int]:
        return len(self.fraction), len(self.exponent)

    @property
    def significant(self) -> int:
        return len((self.whole + self.fraction[1:]).lstrip("0"))


def breaks_format(last: str, others: Iterable[str]) -> bool:
    """Whether the last cell falls short of a fixed format that the rest of its column keeps."""
    formats = [peer.format for peer in _peers(others)]
    if len(formats) < 2 or len(set(formats)) > 1 or not PLAIN.fullmatch(last):
        return False
    return sum(_Digits.of(last).format) < sum(formats[0])


def is_cut(last: str, others: Iterable[str]) -> bool:
    """Whether the column leaves no doubt, even if a person has typed it."""
    others = list(others)
    if not (peers := _peers(others)) or not PLAIN.fullmatch(last):
        return False
    # Numbers may be equally long by chance, but only a format pads them with zeros.
    padded = any(peer.exponent or peer.fraction[2:].endswith("0") for peer in peers)
    fewest = min(peer.significant for peer in peers)
    computed = fewest >= 5 and all(peer.fraction for peer in peers)
    short = computed and _Digits.of(last).significant <= fewest - 3
    return short or (padded and breaks_format(last, others))


def may_be_cut(last: str, others: Iterable[str]) -> bool:
    """Whether the last cell is shorter than is usual in a long column."""
    if len(peers := _peers(others)) < _ENOUGH_PEERS or not PLAIN.fullmatch(last):
        return False
    own = _Digits.of(last)
    if own.exponent:
        return len(own.exponent) < max(len(peer.exponent) for peer in peers)
    if len(own.whole) == 1 and own.whole != "0" and any(peer.exponent for peer in peers):
        return True
    longer = sum(peer.significant > own.significant for peer in peers)
    return own.significant < _FULL_PRECISION and longer > len(peers) / 2


def _peers(cells: Iterable[str]) -> list[_Digits]:
    return [_Digits.of(cell) for cell in cells if PLAIN.fullmatch(cell)]
