"""Generalized indices, from each sample's terms summed over all coordinates."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.engine.metric import Diagonal
from sobol_dask.methods.bootstrap import resampled_means
from sobol_dask.methods.linearized import Linearized
from sobol_dask.methods.pick_freeze import ratios, sums
from sobol_dask.methods.pick_freeze.formulas import Estimator


@np.errstate(all="ignore")
def finalize(estimator: Estimator, terms: Floats) -> Linearized:
    """Estimate every index from the terms (term, sample) of the whole output."""
    relative = terms / terms[0].mean()  # Keeps fourth powers within range, whatever the units.
    moments = moments_of(estimator, relative)
    relative -= moments.means
    fits = [ratios.fit(index, moments) for index in estimator.indices]
    values = np.concatenate([fit.value for fit in fits])
    influences = np.array([ratios.apply(fit.influence, relative) for fit in fits])
    return Linearized(values, influences, terms[0].copy())


@np.errstate(all="ignore")
def replicates(estimator: Estimator, terms: Floats) -> Floats:
    """Every index (index, resample) on resamples of the terms (term, sample)."""
    relative = terms / terms[0].mean()
    moments, means = moments_of(estimator, relative), resampled_means(relative)

    def replicated(ratio: ratios.Ratio[int]) -> Floats:
        u, v = ratios.controlled(ratio, moments)
        return ratio.factor * ratios.apply(u, means) / ratios.apply(v, means)

    return np.array([sum(map(replicated, index)) for index in estimator.indices])


def moments_of(estimator: Estimator, terms: Floats) -> ratios.Moments:
    n, means = terms.shape[1], terms.mean(axis=1, keepdims=True)
    centred = terms - means
    covariances = np.array([[centred[s] @ centred[t]] for s, t in estimator.products]) / n
    return ratios.Moments(estimator, n, means, covariances)


def estimate(
    estimator: Estimator, outputs: NDArray[Any], weights: Floats | None = None
) -> Linearized:
    """Estimate the generalized indices of an array (arm, sample, coordinate) in memory.

    >>> from sobol_dask.methods.pick_freeze.formulas import estimator
    >>> from sobol_dask.design.pairing import Pairing
    >>> a, b = np.random.default_rng(0).random((2, 5000, 2))
    >>> ab = np.where([True, False], b, a)
    >>> janon = estimator("janon", Pairing.of(["A", "B", "AB:x1"]))
    >>> estimate(janon, np.stack([a, b, ab]) * [1, 2]).values.round(1)
    array([0.2, 0.2])
    """
    metric = Diagonal(np.ones(outputs.shape[2]) if weights is None else weights)
    means = outputs.mean(axis=1, dtype=np.float64)
    return finalize(estimator, sums.chunk(outputs, means, metric, estimator, False).per_sample[0])
