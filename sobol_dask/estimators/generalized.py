"""Generalized indices, from each sample's terms summed over all coordinates."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sobol_dask.estimators import ratios, sums
from sobol_dask.estimators.formulas import Estimator
from sobol_dask.estimators.terms import Floats


@dataclass(frozen=True)
class Estimates:
    """The generalized indices of one output, in the layout's order.

    Attributes
    ----------
    values : array (index,)
    influences : array (index, sample)
    energy : array (sample,)
        Each sample's term of the output's total variance.
    replicates : array (index, resample), optional
        The indices of bootstrap resamples.
    """

    values: Floats
    influences: Floats
    energy: Floats
    replicates: Floats | None = None

    @classmethod
    def undefined(cls, indices: int, n: int) -> Self:
        """What a constant output has."""
        return cls(np.full(indices, np.nan), np.full((indices, n), np.nan), np.zeros(n))

    @property
    def variance(self) -> float:
        return float(self.energy.mean())


@np.errstate(all="ignore")
def finalize(estimator: Estimator, terms: Floats) -> Estimates:
    """Estimate every index from the terms (term, sample) of the whole output."""
    relative = terms / terms[0].mean()  # Keeps fourth powers within range, whatever the units.
    moments = moments_of(estimator, relative)
    relative -= moments.means
    fits = [ratios.fit(index, moments) for index in estimator.indices]
    values = np.concatenate([fit.value for fit in fits])
    influences = np.array([ratios.apply(fit.influence, relative) for fit in fits])
    return Estimates(values, influences, terms[0].copy())


def moments_of(estimator: Estimator, terms: Floats) -> ratios.Moments:
    n, means = terms.shape[1], terms.mean(axis=1, keepdims=True)
    centred = terms - means
    covariances = np.array([[centred[s] @ centred[t]] for s, t in estimator.products]) / n
    return ratios.Moments(estimator, n, means, covariances)


def estimate(
    estimator: Estimator, outputs: NDArray[Any], weights: Floats | None = None
) -> Estimates:
    """Estimate the generalized indices of an array (arm, sample, coordinate) in memory.

    >>> from sobol_dask.estimators.formulas import estimator
    >>> from sobol_dask.estimators.layout import Layout
    >>> a, b = np.random.default_rng(0).random((2, 5000, 2))
    >>> ab = np.where([True, False], b, a)
    >>> janon = estimator("janon", Layout.of(["A", "B", "AB:x1"]))
    >>> estimate(janon, np.stack([a, b, ab]) * [1, 2]).values.round(1)
    array([0.2, 0.2])
    """
    weights = np.ones(outputs.shape[2]) if weights is None else weights
    means = outputs.mean(axis=1, dtype=np.float64)
    return finalize(estimator, sums.chunk(outputs, means, weights, estimator, False).per_sample[0])
