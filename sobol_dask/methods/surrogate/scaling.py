"""A strip's coordinates in standard units, in which all the surrogate's sums are taken."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sobol_dask.arrays import Floats
from sobol_dask.engine.metric import Diagonal, Metric
from sobol_dask.engine.rounding import is_constant
from sobol_dask.methods.measures import Spread


@dataclass(frozen=True, eq=False)
class Scaling:
    """How each coordinate varies, its scale, and the metric of values that have been scaled.

    The scale is 0 where a coordinate is constant or not finite.
    """

    spread: Spread
    scale: Floats
    metric: Metric

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, spread: Spread, metric: Metric, unit_variance: bool) -> Self:
        varying = ~spread.constant & np.isfinite(spread.variance) & (spread.variance > 0)
        deviation = np.sqrt(np.where(varying, spread.variance, 0.0))
        scale = np.divide(1.0, deviation, out=np.zeros_like(deviation), where=varying)
        scaled = (
            Diagonal((varying & metric.counted).astype(float))
            if unit_variance
            else metric.scaled(deviation)
        )
        return cls(Spread(spread.mean, spread.variance, spread.constant), scale, scaled)

    @np.errstate(all="ignore")
    def standardized(self, values: NDArray[Any]) -> Floats:
        """Centre and scale values (..., coordinate)."""
        result = np.subtract(values, self.spread.mean, dtype=np.float64)
        result *= self.scale
        result[..., self.scale == 0] = 0
        return result


@np.errstate(all="ignore")
def moments(tile: NDArray[Any]) -> Floats:
    """The count, the mean and the sum of squared deviations of a tile's first arm."""
    deviations = tile[0] - (mean := tile[0].mean(axis=0, dtype=np.float64))
    squares = np.einsum("nk,nk->k", deviations, deviations)
    return np.stack([np.full_like(mean, len(deviations)), mean, squares])


@np.errstate(all="ignore")
def pooled(*parts: Floats) -> Floats:
    counts, means, squares = np.stack(parts, axis=1)
    mean = means[0] + (counts * (means - means[0])).sum(axis=0) / counts.sum(axis=0)
    return np.stack(
        [counts.sum(axis=0), mean, (squares + counts * (means - mean) ** 2).sum(axis=0)]
    )


def spread(moments: Floats, dtype: DTypeLike) -> Spread:
    count, mean, squares = moments
    return Spread(mean, squares / count, is_constant(mean, squares / count, dtype))
