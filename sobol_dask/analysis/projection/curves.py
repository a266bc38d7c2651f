"""One output as functions on a grid: its coefficients, lazily, and the variance that they hold."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.analysis.preparation import NotFinite
from sobol_dask.analysis.scheduling import Scheduler
from sobol_dask.estimators import bases
from sobol_dask.estimators.coordinates import is_constant
from sobol_dask.estimators.terms import Floats

_RUNS = (0, 1)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Functions (m, k), and the moments (*other dimensions, m) of the coefficients on them.

    A coefficient that varies by rounding alone is `constant`. `shares` (m,) are of the variance of
    the whole output, and `total` is that variance.
    """

    functions: Floats
    mean: Floats
    constant: NDArray[np.bool_]
    shares: Floats
    total: float


@dataclass(frozen=True, eq=False)
class Curves:
    """An array (arm, sample, *other dimensions, *grid), with the weights of the grid's points."""

    array: xr.DataArray
    weights: Floats
    scheduler: Scheduler

    @property
    def grid_axes(self) -> tuple[int, ...]:
        return tuple(range(self.array.ndim - self.weights.ndim, self.array.ndim))

    @property
    def values(self) -> Any:
        """In doubles, and 0 at points of no weight, which may hold anything."""
        values = self.array.data.astype(np.float64, copy=False)
        return values if self.weights.all() else np.where(self.weights > 0, values, 0.0)

    def dot(self, values: Any, rows: Floats) -> Any:
        """Sum the products of values and rows (m, k) over the grid: (arm, sample, *other, m)."""
        shaped = rows.reshape(len(rows), *self.weights.shape)
        if isinstance(values, da.Array):
            # Cut as the output is, a task needs only its own part of the rows.
            chunks = (len(rows), *values.chunks[self.grid_axes[0] :])
            shaped = da.from_array(shaped, chunks, name=False)
        return np.tensordot(values, shaped, (self.grid_axes, tuple(range(1, shaped.ndim))))

    def coefficients(self, functions: Floats) -> Any:
        return self.dot(self.values, functions * self.weights.ravel())

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance (*other dimensions, *grid). This reads the output."""
        return self._moments_of(self.values)

    def spectrum(self, functions: Floats) -> Spectrum:
        """Measure what these functions keep, over every arm. This reads the output."""
        mean, variance = self.moments
        varying = np.where(is_constant(mean, variance, self.array.dtype), 0.0, variance)
        total = float(np.sum(varying * self.weights))
        size = np.sqrt((mean**2 + variance) * self.weights).reshape(-1, self.weights.size)
        noise = bases.rounding(size, self.array.dtype)
        means, variances = self._moments_of(self.coefficients(functions))
        constant = np.sqrt(variances) <= noise.reshape(*variances.shape[:-1], 1)
        kept = np.where(constant, 0.0, variances).reshape(-1, len(functions)).sum(axis=0)
        # Of a constant output nothing is lost, so the first term stands for all of it.
        shares = kept / total if total else np.eye(1, len(functions))[0]
        return Spectrum(functions, means, constant, shares, total)

    @np.errstate(all="ignore")
    def _moments_of(self, values: Any) -> tuple[Floats, Floats]:
        # Less one of the runs, the mean's rounding no longer grows with the number of runs.
        first = self.scheduler.compute(values[0, 0])
        shifted = values - first
        mean, variance = self.scheduler.compute([shifted.mean(_RUNS), shifted.var(_RUNS)])
        if not math.isfinite(variance.sum()):
            raise NotFinite
        return first + mean, variance
