"""Spend a budget: more plain runs, or arms for the samples that there are?

Plain runs improve the surrogate, which narrows the bracket. Arms close the bracket, but cost one
run for each input and sample. So this forecasts the widest interval for each mix, from how fast the
unexplained variance has been falling, and steps towards the best mix. It keeps no state: the same
runs lead to the same decision.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from sobol_dask.methods.intervals import RELIABLE_SAMPLES
from sobol_dask.result import Result

_FEWEST_PAIRED = 32
_SMALLEST_STEP = 32
_ARM_ERROR = 3.6  # A half-width from m paired samples is this many residual variances over √m.
_USUAL_DECAY = 0.4  # The residual falls as runs^−decay. What was seen is averaged with this.
# A fully paired study is also weighed against pick-freeze, which gains more than a few plain runs.
_NEARLY_ALL = 0.85
_MARGIN = 0.93  # Aim a little below the target, to spare a round.


@dataclass(frozen=True)
class Size:
    n: int
    paired: int
    arms: int

    @property
    def runs(self) -> int:
        return self.n + self.paired * (self.arms - 1)

    @property
    def lessons(self) -> float:
        """What the runs are worth for fitting, as plain runs. An arm differs little from A."""
        return self.n + self.paired * (1 + (self.arms - 2) / 2)

    @property
    def checks(self) -> float:
        """What they are worth for a mean over runs."""
        return self.n + 1.5 * self.paired


@dataclass(frozen=True)
class Evidence:
    """For each output that varies: its widest half-width, and the shares that say why."""

    size: Size
    half_width: np.ndarray
    unexplained: np.ndarray  # Of that half-width.
    residual: np.ndarray  # Of the variance.

    @classmethod
    def of(cls, result: Result, size: Size) -> Self:
        indices = result.generalized
        zeros = np.zeros(indices.sizes["output"])
        figures = (
            half_widths(result),
            indices.get("unexplained", zeros),
            1 - indices.get("surrogate_r2", zeros),
        )
        return cls(size, *np.nan_to_num(figures))


def half_widths(result: Result) -> np.ndarray:
    """The largest of each output. A constant one has none, and more runs would not change that."""
    indices = result.generalized
    names = [name for name in ("first_order", "total_order", "shapley") if name in indices]
    widths = [indices[f"{name}_high"].values - indices[f"{name}_low"].values for name in names]
    return np.nan_to_num(widths, nan=0.0, posinf=np.inf).max(axis=(0, 2)) / 2


def first_size(budget: int, arms: int, stops_early: bool) -> int:
    """With no decision to make later, the whole budget goes out at once."""
    decisions = stops_early or budget >= RELIABLE_SAMPLES + _FEWEST_PAIRED * (arms - 1)
    return min(budget, RELIABLE_SAMPLES) if decisions else budget


def is_precise(result: Result, half_width: float | None) -> bool:
    """With fewer samples an interval is narrow by luck too often to stop on."""
    enough = result.attrs["n"] + result.attrs["n_dropped"] >= RELIABLE_SAMPLES
    return half_width is not None and enough and bool(half_widths(result).max() <= half_width)


def decide(
    size: Size,
    result_of: Callable[[int, int], Result],
    *,
    budget: int,
    half_width: float | None,
    slots: int = 1,
    may_pair: bool = True,
) -> Size:
    """The size to grow to, or the same to stop. `slots` runs can be made at once.

    `result_of(n, paired)` analyses the first n samples, of which so many are paired.
    """
    if size.runs >= budget or is_precise(result := result_of(size.n, size.paired), half_width):
        return size
    if size.n < RELIABLE_SAMPLES or not half_widths(result).any():
        n = min(max(2 * size.n, RELIABLE_SAMPLES), size.n + budget - size.runs)
        return Size(n, size.paired, size.arms)
    half = Size(size.n // 2, min(size.paired, size.n // 2), size.arms)
    forecast = _forecast(
        Evidence.of(result, size), Evidence.of(result_of(half.n, half.paired), half)
    )
    return _next_size(size, forecast, budget, half_width, slots, may_pair)


def double(
    size: Size, result_of: Callable[[int, int], Result], *, budget: int, half_width: float | None
) -> Size:
    """As `decide`, for a study that stays fully paired.

    It grows to the next power of two; or, at the end of the budget, by eighths of that.
    """
    power = 1 << size.n.bit_length()
    step = max(1, power // 8)
    n = min(power, budget // size.arms // step * step)
    if n <= size.n or is_precise(result_of(size.n, size.n), half_width):
        return size
    return Size(n, n, size.arms)


def _next_size(
    size: Size,
    forecast: Callable[[Size], float],
    budget: int,
    half_width: float | None,
    slots: int,
    may_pair: bool,
) -> Size:
    def best(runs: int) -> Size:
        most = min((runs - size.n) // (size.arms - 1), runs // size.arms) if may_pair else 0
        counts = {
            size.paired,
            *np.geomspace(_FEWEST_PAIRED, max(most, 1), 24).round().astype(int).tolist(),
        }
        allowed = [
            m
            for m in sorted(counts)
            if m == size.paired or max(size.paired, _FEWEST_PAIRED) <= m <= most
        ]
        mix = min((Size(runs - m * (size.arms - 1), m, size.arms) for m in allowed), key=forecast)
        whole = runs // size.arms
        nearly_whole = mix.paired >= _NEARLY_ALL * whole and whole >= size.n and may_pair
        return Size(whole, whole, size.arms) if nearly_whole else mix

    horizon = min(budget, size.runs + max(_SMALLEST_STEP, size.runs // 4))
    while horizon < budget and not (half_width and forecast(best(horizon)) <= _MARGIN * half_width):
        horizon = min(budget, math.ceil(1.1 * horizon))
    goal = best(horizon)
    # A step at most doubles the study, unless little would be left, or workers would idle.
    step = horizon - size.runs if horizon <= 2.5 * size.runs else size.runs
    step = min(math.ceil(step / max(slots, 1)) * max(slots, 1), budget - size.runs)
    if step > horizon - size.runs:
        return best(size.runs + step)
    n = min(goal.n, size.n + step)
    paired = min(goal.paired, size.paired + math.ceil((step - (n - size.n)) / (size.arms - 1)))
    return Size(n, paired, size.arms)


def _forecast(now: Evidence, earlier: Evidence) -> Callable[[Size], float]:
    residual = np.clip(now.residual, 1e-12, None)
    seen = np.log(np.clip(earlier.residual, 1e-12, None) / residual)
    seen /= math.log(now.size.lessons / earlier.size.lessons)
    decay = np.clip((seen + _USUAL_DECAY) / 2, 0.1, 1.2)
    sampling = now.half_width * (1 - now.unexplained)

    def half_width(size: Size) -> float:
        fall = (size.lessons / now.size.lessons) ** -decay
        error = sampling * np.sqrt(fall * now.size.checks / size.checks)
        bracket = error + residual * fall / 2
        by_arms = np.hypot(error, _ARM_ERROR * residual * fall / max(size.paired, 1) ** 0.5)
        return float(np.minimum(bracket, by_arms if size.paired else np.inf).max())

    return half_width
