"""Orthonormal functions of each input, and their products.

Every function is a step function of the input's unit value. So its mean and its inner products
are exact sums over cells, whatever the distribution, and no quadrature error can bias an index.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, islice
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sobol_dask.arrays import Flags, Floats

Quantile = Callable[[Floats], Floats]
Cells = NDArray[np.int32]
Degrees = NDArray[np.uint8]
"""Products of functions, as (product, input): which function of each input, or 0 for none."""

HIGHEST_DEGREE = 24
MOST_FUNCTIONS = 64
_MOST_LEVELS = 128
_DEEPEST_TAIL = 24
# Powers of an input stand in for those of its rank while their fourth moment stays below this.
_TAME_POWER = 16.0


@dataclass(frozen=True, eq=False)
class Family:
    """Functions (function, cell) of one input, or of several that are drawn together.

    The first is the constant 1. `edges` part the cells in (0, 1), and `degrees` say how rough each
    function is. Only in an `ordered` family does each follow from the one before.
    """

    edges: Floats
    values: Floats
    degrees: NDArray[np.intp]
    ordered: bool = True

    def cells(self, unit: Floats) -> Cells:
        return np.searchsorted(self.edges, unit, side="right").astype(np.int32)


CONSTANT = Family(np.empty(0), np.ones((1, 1)), np.zeros(1, dtype=np.intp))
"""The family of an input that a surrogate cannot use."""


def of_quantile(quantile: Quantile, cells: int, samples: int, *, discrete: bool = False) -> Family:
    """Build the functions of a distribution that a fit on this many samples can use.

    >>> legendre = of_quantile(lambda u: u, cells=4096, samples=1024)
    >>> (legendre.values[:3, -1] ** 2).round(3)
    array([1., 3., 5.])
    """
    edges = _jumps(quantile, _grid(cells)) if discrete else _grid(cells)
    mass = np.diff(edges, prepend=0.0, append=1.0)
    return of_numbers(quantile(np.append(edges, 1.0) - mass / 2), mass, samples)


def of_numbers(x: Floats, mass: Floats, samples: int) -> Family:
    """The same for cells with these values, in any order, and probabilities."""
    order, rank = np.argsort(x, kind="stable"), np.empty(len(x))
    rank[order] = np.cumsum(mass[order]) - mass[order] / 2
    values = _polynomials(rank, mass, min(len(mass), HIGHEST_DEGREE + 1))
    if len(values) > 2:
        values = _led_by_powers(values, x, mass)
    return _tame(values, np.arange(len(values)), mass, samples, ordered=True)


def of_categories(mass: Floats, samples: int) -> Family:
    """The same for cells that have no order."""
    values = _polynomials(np.cumsum(mass) - mass / 2, mass, min(len(mass), MOST_FUNCTIONS))
    return _tame(values, np.minimum(np.arange(len(values)), 1), mass, samples, ordered=False)


def of_rows(rows: Floats, is_category: Flags, mass: Floats, samples: int) -> Family:
    """The same for cells that are rows of values: their polynomials, by total degree."""
    columns = [rows[:, ~is_category].T]
    columns += [x == np.unique(x)[1:MOST_FUNCTIONS, None] for x in rows[:, is_category].T]
    linear = np.array([_standardized(x, mass) for x in np.vstack(columns) if np.ptp(x)])
    if (count := len(linear)) > MOST_FUNCTIONS - 16:
        # Of a long series, a model most often feels the mean and the slow changes.
        slow = np.cos(np.pi * np.outer(np.arange(HIGHEST_DEGREE), np.arange(count) + 0.5) / count)
        linear = slow @ linear / count**0.5
    root, basis, degrees = np.sqrt(mass), [np.sqrt(mass)], [0]
    for degree in range(1, 9):
        for factors in islice(combinations_with_replacement(linear, degree), 2 * MOST_FUNCTIONS):
            if len(basis) == MOST_FUNCTIONS:
                break
            new = np.prod(factors, axis=0) * root
            size, earlier = np.linalg.norm(new), np.array(basis)
            for _ in range(2):
                new -= (earlier @ new) @ earlier
            if (norm := np.linalg.norm(new)) > 1e-6 * size:
                basis.append(new / norm)
                degrees.append(degree)
    return _tame(np.array(basis) / root, np.array(degrees), mass, samples, ordered=False)


def _tame(
    values: Floats, degrees: NDArray[np.intp], mass: Floats, samples: int, *, ordered: bool
) -> Family:
    """A function that lives where few samples fall cannot be fitted, nor its error be seen."""
    kept = values**4 @ mass <= max(_TAME_POWER, samples / 8)
    return Family(np.cumsum(mass)[:-1], values[kept], degrees[kept], ordered)


class Products:
    """Evaluates products of functions at the runs whose cells are (input, run)."""

    def __init__(self, families: Sequence[Family], cells: Cells, dtype: DTypeLike) -> None:
        self._families, self._cells, self._dtype = families, cells, np.dtype(dtype)
        self._known: dict[int, NDArray[Any]] = {}

    def __call__(self, degrees: Degrees, runs: slice = slice(None)) -> NDArray[Any]:
        """Return the values (product, run)."""
        values = np.ones((len(degrees), self._cells[0, runs].size), self._dtype)
        rows, (products, inputs) = list(values), np.nonzero(degrees)
        factors = zip(inputs.tolist(), degrees[products, inputs].tolist(), strict=True)
        for product, (j, degree) in zip(products.tolist(), factors, strict=True):
            rows[product] *= self._function(j, degree)[runs]
        return values

    def _function(self, j: int, degree: int) -> NDArray[Any]:
        if (key := j * MOST_FUNCTIONS + degree) not in self._known:
            self._known[key] = self._families[j].values[degree].take(self._cells[j])
            self._known[key] = self._known[key].astype(self._dtype, copy=False)
        return self._known[key]


def _grid(cells: int) -> Floats:
    """Even cells, with finer ones in the tails, where an unbounded input changes fast."""
    tail = 2.0 ** -np.arange(np.log2(cells) + 0.5, _DEEPEST_TAIL, 0.5)
    return np.concatenate([tail[::-1], np.arange(1, cells) / cells, 1 - tail])


def _jumps(quantile: Quantile, grid: Floats) -> Floats:
    """Find by bisection where a discrete input changes. One with many levels keeps the grid."""
    codes = quantile(grid)
    gaps = np.flatnonzero(np.diff(codes))
    if len(gaps) > _MOST_LEVELS:
        return grid
    low, high = grid[gaps], grid[gaps + 1]
    for _ in range(36 if len(gaps) else 0):
        middle = (low + high) / 2
        unchanged = quantile(middle) == codes[gaps]
        low, high = np.where(unchanged, middle, low), np.where(unchanged, high, middle)
    return high


def _polynomials(x: Floats, mass: Floats, count: int) -> Floats:
    """Orthonormal polynomials by Arnoldi's iteration, as far as rounding allows."""
    values = np.ones((count, len(x)))
    for degree in range(1, count):
        new, earlier = x * values[degree - 1], values[:degree]
        for _ in range(2):
            new -= (earlier @ (new * mass)) @ earlier
        norm = np.sqrt(new**2 @ mass)
        if not norm > 1e-9:
            return earlier
        values[degree] = new / norm
    return values


def _led_by_powers(of_rank: Floats, x: Floats, mass: Floats) -> Floats:
    """Replace the first two polynomials of the rank by those of the input itself.

    A model is more often nearly linear in a normal input than in its rank; or in its logarithm, if
    that is far less skewed. High powers of an unbounded input are too wild to fit, so the later
    functions stay with the rank.
    """
    form = _standardized(x, mass)
    if x.min() > 0:
        logarithm = _standardized(np.log(x), mass)
        if abs(logarithm**3 @ mass) < abs(form**3 @ mass) / 4 - 0.01:
            form = logarithm
    powers = _polynomials(form, mass, 3)
    tame = np.logical_and.accumulate(powers**4 @ mass <= _TAME_POWER).sum()
    if np.allclose(powers[:tame], of_rank[:tame]):
        return of_rank
    root = np.sqrt(mass)
    basis, triangle = np.linalg.qr((np.concatenate([powers[:tame], of_rank[tame:]]) * root).T)
    return (basis * np.copysign(1.0, np.diag(triangle))).T / root


@np.errstate(all="ignore")
def _standardized(x: Floats, mass: Floats) -> Floats:
    centred = x - x @ mass
    centred /= np.abs(centred).max()
    return centred / np.sqrt(centred**2 @ mass)
