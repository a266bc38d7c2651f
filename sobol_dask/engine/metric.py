"""The inner product that the weights give to the coordinates of one strip."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sobol_dask.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Diagonal:
    """A weight for each coordinate. One of weight zero may hold anything, even NaN."""

    diagonal: Floats

    @property
    def counted(self) -> Flags:
        return self.diagonal != 0

    def root(self, values: Floats) -> Floats:
        """Map values (..., coordinate) so that plain inner products are the weighted ones."""
        counted = values if self.counted.all() else np.where(self.counted, values, 0.0)
        return counted * np.sqrt(self.diagonal)

    def sum(self, terms: Floats) -> Floats:
        """Add up products of two values over their last axis."""
        result = terms @ self.diagonal
        if not np.isfinite(result).all():
            result = terms[..., self.counted] @ self.diagonal[self.counted]
        return result

    def scaled(self, scale: Floats | Flags) -> Self:
        """The metric of values that are yet to be multiplied by `scale`."""
        return type(self)(self.diagonal * np.square(scale))


@dataclass(frozen=True, eq=False)
class Factored:
    """A full matrix M = L·Lᵀ, by L (coordinate, rank). Its methods are those of `Diagonal`."""

    factor: Floats

    @property
    def diagonal(self) -> Floats:
        return np.square(self.factor).sum(axis=1)

    @property
    def counted(self) -> Flags:
        return np.ones(len(self.factor), dtype=bool)

    def root(self, values: Floats) -> Floats:
        return values @ self.factor

    def scaled(self, scale: Floats | Flags) -> Self:
        return type(self)(self.factor * scale[:, None])


Metric = Diagonal | Factored
