"""A strip's coordinates in standard units, in which all the surrogate's sums are taken."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.engine.metric import Factored, Metric
from sobol_dask.methods.measures import Spread


@dataclass(frozen=True, eq=False)
class Frame:
    """The centre and the scale of each coordinate, and the square root of its weight after both.

    The scale is 0 where a coordinate is constant or not finite. `root` is a diagonal, or the
    factor (coordinate, rank) of a full matrix.
    """

    mean: Floats
    scale: Floats
    root: Floats

    @classmethod
    def of(cls, spread: Spread, metric: Metric, unit_variance: bool) -> Self:
        varying = ~spread.constant & np.isfinite(spread.variance) & (spread.variance > 0)
        deviation = np.sqrt(np.where(varying, spread.variance, 0.0))
        if unit_variance:
            root = varying.astype(float)
        else:
            root = (
                metric.scaled(deviation).factor
                if isinstance(metric, Factored)
                else metric.root(deviation)
            )
        scale = np.divide(1.0, deviation, out=np.zeros_like(deviation), where=varying)
        return cls(spread.mean, scale, root)

    def standardized(self, values: NDArray[Any]) -> Floats:
        """Centre and scale (arm or sample, sample or slot, *own dimensions), flattening those."""
        flat = values.reshape(*values.shape[:2], -1)
        result = np.zeros(flat.shape)
        np.subtract(flat, self.mean, out=result, where=self.scale > 0)
        result *= self.scale
        return result

    def weighted(self, values: Floats) -> Floats:
        """Apply the root of the weights along the last axis."""
        return values * self.root if self.root.ndim == 1 else values @ self.root
