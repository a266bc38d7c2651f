"""Per-coordinate statistics, from the sums of a whole column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sobol_dask.estimators import ratios
from sobol_dask.estimators.formulas import Estimator
from sobol_dask.estimators.sums import Sums, blocks, centre_of, recentring
from sobol_dask.estimators.terms import Floats

# Beyond these variances, fourth powers of the output do not fit in a float64.
_VARIANCE_RANGE = (1e-140, 1e140)
# Doubles are allowed the noise of a long calculation. Shorter floats have few digits to spare, and
# were most often rounded once, from a double.
_NOISE = {
    "float16": 2 * float(np.finfo(np.float16).eps),
    "float32": 2 * float(np.finfo(np.float32).eps),
    "float64": 256 * float(np.finfo(np.float64).eps),
}


@dataclass(frozen=True)
class Spread:
    """How each coordinate varies, and the shift (term, coordinate) that centres terms exactly."""

    mean: Floats
    variance: Floats
    constant: NDArray[np.bool_]
    shift: Floats


def is_constant(mean: Floats, variance: Floats, dtype: DTypeLike) -> NDArray[np.bool_]:
    """Tell where a variance is no more than the rounding noise of values of this type.

    >>> is_constant(np.array([192.53, 192.53]), np.array([1e-27, 1e-10]), np.float64)
    array([ True, False])
    >>> is_constant(np.array([192.53]), np.array([1e-10]), np.float32)
    array([ True])
    """
    noise = _NOISE.get(np.dtype(dtype).name, _NOISE["float64"])
    return np.sqrt(variance) <= noise * np.abs(mean)


@np.errstate(all="ignore")
def spread(estimator: Estimator, sums: Sums, pilot: Floats, dtype: DTypeLike) -> Spread:
    arms = estimator.layout.arms
    means = sums.per_coordinate[: arms + 1] / sums.n
    shift = recentring(estimator, pilot, means[:arms])
    mean = centre_of(estimator, pilot) + centre_of(estimator, means)
    variance = np.maximum(means[arms] + shift[0], 0.0)
    return Spread(mean, variance, is_constant(mean, variance, dtype), shift)


@np.errstate(all="ignore")
def moments(estimator: Estimator, sums: Sums, spread: Spread) -> ratios.Moments:
    """The terms' moments. Means are NaN at constant coordinates, and so every index will be."""
    rows = sums.per_coordinate[estimator.layout.arms :] / sums.n
    means, covariances = rows[: estimator.terms], rows[estimator.terms :]
    for (s, t), row in estimator.products.items():
        covariances[row] -= means[s] * means[t]
    smallest, largest = _VARIANCE_RANGE
    covariances[:, (spread.variance < smallest) | (spread.variance > largest)] = np.nan
    means += spread.shift
    means[:, spread.constant] = np.nan
    return ratios.Moments(estimator, sums.n, means, covariances)


def finalize(moments: ratios.Moments) -> tuple[Floats, Floats]:
    """Return the indices and the variances of their influences, each (index, coordinate)."""
    indices = moments.estimator.indices
    values, variances = np.empty((2, len(indices), moments.means.shape[1]))
    for row, index in enumerate(indices):
        fit = ratios.fit(index, moments)
        values[row], variances[row] = fit.value, ratios.influence_variance(fit.influence, moments)
    return values, variances


@np.errstate(all="ignore")
def summed_influences(
    tile: NDArray[Any], pilot: Floats, fits: list[ratios.Fit], estimator: Estimator
) -> Floats:
    """Add up the influences of fits over a tile's coordinates: (fit, sample).

    Coordinates whose coefficient is not finite are left out.
    """
    result = np.zeros((len(fits), tile.shape[1]))
    for samples, coordinates, block in blocks(estimator, tile, pilot):
        terms = block[estimator.layout.arms :]
        for row, fit in enumerate(fits):
            for term, coefficients in fit.influence.items():
                part = coefficients[coordinates]
                counted = np.isfinite(part)
                result[row, samples] += terms[term][:, counted] @ part[counted]
    return result
