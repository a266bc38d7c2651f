"""Units in a heading, and in a row of their own under the header."""

import re
from collections.abc import Sequence

from sobol_dask.text.lines import is_time

_IN_HEADING = re.compile(r"(.*\S)\s+(?:\[([^\[\]]*)\]|\(([^()]*)\))")
_BRACKETED = re.compile(r"\[.*\]|\(.*\)|-?")
_TIME = r"[fpnµμum]?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|a|yrs?|years?"
_SYMBOL = (
    r"(?:[pnµμumcdhkMG]?(?:m|g|s|A|K|mol|Hz|N|Pa|J|Wh?|C|V|F|S|T|H|[lL]|bar|eV|Ah|rad|t|a)"
    rf"|{_TIME}|°[CF]?|deg[CF]?|%|pp[mb]|psi|atm|rpm|ft|in|lbf?|1|-)(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"{_SYMBOL}(?:[ */·.]{_SYMBOL})*")
# Single letters and ratios of them are names as often as they are units.
_NO_NAME = re.compile(r"-|%|°.?|deg.?|k[gmNJWV]h?|[mc]m|[kMGh]?Pa|m[23²³]?/s.?|.+/m[23²³]|Hz|bar")


def split_units(headings: Sequence[str]) -> list[tuple[str, dict[str, str]]]:
    """Part each heading into a name and attributes, unless only units tell the names apart.

    >>> split_units(["time [s]", "v(out)"])
    [('time', {'units': 's'}), ('v(out)', {})]
    """
    matches = [_IN_HEADING.fullmatch(heading) for heading in headings]
    names = [m[1] if m else heading for m, heading in zip(matches, headings, strict=True)]
    return [
        (name, {"units": m[2] or m[3] or ""}) if m and names.count(name) == 1 else (heading, {})
        for m, name, heading in zip(matches, names, headings, strict=True)
    ]


def are_bracketed(cells: Sequence[str]) -> bool:
    return all(map(_BRACKETED.fullmatch, cells))


def are_units(cells: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a row of bare words is the units of the row above it, and not a header."""
    if not all(names) or are_bracketed(cells):
        return False
    if any(is_time(n) and re.fullmatch(_TIME, c) for n, c in zip(names, cells, strict=True)):
        return True
    known = all(_UNIT.fullmatch(cell) or _BRACKETED.fullmatch(cell) for cell in cells)
    # Above a single column, any title would pass for its name.
    return len(cells) > 1 and known and any(map(_NO_NAME.fullmatch, cells))


def with_units(names: Sequence[str], units: Sequence[str]) -> list[str]:
    """Join a header and its row of units.

    >>> with_units(["time", "flow", "share"], ["(s)", "m3/s", "-"])
    ['time (s)', 'flow [m3/s]', 'share']
    """
    units = [unit if _BRACKETED.fullmatch(unit) else f"[{unit}]" for unit in units]
    pairs = zip(names, units, strict=True)
    return [f"{name} {unit}" if unit.strip("-") else name for name, unit in pairs]
