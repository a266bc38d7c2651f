"""Bootstrap replicates of the generalized indices.

Resampling base samples only reweights their terms, so the outputs need not be read again. The
centre and the slopes of any controls stay fixed: their error is of a smaller order.
"""

import numpy as np

from sobol_dask.estimators import ratios
from sobol_dask.estimators.formulas import Estimator
from sobol_dask.estimators.generalized import moments_of
from sobol_dask.estimators.terms import Floats

RESAMPLES = 1000


def resampled_means(values: Floats) -> Floats:
    """The means (row, resample) of rows (row, sample).

    The resamples depend on the number of samples alone. So a result can be repeated, and the
    replicates of several outputs belong together.
    """
    n = values.shape[1]
    generator = np.random.default_rng(n)
    counts = (np.bincount(generator.integers(n, size=n), minlength=n) for _ in range(RESAMPLES))
    return np.stack([values @ (count / n) for count in counts], axis=1)


@np.errstate(all="ignore")
def replicates(estimator: Estimator, terms: Floats) -> Floats:
    """Every index (index, resample) on resamples of the terms (term, sample)."""
    relative = terms / terms[0].mean()
    moments, means = moments_of(estimator, relative), resampled_means(relative)

    def replicated(ratio: ratios.Ratio[int]) -> Floats:
        u, v = ratios.controlled(ratio, moments)
        return ratio.factor * ratios.apply(u, means) / ratios.apply(v, means)

    return np.array([sum(map(replicated, index)) for index in estimator.indices])


def percentiles(replicates: Floats, confidence: float) -> Floats:
    """The ends (low or high, index) of the percentile interval."""
    return np.quantile(replicates, [0.5 - confidence / 2, 0.5 + confidence / 2], axis=1)
