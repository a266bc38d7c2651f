"""Windows from the start of a dimension to each of its points, for cumulative indices.

A method sums each sample's terms over the stretch between one window's end and the next. Added up
in order, those are the terms of each window, which it finishes as it does a whole output's.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from sobol_dask.arrays import Floats
from sobol_dask.engine.weights import Weights, axes_of
from sobol_dask.errors import AnalysisError

_MOST, _FEWEST = 400, 16
_MOST_TERMS = 2**25


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows along one axis of an output.

    Attributes
    ----------
    ends
        The last point of each window. That is every point, unless they are too many.
    behind
        For each point, the share of its weight that is for the stretch before it. The trapezoidal
        rule gives the rest to the stretch after it, which a window that ends there lacks.
    """

    dim: str
    axis: int
    ends: NDArray[np.intp]
    points: Floats
    behind: Floats

    @classmethod
    def of(cls, name: str, grid: xr.DataArray, weights: Weights, dim: str, terms: int) -> Self:
        """`terms` is the number of values that the method keeps for each window."""
        if weights.factor is not None or weights.unit_variance:
            raise AnalysisError(
                f"Cumulative indices take a fixed weight for each coordinate, and {name!r} has "
                f"the weights {weights.description!r}. Pass others."
            )
        size = grid.sizes[dim]
        points = axes_of(grid).get(dim, np.arange(size, dtype=float))
        steps = np.diff(points)
        if not ((steps >= 0).all() or (steps <= 0).all()):
            raise AnalysisError(f"The points of {dim!r} are not in order. Sort them with sortby.")
        behind, points = np.ones(size), np.abs(points - points[0])
        if dim in weights.spaced:
            before, after = np.abs(np.r_[0, steps]), np.abs(np.r_[steps, 0])
            np.divide(before, before + after, out=behind, where=before + after > 0)
        count = int(np.clip(_MOST_TERMS // terms, _FEWEST, _MOST))
        # An index moves fastest while its window is short.
        spread = np.linspace(0, 1, count) ** 1.5 * max(size - count, 0)
        ends = np.arange(min(size, count)) + spread[:size].round().astype(np.intp)
        return cls(dim, grid.dims.index(dim), ends, points, behind)

    def stretches(self, region: tuple[slice, ...], weights: Floats) -> "Stretches":
        """Share out the weights of a strip's coordinates."""
        point = np.mgrid[region][self.axis].ravel()
        own, following = (np.searchsorted(self.ends, at) for at in (point, point + 1))
        stretch = np.r_[own, np.minimum(following, len(self.ends) - 1)]
        parts = np.r_[weights * self.behind[point], weights * (1 - self.behind[point])]
        first, coordinate = int(stretch.min()), np.tile(np.arange(len(point)), 2)
        matrix = sparse.csr_array((parts, (coordinate, stretch - first)))
        matrix.eliminate_zeros()  # A coordinate of no weight may hold NaN.
        return Stretches(first, matrix)

    def at_every_point(self, values: Floats) -> Floats:
        """From values (row, window) to (row, point), with straight lines between the windows."""
        if len(self.ends) == len(self.points):
            return values
        return np.array([np.interp(self.points, self.points[self.ends], row) for row in values])


@dataclass(frozen=True, eq=False)
class Stretches:
    """The weight (coordinate, stretch) that a strip has in each stretch, from the `first` on."""

    first: int
    matrix: Any

    @property
    def count(self) -> int:
        return self.matrix.shape[1]

    def sum(self, terms: Floats, coordinates: slice = slice(None)) -> Floats:
        """Add up terms (..., some coordinates) in each stretch."""
        summed = terms.reshape(-1, terms.shape[-1]) @ self.matrix[coordinates]
        return summed.reshape(*terms.shape[:-1], self.count)


@dataclass(frozen=True, eq=False)
class Summed:
    """Terms (..., stretch) that some strips have in the stretches from the `first` on."""

    first: int
    terms: Floats

    def __sizeof__(self) -> int:
        return self.terms.nbytes

    @classmethod
    def added(cls, *parts: Self) -> Self:
        first = min(part.first for part in parts)
        stop = max(part.first + part.terms.shape[-1] for part in parts)
        terms = np.zeros((*parts[0].terms.shape[:-1], stop - first))
        for part in parts:
            terms[..., part.first - first :][..., : part.terms.shape[-1]] += part.terms
        return cls(first, terms)

    def by_window(self) -> Floats:
        """Once every strip is in: the terms (window, ...)."""
        return np.cumsum(np.moveaxis(self.terms, -1, 0), axis=0)
