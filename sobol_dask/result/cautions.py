"""Notes that only the finished indices can prompt, and notes that many outputs share."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from sobol_dask.errors import worded

_MOST = 2 / 3  # Of the variance.
_FEWEST_COORDINATES = 20
_MOST_REPEATS = 3
_NAMED_OUTPUT = re.compile(r"""\b[Oo]utput ('[^']*'|"[^"]*")""")


def concentrated(name: str, variance: xr.DataArray) -> list[str]:
    """Say so if a few coordinates decide an output's generalized indices."""
    if "basis" in variance.dims:  # That is what a projection is for.
        return []
    values = variance.compute(scheduler="threads").values.ravel()
    values = np.sort(values[np.isfinite(values)])[::-1]
    if len(values) < _FEWEST_COORDINATES or not values[0] > 0:
        return []
    shares = np.cumsum(values / values[0])
    few = int(np.searchsorted(shares, _MOST * shares[-1])) + 1
    if few > min(max(3, len(values) / 100), len(values) / 10):
        return []
    each, as_is = (worded(f'weights="{w}"', f"--weights {w}") for w in ("unit_variance", "uniform"))
    return [
        f"Just {few:,} of the {len(values):,} coordinates of the output {name!r} hold"
        f"{'s' * (few == 1)} {shares[few - 1] / shares[-1]:.0%} of its variance, so the "
        f"generalized indices say little about the rest. Pass {each} to give each coordinate an "
        f"equal say, or {as_is} to keep it so."
    ]


def condensed(notes: Iterable[str]) -> list[str]:
    """Give once what is said of many outputs in the same words, whatever its figures."""
    alike: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        pattern = re.sub(r"[\d.,]+", "", _NAMED_OUTPUT.sub("", note, 1))
        alike.setdefault(pattern if _NAMED_OUTPUT.search(note) else note, []).append(note)
    return [note for same in alike.values() for note in _once(same)]


def _once(notes: Sequence[str]) -> Sequence[str]:
    if len(notes) <= _MOST_REPEATS:
        return notes
    names = [match[1] for note in notes[1:] if (match := _NAMED_OUTPUT.search(note))]
    listed = ", ".join(names[:5]) + " and so on" * (len(names) > 5)
    return [f"{notes[0]} The like holds for {len(names):,} more outputs: {listed}."]
