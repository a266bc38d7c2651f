"""Orthonormal functions of each input, and their products.

Every function is a step function of the input's unit value. So its mean and its inner products
are exact sums over cells, whatever the distribution, and no quadrature error can bias an index.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sobol_dask.arrays import Floats

Quantile = Callable[[Floats], Floats]
Cells = NDArray[np.int16]
Degrees = NDArray[np.uint8]
"""Products of functions, as (product, input): which function of each input, or 0 for none."""

HIGHEST_DEGREE = 24
MOST_CATEGORIES = 64
_MOST_LEVELS = 128
_DEEPEST_TAIL = 24
# Powers of an input stand in for those of its rank while their fourth moment stays below this.
_TAME_POWER = 16.0


@dataclass(frozen=True, eq=False)
class Family:
    """Functions (degree, cell) of one input. The first is the constant 1.

    `edges` part the cells in (0, 1). Unless `ordered`, no degree is simpler than another.
    """

    edges: Floats
    values: Floats
    ordered: bool = True


CONSTANT = Family(np.empty(0), np.ones((1, 1)))
"""The family of an input that a surrogate cannot use."""


def family(kind: str, quantile: Quantile, cells: int, samples: int) -> Family:
    """Build the functions of an input that a fit on this many samples can use.

    >>> legendre = family("continuous", lambda u: u, cells=4096, samples=1024)
    >>> (legendre.values[:3, -1] ** 2).round(3)
    array([1., 3., 5.])
    """
    if kind == "seed":
        return CONSTANT
    edges = _grid(cells)
    if kind != "continuous":
        edges = _jumps(quantile, edges)
    mass = np.diff(edges, prepend=0.0, append=1.0)
    middle = np.append(edges, 1.0) - mass / 2
    ordered = kind != "choice"
    count = min(len(mass), HIGHEST_DEGREE + 1 if ordered else MOST_CATEGORIES)
    values = _polynomials(middle, mass, count)
    if ordered and count > 2:
        values = _led_by_powers(values, quantile(middle), mass)
    # A function that lives where few samples fall cannot be fitted, nor its error be seen.
    return Family(edges, values[values**4 @ mass <= max(_TAME_POWER, samples / 8)], ordered)


def cells_of(families: Sequence[Family], unit: Floats) -> Cells:
    """Find the cells (input, A or B, sample) of unit points (A or B, sample, input)."""
    found = [np.searchsorted(f.edges, unit[..., j], side="right") for j, f in enumerate(families)]
    return np.array(found, dtype=np.int16)


def mixed(cells: Cells, from_b: NDArray[np.bool_]) -> Cells:
    """The cells (input, arm, sample) of runs whose flags are (arm, sample or 1, input)."""
    return np.where(np.moveaxis(from_b, -1, 0), cells[:, 1:], cells[:, :1])


class Products:
    """Evaluates products of functions at the runs whose cells are (input, run)."""

    def __init__(self, families: Sequence[Family], cells: Cells, dtype: DTypeLike) -> None:
        self._families, self._cells, self._dtype = families, cells, np.dtype(dtype)
        self._known: dict[tuple[int, int], NDArray[Any]] = {}

    def __call__(self, degrees: Degrees, runs: slice = slice(None)) -> NDArray[Any]:
        """Return the values (product, run)."""
        values = np.ones((len(degrees), self._cells[0, runs].size), self._dtype)
        rows, (products, inputs) = list(values), np.nonzero(degrees)
        factors = zip(inputs.tolist(), degrees[products, inputs].tolist(), strict=True)
        for product, factor in zip(products.tolist(), factors, strict=True):
            rows[product] *= self._function(factor)[runs]
        return values

    def _function(self, factor: tuple[int, int]) -> NDArray[Any]:
        if factor not in self._known:
            j, degree = factor
            table = self._families[j].values[degree].astype(self._dtype)
            self._known[factor] = table.take(self._cells[j])
        return self._known[factor]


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
