"""Per-coordinate statistics, from the sums of a whole strip."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sobol_dask.arrays import Floats
from sobol_dask.engine.rounding import VARIANCE_RANGE, is_constant
from sobol_dask.methods.measures import Spread
from sobol_dask.methods.pick_freeze import ratios
from sobol_dask.methods.pick_freeze.formulas import Estimator
from sobol_dask.methods.pick_freeze.sums import Sums, blocks, centre_of, recentring

_AT_ONCE = 4096  # Coordinates. Larger temporaries leave the cache, and are fresh memory each time.


@dataclass(frozen=True, eq=False)
class Centred(Spread):
    """With the shift (term, coordinate) that centres the terms exactly."""

    shift: Floats


@np.errstate(all="ignore")
def spread(sums: Sums, guess: Floats, estimator: Estimator, dtype: DTypeLike) -> Centred:
    arms = estimator.pairing.arms
    means = sums.per_coordinate[: arms + 1] / sums.n
    shift = recentring(estimator, guess, means[:arms])
    mean = centre_of(estimator, guess) + centre_of(estimator, means)
    variance = np.maximum(means[arms] + shift[0], 0.0)
    return Centred(mean, variance, is_constant(mean, variance, dtype), shift)


@np.errstate(all="ignore")
def moments(
    estimator: Estimator, sums: Sums, spread: Centred, part: slice = slice(None)
) -> ratios.Moments:
    """The terms' moments. Means are NaN at constant coordinates, and so every index will be."""
    rows = sums.per_coordinate[estimator.pairing.arms :, part] / sums.n
    means, covariances = rows[: estimator.terms], rows[estimator.terms :]
    for (s, t), row in estimator.products.items():
        covariances[row] -= means[s] * means[t]
    smallest, largest = VARIANCE_RANGE
    variance = spread.variance[part]
    covariances[:, (variance < smallest) | (variance > largest)] = np.nan
    means += spread.shift[:, part]
    means[:, spread.constant[part]] = np.nan
    return ratios.Moments(estimator, sums.n, means, covariances)


def finalize(estimator: Estimator, sums: Sums, spread: Centred) -> tuple[Floats, Floats]:
    """Return the indices and the variances of their influences, each (index, coordinate)."""
    values, variances = np.empty((2, len(estimator.indices), len(spread.mean)))
    for start in range(0, len(spread.mean), _AT_ONCE):
        part = slice(start, start + _AT_ONCE)
        own = moments(estimator, sums, spread, part)
        for row, index in enumerate(estimator.indices):
            fit = ratios.fit(index, own)
            values[row, part] = fit.value
            variances[row, part] = ratios.influence_variance(fit.influence, own)
    return values, variances


@np.errstate(all="ignore")
def summed_influences(
    tile: NDArray[Any], guess: Floats, fits: list[ratios.Fit], estimator: Estimator
) -> Floats:
    """Add up the influences of fits over a tile's coordinates: (fit, sample).

    Coordinates whose coefficient is not finite are left out.
    """
    result = np.zeros((len(fits), tile.shape[1]))
    for samples, coordinates, block in blocks(estimator, tile, guess):
        terms = block[estimator.pairing.arms :]
        for row, fit in enumerate(fits):
            for term, coefficients in fit.influence.items():
                part = coefficients[coordinates]
                counted = np.isfinite(part)
                result[row, samples] += terms[term][:, counted] @ part[counted]
    return result
