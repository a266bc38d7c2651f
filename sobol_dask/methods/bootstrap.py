"""Bootstrap replicates of the generalized indices.

Resampling base samples only reweights their terms, so the outputs need not be read again. The
centre and the slopes of any controls stay fixed: their error is of a smaller order.
"""

import numpy as np

from sobol_dask.arrays import Floats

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


def percentiles(replicates: Floats, confidence: float) -> Floats:
    """The ends (low or high, index) of the percentile interval."""
    return np.quantile(replicates, [0.5 - confidence / 2, 0.5 + confidence / 2], axis=1)
