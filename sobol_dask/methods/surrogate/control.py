"""The terms of each index, with a surrogate g as the control variate.

Write the model as f = g + r. The variance that an index measures is a quadratic form, so

    D(f) = D(g) + 2 ⟨g_u, r⟩ + D(r),

where g_u holds the products of g that the index counts. D(g) is the sum of their squared
coefficients. ⟨g_u, r⟩ is a plain mean, which every arm samples. Only D(r) needs pick-freeze, and r
is small. All this holds for any g that has not seen the sample: a bad g costs variance, not bias.

Terms are listed as U for each index, in the pairing's order, then V, then the squared residual.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sobol_dask.arrays import Floats
from sobol_dask.design.pairing import Pairing
from sobol_dask.methods.surrogate.families import Cells, Degrees, Products, mixed
from sobol_dask.methods.surrogate.folds import Flags, Scheme, Surrogate
from sobol_dask.methods.surrogate.frames import Frame

_BLOCK_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class Indices:
    """Linearized (index, coordinate), and their variance if samples and folds were independent.

    `concentration` (coordinate,) is 1 / m when m samples share the squared residual evenly.
    """

    values: Floats
    independent: Floats
    concentration: Floats


@dataclass(frozen=True, eq=False)
class Split:
    """Some samples of one fold. The constant is in neither `products` nor `coefficients`.

    Attributes
    ----------
    counted : array (index then V, product)
    products : array (product, arm, sample)
    coefficients : array (product, coordinate)
    residual : array (arm, sample, coordinate)
    """

    scheme: Scheme
    counted: Flags
    products: Floats
    coefficients: Floats
    residual: Floats

    def coordinate_terms(self) -> Floats:
        """The terms (term, sample, coordinate)."""
        terms = _residual_terms(self.scheme, self.residual, np.multiply)
        terms[:-1] += (self.counted @ np.square(self.coefficients))[:, None]
        doubled = self.residual * (2 * self.scheme.arm_weights[:, None, None])
        for row in np.flatnonzero(self.counted.any(axis=1)):
            own = self.counted[row]
            part = np.tensordot(self.products[own], self.coefficients[own], (0, 0))
            terms[row] += np.einsum("ank,ank->nk", part, doubled)
        return terms

    def summed_terms(self, frame: Frame) -> Floats:
        """The terms (term, sample), in a weighted sum over coordinates."""
        residual, coefficients = frame.weighted(self.residual), frame.weighted(self.coefficients)
        terms = _residual_terms(self.scheme, residual, np.vecdot)
        along = np.tensordot(coefficients, residual, (1, 2))
        cross = np.einsum("pan,pan,a->pn", self.products, along, self.scheme.arm_weights)
        terms[:-1] += self.counted @ (2 * cross + np.square(coefficients).sum(axis=1)[:, None])
        return terms


def blocks(
    scheme: Scheme,
    surrogates: Sequence[Surrogate],
    coefficients: Sequence[Floats],
    tile: Floats,
    cells: Cells,
    start: int,
) -> Iterator[Split]:
    """Split a tile (arm, sample, coordinate) that begins at sample `start` into g and r."""
    arms, n, width = tile.shape
    breadth = max(width, *(len(surrogate.degrees) for surrogate in surrogates), len(cells))
    height = max(1, _BLOCK_VALUES // (max(arms, scheme.pairing.indices) * breadth))
    counted: dict[int, Flags] = {}
    for fold, samples in scheme.blocks(slice(start, start + n), height):
        degrees, own = surrogates[fold].degrees[1:], coefficients[fold]
        if fold not in counted:
            counted[fold] = counted_products(scheme.pairing, scheme.from_b, degrees)
        runs = mixed(cells[:, :, samples], scheme.from_b[:, None])
        products = Products(scheme.families, runs.reshape(len(runs), -1), np.float64)(degrees)
        fit = (products.T @ own[1:] + own[0]).reshape(arms, -1, width)
        products = products.reshape(len(degrees), *fit.shape[:2])
        yield Split(scheme, counted[fold], products, own[1:], tile[:, samples] - fit)


def counted_products(pairing: Pairing, from_b: Flags, degrees: Degrees) -> Flags:
    """Which products each index counts, and last the variance, which counts them all."""
    used = (degrees > 0).astype(float)
    inside, order = from_b[list(pairing.ab)] @ used.T, used.sum(axis=1)
    i, j = np.reshape(pairing.pairs, (-1, 2)).astype(int).T
    second = (inside[i] > 0) & (inside[j] > 0) & (inside[i] + inside[j] == order)
    return np.concatenate([inside == order, inside > 0, second, [order > 0]])


def coordinate_sums(terms: Floats) -> Floats:
    """Sum each term, its square, and its product with V: (3, term, coordinate)."""
    with_v = np.einsum("tnk,nk->tk", terms, terms[-2])
    return np.stack([terms.sum(axis=1), np.einsum("tnk,tnk->tk", terms, terms), with_v])


@np.errstate(all="ignore")
def coordinate_indices(sums: Floats, n: int) -> Indices:
    """Finish the `coordinate_sums` of n samples."""
    means, squares, with_v = sums / n
    variance = np.where(means[-2] > 0, means[-2], np.nan)
    values = means[:-2] / variance
    spread = squares[:-2] - 2 * values * with_v[:-2] + values**2 * squares[-2]
    # What cancels in that difference is known only to the last digit of the squares.
    spread = np.maximum(spread, 1e-15 * squares[:-2])
    return Indices(values, spread / variance**2 / n, squares[-1] / means[-1] ** 2 / n)


@np.errstate(all="ignore")
def unit_variance_terms(terms: Floats, sums: Floats, n: int) -> Floats:
    """Sum terms over coordinates so that their indices are the means of the coordinates' own.

    Unlike fixed weights of 1 / variance, this counts the error in those variances.
    """
    means = sums[0, :-1] / n
    varying = means[-1] > 0
    scale = np.where(varying, 1 / means[-1], 0.0)
    values = means[:-1] * scale
    summed = terms @ scale
    summed[:-2] += values.sum(axis=1, keepdims=True) - (values * scale) @ terms[-2].T
    summed[-2] = varying.sum()
    return summed


@np.errstate(all="ignore")
def explained(terms: Floats) -> float:
    """The share of the variance that the surrogates explain, on samples they have not seen."""
    return float(1 - terms[-1].mean() / terms[-2].mean())


@np.errstate(all="ignore")
def generalized_indices(terms: Floats) -> tuple[Indices, Floats]:
    """Return the indices and their influences (index, sample), from terms (term, sample)."""
    u, v, residual = terms[:-2], terms[-2], terms[-1]
    variance = v.mean() if v.mean() > 0 else np.nan
    values = u.mean(axis=1, keepdims=True) / variance
    influences = (u - values * v) / variance
    independent = influences.var(axis=1, keepdims=True) / len(v)
    concentration = np.square(residual / residual.sum()).sum(keepdims=True)
    return Indices(values, independent, concentration), influences


def _residual_terms(scheme: Scheme, r: Floats, times: Callable[[Floats, Floats], Floats]) -> Floats:
    """Saltelli's first order, Jansen's total, and a second order from two differences."""
    pairing = scheme.pairing
    forth = r[list(pairing.ab)] - r[pairing.a]
    back = {i: r[arm] - r[pairing.b] for i, arm in enumerate(pairing.ba) if arm is not None}
    second = [(times(forth[i], back[j]) + times(forth[j], back[i])) / 2 for i, j in pairing.pairs]
    square = np.tensordot(scheme.arm_weights, times(r, r), 1)
    return np.stack(
        [*times(forth, r[pairing.b]), *times(forth, forth) / 2, *second, square, square]
    )
