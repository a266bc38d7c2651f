"""One output as functions on a grid: its coefficients, lazily, and the variance that they hold."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.bases import orthonormal
from sobol_dask.engine.preparation import NotFinite
from sobol_dask.engine.rounding import is_constant
from sobol_dask.engine.scheduling import Scheduler

_RUNS = (0, 1)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Functions (m, k), and the moments (*other dimensions, m) of the coefficients on them.

    A coefficient that varies by rounding alone is `constant`. `shares` (m,) are of the variance of
    the whole output.
    """

    functions: Floats
    mean: Floats
    constant: NDArray[np.bool_]
    shares: Floats


@dataclass(frozen=True, eq=False)
class Curves:
    """An array (arm, sample, *other dimensions, *grid), with the weights of the grid's points."""

    array: xr.DataArray
    weights: Floats
    scheduler: Scheduler
    unit: float = 1.0  # What the array was divided by.

    @property
    def grid_axes(self) -> tuple[int, ...]:
        return tuple(range(self.array.ndim - self.weights.ndim, self.array.ndim))

    @property
    def values(self) -> Any:
        """In doubles, and 0 at points of no weight, which may hold anything."""
        values = self.array.data.astype(np.float64, copy=False)
        if self.weights.all():
            return values
        return np.where(cut_like(values, self.weights > 0), values, 0.0)

    def dot(self, values: Any, rows: Floats) -> Any:
        """Sum the products of values and rows (m, k) over the grid: (arm, sample, *other, m)."""
        shaped = cut_like(values, rows.reshape(len(rows), *self.weights.shape), whole=1)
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
        noise = orthonormal.rounding(size, self.array.dtype)
        means, variances = self._moments_of(self.coefficients(functions))
        constant = np.sqrt(variances) <= noise.reshape(*variances.shape[:-1], 1)
        kept = np.where(constant, 0.0, variances).reshape(-1, len(functions)).sum(axis=0)
        # Of a constant output nothing is lost, so the first term stands for all of it.
        shares = kept / total if total else np.eye(1, len(functions))[0]
        return Spectrum(functions, means * self.unit, constant, shares)

    @np.errstate(all="ignore")
    def _moments_of(self, values: Any) -> tuple[Floats, Floats]:
        # Less one of the runs, a large mean no longer cancels the variance's digits.
        first = self.scheduler.compute(values[0, 0])
        shifted = values - cut_like(values, first)
        if isinstance(shifted, da.Array):
            ones = [(1,) * blocks for blocks in shifted.numblocks[:2]]
            chunks = (*ones, *shifted.chunks[2:], 2)
            sums = shifted.map_blocks(_sums, chunks=chunks, new_axis=values.ndim, dtype=np.float64)
        else:
            sums = _sums(shifted)
        means = self.scheduler.compute(sums.sum(_RUNS)) / math.prod(values.shape[:2])
        if not np.isfinite(means).all():
            raise NotFinite
        return first + means[..., 0], np.maximum(means[..., 1] - means[..., 0] ** 2, 0.0)


def cut_like(values: Any, operand: NDArray[Any], whole: int = 0) -> Any:
    """Chunk an operand as the last axes of `values` are, but for its first `whole` axes.

    Left to dask, it is cut up by tasks, and blocks of the output pile up while they wait for those.
    """
    if not isinstance(values, da.Array):
        return operand
    chunks = (*operand.shape[:whole], *values.chunks[whole - operand.ndim :])
    return da.from_array(operand, chunks, name=False)


@np.errstate(all="ignore")
def _sums(block: Floats) -> Floats:
    """Add up the values of a block and their squares, over its runs: (1, 1, ..., 2)."""
    return np.stack([block.sum(_RUNS), np.square(block).sum(_RUNS)], axis=-1)[None, None]
