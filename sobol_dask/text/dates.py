"""Dates that start with their year, which is the only order that means one thing everywhere."""

import re
from collections.abc import Sequence
from typing import Any

CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)?"
DAY = r"\d{4}(?:-\d\d?-\d\d?|/\d\d?/\d\d?)"
_DATE = re.compile(rf"{DAY}(?:[T _]{CLOCK})?|\d{{4}}-\d\d")
_ANY_ORDER = re.compile(
    rf"\d{{1,4}}([-/. ])(?:\d\d?|[^\W\d]{{3,9}})\1\d{{1,4}}(?:[T _].*)?|{CLOCK}(?: ?[AP]M)?"
)


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def looks_like_date(cell: str) -> bool:
    """Whether the cell is a date in any order, or a time of day."""
    return is_date(cell) or bool(_ANY_ORDER.fullmatch(cell))


def parse_dates(cells: Sequence[str]) -> Any:
    """Give a DatetimeIndex, or raise ValueError. Offsets that change, as in summer, become UTC.

    >>> parse_dates(["2300-01-02", "2300/1/2 6:30"]).astype(str).tolist()
    ['2300-01-02 00:00:00', '2300-01-02 06:30:00']
    """
    import pandas as pd

    stamps = []
    for cell in cells:
        if not is_date(cell):
            raise ValueError(
                f"{cell!r} is not a date that starts with its year, as 2024-01-31 does"
            )
        try:
            stamps.append(pd.Timestamp(cell.replace("_", " ").replace(",", ".")))
        except ValueError:
            raise ValueError(f"{cell!r} is not a date of the usual calendar") from None
    offsets = {stamp.utcoffset() for stamp in stamps}
    if len(offsets) > 1 and None in offsets:
        raise ValueError("some of its dates have a time zone, and some have none")
    stamps = [stamp.tz_convert("UTC") for stamp in stamps] if len(offsets) > 1 else stamps
    unit = "ns" if any(stamp.nanosecond for stamp in stamps) else "us"
    # Left to itself, pandas 2 counts nanoseconds, which end in the year 2262.
    instants = [stamp.as_unit(unit).to_datetime64() for stamp in stamps]
    dates = pd.DatetimeIndex(instants, dtype=f"datetime64[{unit}]")
    return dates.tz_localize("UTC").tz_convert(stamps[0].tz) if stamps[0].tz else dates
