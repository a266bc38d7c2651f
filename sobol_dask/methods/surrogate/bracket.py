"""From the terms of `control` to intervals that hold however bad the surrogate is.

The residual's part of an index is D(r) = θ·R, for some θ from 0 to 1. So with no arms at all, the
index lies between its value at θ = 0 and at θ = 1, each give or take its sampling error. Arms
estimate θ, and their interval is cut down to that bracket.

The idea is that of Aufiero and Janson, *Surrogate-based global sensitivity analysis with
statistical guarantees via floodgate* (arXiv:2208.05885), for total indices of one number.

Arrays are (row, coordinate), with one coordinate for generalized indices.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sobol_dask.arrays import Floats
from sobol_dask.methods import intervals
from sobol_dask.methods.surrogate import blending
from sobol_dask.methods.surrogate.control import ARMS, ERRORS, KNOWN, R, V
from sobol_dask.methods.surrogate.inputs import Space

FEWEST_PAIRED = 8
# Each fold's surrogate is fitted on the other folds, so their errors are correlated. To second
# order that at most doubles the variance that the terms show.
_CROSS_FITTING = 2.0
# A residual that a few samples carry lives in the inputs' tails, most of which no sample has
# reached. The allowance for that is measured: see docs/accuracy.md.
_UNSEEN_TAILS = 40.0
_UNSEEN_JUMPS = 2.0  # So many more paired samples may have had all their residual from one input.
_FEW_SAMPLES = 0.05  # The allowance at half the samples that are needed for reliable intervals.
_GUESS_ERROR = 0.15
_LAW_ERROR = 1.3  # Its variance is itself estimated, from few integrals or long-tailed terms.


@dataclass(frozen=True, eq=False)
class Setting:
    """`guess` is the θ (row,) to expect, and `lost` the share of samples lost for their inputs."""

    space: Space
    n: int
    paired: int
    guess: Floats
    lost: float
    confidence: float


def sums(terms: Floats) -> Floats:
    """Sum terms (kind, row, sample, coordinate) and their products: (9, row, coordinate)."""
    known, arms, errors = terms[KNOWN], terms[ARMS], terms[ERRORS]
    found = np.zeros((9, len(known), terms.shape[3]))
    found[0], found[1] = known.sum(axis=1), np.einsum("rnk,rnk->rk", known, known)
    found[2:4] = np.einsum("rnk,snk->srk", known, known[V:])
    if arms[R].any():
        found[4], found[5] = arms.sum(axis=1), np.einsum("rnk,rnk->rk", arms, arms)
        found[6] = np.einsum("rnk,nk->rk", arms, arms[R])
    found[7] = np.einsum("ernk,ernk->rk", errors, errors)
    found[8] = np.einsum("ernk,enk->rk", errors, errors[:, V])
    return found


@dataclass(frozen=True, eq=False)
class Estimate:
    """The indices at some θ, their variance if all were independent, and the one to state."""

    theta: Floats
    values: Floats
    independent: Floats
    stated: Floats


@dataclass(frozen=True, eq=False)
class Bracket:
    """`centre` is by the arms where `closed`, else by the guess. `values` weighs the two."""

    setting: Setting
    floor: Estimate
    ceiling: Estimate
    centre: Estimate
    values: Floats
    closed: np.ndarray
    variance: Floats
    unexplained: Floats  # R over V.

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, sums: Floats, setting: Setting) -> Self:
        n, space = setting.n, setting.space
        means, squares, with_v, with_r = sums[:4] / n
        variance = np.where(means[V] > 0, means[V], np.nan)
        unexplained = means[R] / variance
        widening = _widening(sums[1, R], sums[0, R])

        def at(theta: Floats) -> Estimate:
            s = (means[:V] + theta * means[R]) / variance
            spread = squares[:V] + theta**2 * squares[R] + s**2 * squares[V]
            cancelled = 2 * (theta * with_r[:V] - s * with_v[:V] - theta * s * with_v[R])
            # What cancels in that sum is known only to the last digit of the squares.
            independent = np.maximum(spread + cancelled, 1e-15 * spread) / variance**2 / n
            law = np.maximum(sums[7, :V] - 2 * s * sums[8, :V] + s**2 * sums[7, V], 0) / variance**2
            return Estimate(theta, s, independent + law, widening * independent + _LAW_ERROR * law)

        theta = np.broadcast_to(setting.guess[:, None], means[:V].shape)
        closed = np.zeros((len(theta), 1), dtype=bool)
        closed[space.sampled_rows] = setting.paired >= FEWEST_PAIRED
        shown, shown_squares, shown_with_r = sums[4:7]
        by_arms = np.nan_to_num(shown[:V] / shown[R], posinf=0, neginf=0)
        scatter = shown_squares[:V] - 2 * by_arms * shown_with_r[:V] + by_arms**2 * shown_squares[R]
        error = closed * np.nan_to_num(np.maximum(scatter, 0) / shown[R] ** 2)
        trust = closed * _GUESS_ERROR**2 / (_GUESS_ERROR**2 + error * (setting.paired < n))
        best = _with_shapley(space, theta + trust * (by_arms - theta))
        centre = at(np.where(closed, by_arms, best))
        added = error * unexplained**2
        stated = centre.stated + added * _widening(shown_squares[R], shown[R])
        centre = replace(centre, independent=centre.independent + added, stated=stated)
        ends = at(np.zeros_like(theta)), at(np.ones_like(theta))
        return cls(setting, *ends, centre, at(best).values, closed, variance, unexplained)

    def blended(self, rival: blending.Rival) -> tuple[Self, Floats]:
        """Blend with the pick-freeze estimates, and also give the surrogate's weight."""
        rows, centre = self.setting.space.sampled_rows, self.centre
        values, stated, weight = (
            centre.values.copy(),
            centre.stated.copy(),
            np.ones_like(self.values),
        )
        own = values[rows], centre.independent[rows], stated[rows]
        values[rows], stated[rows], weight[rows] = blending.blend(*own, rival)
        centre = replace(centre, values=values, stated=stated)
        return replace(
            self, centre=centre, values=values, closed=self.closed | _flags(rows, values)
        ), weight

    def normal_reach(self, estimate: Estimate) -> tuple[Floats, Floats]:
        half = intervals.half_width(estimate.stated, self.setting.confidence)
        return half, half

    @np.errstate(invalid="ignore")
    def ends(self, *reaches: tuple[Floats, Floats]) -> tuple[Floats, Floats, Floats]:
        """The values and their intervals, given the reach of the floor, ceiling and centre."""
        setting, space = self.setting, self.setting.space
        (below, _), (_, above), (down, up) = reaches or map(
            self.normal_reach, (self.floor, self.ceiling, self.centre)
        )
        low, high = self.floor.values - below, self.ceiling.values + above
        unseen = (
            _UNSEEN_JUMPS * self.unexplained / max(setting.paired, 1) * (setting.paired < setting.n)
        )
        own_low, own_high = self.centre.values - down - unseen, self.centre.values + up + unseen
        # Should the two intervals not meet, one has missed, and both are given.
        apart = (own_low > high) | (own_high < low)
        low = np.where(
            self.closed, np.where(apart, np.fmin(low, own_low), np.fmax(low, own_low)), low
        )
        high = np.where(
            self.closed, np.where(apart, np.fmax(high, own_high), np.fmin(high, own_high)), high
        )
        margin = setting.lost * np.sqrt(np.clip(high, 0, 1))
        if setting.paired < setting.n:
            margin += _FEW_SAMPLES * max(intervals.RELIABLE_SAMPLES / setting.n - 1, 0)
        low, high = np.clip(low - margin, 0, 1), np.clip(high + margin, 0, 1)
        values = np.clip(self.values, low, high)
        return _shapley_ends(space, values, low, high) if space.shapley else (values, low, high)


def _flags(rows: np.ndarray, values: Floats) -> np.ndarray:
    return np.isin(np.arange(len(values)), rows)[:, None]


def _widening(squares: Floats, total: Floats) -> Floats:
    """The ratio is 1 / m when m samples share the squared residual evenly."""
    return _CROSS_FITTING + _UNSEEN_TAILS * np.nan_to_num(squares / total**2)


def _with_shapley(space: Space, theta: Floats) -> Floats:
    """Share out the residual: each its first order, and the rest by what the totals add to that."""
    if not space.shapley:
        return theta
    p, playing = len(space.members), space.players[:, None]
    first = np.clip(theta[:p], 0, 1) * playing
    first /= np.maximum(first.sum(axis=0), 1)
    more = (np.maximum(theta[p : 2 * p] - first, 0) + 1e-12) * playing
    return np.vstack(
        [theta[: 2 * p], first + more / more.sum(axis=0) * (1 - first.sum(axis=0)), theta[3 * p :]]
    )


def _shapley_ends(
    space: Space, values: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats, Floats]:
    p = len(space.members)
    first, total, shapley = slice(p), slice(p, 2 * p), slice(2 * p, 3 * p)
    if space.correlation is None:
        # An input gets all of its own effect, and at most half of each interaction.
        least, most = low[first], (high[first] + high[total]) / 2
        low[shapley], high[shapley] = (
            np.clip(low[shapley], least, most),
            np.clip(high[shapley], least, most),
        )
    shares = np.where(
        space.players[:, None], np.clip(values[shapley], low[shapley], high[shapley]), np.nan
    )
    values[shapley] = shares / np.nansum(shares, axis=0)
    low[shapley], high[shapley] = (
        np.minimum(low[shapley], values[shapley]),
        np.maximum(high[shapley], values[shapley]),
    )
    return values, low, high
