"""Make a couple of runs a second time, to see that equal inputs give equal outputs."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.design import DONE, run_id
from sobol_dask.models.runner import Outcomes
from sobol_dask.store import Snapshot
from sobol_dask.store.pilots import Run

CANDIDATES = 8  # For each repeat. They also tell the output's spread.
_MOST_BYTES = 2e8
_ROUNDING = 32  # In units of the last place.


@dataclass(frozen=True)
class Repeat:
    made: bool
    finding: str | None = None  # How its output differed from the first time.


def candidates_for(stored: NDArray[np.bool_], count: int) -> list[tuple[Run, ...]]:
    """Deal the first stored runs out to the repeats, each getting some from several arms."""
    samples = np.flatnonzero(stored.any(axis=0))[: count * CANDIDATES].tolist()
    hands = [
        [(int(arm), s) for s in samples[task::count] for arm in np.flatnonzero(stored[:, s])[:4]]
        for task in range(count)
    ]
    return [tuple(hand[:CANDIDATES]) for hand in hands if hand]


def compare(snapshot: Snapshot, run: Run, outcomes: Outcomes, others: Sequence[Run]) -> Repeat:
    def stored(name: str, run: Run) -> NDArray[Any]:
        region = tuple(slice(index, index + 1) for index in run)
        return np.asarray(snapshot.values(name, region, np.full((1, 1), DONE, np.int8))[0, 0])

    again = {name: outcomes.values[name][0] for name in snapshot.schema.returned}
    shares = {}
    for name, second in again.items():
        first = stored(name, run)
        if not np.array_equal(first, second, equal_nan=True):
            most = max(2, int(_MOST_BYTES / max(first.nbytes, 1)))
            sample = (stored(name, other) for other in itertools.islice(others, most))
            if share := share_of_spread(first, np.asarray(second), sample):
                shares[name] = share
    if not shares:
        return Repeat(made=True)
    name = max(shares, key=shares.__getitem__)
    size = f"by {_percent(shares[name])} of its spread"
    if _unlike(stored(name, run), again[name]):
        size = "in its length or its gaps"
    elif np.isinf(shares[name]):
        size = "by more than it does between the other runs"
    finding = (
        f"Equal inputs gave different outputs: when run {run_id(*run)} was made again, {name!r} "
        f"differed {size}, and such differences raise every total index. Likely causes are noise "
        "that has no sd.Seed() input, state that is left from the last run, and a file that runs "
        "share (use isolate=True)."
    )
    return Repeat(made=True, finding=finding)


def share_of_spread(
    first: NDArray[Any], second: NDArray[Any], others: Iterable[NDArray[Any]]
) -> float:
    """Divide a difference by the standard deviation between runs. Rounding counts as 0.

    Both are root mean squares over the coordinates.

    >>> runs = [np.array([0.0]), np.array([2.0]), np.array([4.0])]
    >>> share_of_spread(runs[0], runs[0] + 0.5, runs)
    0.25
    """
    if _unlike(first, second):
        return np.inf
    precision = float(np.finfo(first.dtype).eps)
    # Squares of very large or very small outputs would leave the range of a float.
    scale = float(max(np.nanmax(np.abs(first)), np.nanmax(np.abs(second))))

    def scaled(values: NDArray[Any]) -> NDArray[np.float64]:
        return np.nan_to_num(np.atleast_1d(values).astype(float) / scale)

    difference = np.sqrt(np.mean((scaled(first) - scaled(second)) ** 2))
    if difference <= _ROUNDING * precision * np.sqrt(np.mean(scaled(first) ** 2)):
        return 0.0
    sample = [scaled(other) for other in others]
    shortest = min(map(len, sample))  # Ragged runs are compared where all of them reach.
    spread = 0.0
    if len(sample) > 1 and shortest:
        spread = np.sqrt(np.var([run[:shortest] for run in sample], axis=0, ddof=1).mean())
    if not spread:
        return np.inf
    # Threads add in any order, and a long calculation grows that to half of the digits.
    return float(difference / spread) if difference > np.sqrt(precision) * spread else 0.0


def _unlike(first: NDArray[Any], second: NDArray[Any]) -> bool:
    return np.shape(first) != np.shape(second) or bool((np.isnan(first) != np.isnan(second)).any())


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"
