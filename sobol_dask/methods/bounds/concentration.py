"""Finite-sample bounds on the error of the pick-and-freeze (`janon`) estimator.

From the section "Concentration inequality" of Gamboa, Janon, Klein and Lagnoux, *Sensitivity
analysis for multidimensional and functional outputs*. They hold for n independent samples and
‖Y‖ ≤ ρ. Throughout, t is a deviation of the estimate from the closed index s, and
v = (Tr Σ / ρ²)² is the paper's V. Arguments broadcast.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from sobol_dask.arrays import Floats

Numbers = Floats | float


def proposition_tails(t: Numbers, s: Numbers, n: float, v: Numbers) -> tuple[Floats, Floats]:
    """Bound P(estimate − s ≥ t) and P(estimate − s ≤ −t), knowing the index s."""

    def tail(sign: int) -> Floats:
        level = s + sign * t
        margin = t - sign * (level - 1) * (s + 1) / (2 * n)
        lipschitz = np.abs(1 + level) + np.abs(level - 1)
        # Where the estimator's bias exceeds t the proposition is silent, and the bound is 1.
        return np.exp(-n * v / 32 * (np.maximum(margin, 0) / lipschitz) ** 2)

    return tail(+1), tail(-1)


def corollary_tails(t: Numbers, n: float, v: Numbers) -> tuple[Floats, Floats]:
    """Bound the same two probabilities whatever the index is, for 0 < t < 1."""
    above = (1 - 1 / n) * t / (1 + t)
    below = np.maximum(t - 9 / (8 * n), 0)
    return np.exp(-n * v / 128 * above**2), np.exp(-n * v / 128 * below**2)


def deviations(n: float, v: float, risk: float) -> tuple[float, float]:
    """The t above and the t below at which each of the corollary's tails is half of the risk.

    A side on which the corollary says nothing is infinite.
    """
    reach = math.sqrt(128 * math.log(2 / risk) / (n * v))
    ratio, below = reach / (1 - 1 / n), reach + 9 / (8 * n)
    return ratio / (1 - ratio) if ratio < 1 else math.inf, below if below < 1 else math.inf


def smallest_n(t: float, v: float, risk: float) -> float:
    """The smallest n at which the corollary's two tails sum to the risk or less.

    It is a whole number, but a float, since it can exceed any integer type.
    """

    def excess(n: float) -> float:
        return float(sum(corollary_tails(t, n, v))) - risk

    enough = 2.0
    while excess(enough) > 0:
        enough *= 2
    return float(np.ceil(brentq(excess, enough / 2, enough)))


def asymptotic_n(t: Numbers, sigma2: Numbers, risk: float) -> Floats:
    """The n at which the normal limit, of variance σ²/n, leaves the risk outside ±t."""
    return np.maximum(np.ceil(ndtri(1 - risk / 2) ** 2 * sigma2 / t**2), 1)
