"""Finalize: from means of terms to indices, by the delta method.

The estimate S = mean(U) / mean(V) errs by about the mean of the influences ψ = (U − S·V) / mean(V).
So Var(ψ) is the paper's σ², without its double sum over coordinates, and the covariance of several
ψ gives their joint limit law.

Arrays here end in an axis of coordinates, which has length 1 for a generalized index.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from sobol_dask.arrays import Floats
from sobol_dask.methods.pick_freeze.formulas import Estimator, Ratio

FEWEST_SAMPLES_FOR_CONTROLS = 32
# A control counts as a copy of earlier ones once they explain all but this share of it.
_COLLINEAR = 1e-10
# A regression that moves the variance by more than this factor rests on a handful of samples.
_LARGEST_ADJUSTMENT = 8.0

Combination = dict[int, Floats]
"""A linear combination of terms: the coefficient of each, by its number."""


@dataclass(frozen=True)
class Moments:
    """The means (term, coordinate) and the covariances (product, coordinate) of the terms."""

    estimator: Estimator
    n: int
    means: Floats
    covariances: Floats

    def covariance(self, s: int, t: int) -> Floats:
        return self.covariances[self.estimator.products[min(s, t), max(s, t)]]


@dataclass(frozen=True)
class Fit:
    """An index, and its influence as a combination of the centred terms."""

    value: Floats
    influence: Combination


@np.errstate(all="ignore")
def fit(index: tuple[Ratio[int], ...], moments: Moments) -> Fit:
    """Estimate one index."""
    value = np.zeros(moments.means.shape[1])
    influence: Combination = {}
    for ratio in index:
        u, v = controlled(ratio, moments)
        variance = apply(v, moments.means)
        share = apply(u, moments.means) / variance
        value += ratio.factor * share
        # Residuals understate the error, by a degree of freedom for each fitted slope.
        fitted = len(ratio.controls) if moments.n >= FEWEST_SAMPLES_FOR_CONTROLS else 0
        scale = ratio.factor / variance * moments.n / (moments.n - fitted)
        for term in ratio.terms:
            slope = u.get(term, 0.0) - share * v.get(term, 0.0)
            influence[term] = influence.get(term, 0.0) + scale * slope
    return Fit(value, influence)


@np.errstate(all="ignore")
def influence_variance(influence: Combination, moments: Moments) -> Floats:
    """Var(ψ), from the covariances of the terms in it."""
    variance = np.zeros(moments.means.shape[1])
    for s, t in combinations_with_replacement(influence, 2):
        variance += (1 if s == t else 2) * influence[s] * moments.covariance(s, t) * influence[t]
    return np.maximum(variance, 0.0)


def apply(combination: Combination, terms: Floats) -> Floats:
    return sum(coefficient * terms[term] for term, coefficient in combination.items())  # type: ignore[return-value]


def controlled(ratio: Ratio[int], moments: Moments) -> tuple[Combination, Combination]:
    """Return U and V, each less its least-squares fit on the controls."""
    one = np.ones(moments.means.shape[1])
    u, v = {ratio.u: one}, {ratio.v: one}
    if not ratio.controls or moments.n < FEWEST_SAMPLES_FOR_CONTROLS:
        return u, v
    slopes = _slopes(ratio, moments)
    fitted = (slopes[:, 1] * moments.means[list(ratio.controls)]).sum(axis=0)
    adjustment = 1 - fitted / moments.means[ratio.v]
    sound = (adjustment > 1 / _LARGEST_ADJUSTMENT) & (adjustment < _LARGEST_ADJUSTMENT)
    for control, slope in zip(ratio.controls, np.where(sound, slopes, 0.0), strict=True):
        u[control], v[control] = -slope
    return u, v


def _slopes(ratio: Ratio[int], moments: Moments) -> Floats:
    """Solve the normal equations of U and V at every coordinate: (control, U or V, coordinate).

    Gauss-Jordan elimination, which can pass over a control that adds nothing. That is common: an
    input with no effect makes one control zero.
    """
    system = np.array([[moments.covariance(s, t) for t in ratio.terms] for s in ratio.controls])
    for j, control in enumerate(ratio.controls):
        pivot = system[j, j]
        floor = _COLLINEAR * (
            moments.covariance(control, control) + _COLLINEAR * moments.means[0] ** 2
        )
        row = system[j, j + 1 :] * np.where(pivot > floor, 1 / pivot, 0.0)
        system[:, j + 1 :] -= system[:, j, None] * row
        system[j, j + 1 :] = row
    return system[:, -2:]
