"""The matrix indices T and T^{u,μ}, from the section "About uniqueness" of the paper.

Two arms that share the inputs u are the paper's pair (Y, Y^u). They give the empirical matrices
Σ_N and C_{u,N}, and T = Tr(Σ⁻¹ C_u) / k. Its influences need Σ⁻¹, so the samples are seen twice:
`pair_sums`, added over blocks, then `Pair.from_sums`; and then `Whitened.terms`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from sobol_dask.arrays import Floats
from sobol_dask.engine.rounding import is_constant

#: Below this ratio of eigenvalues, an inverse keeps fewer than about six digits.
_SINGULAR = 1e-10


def pair_sums(y: Floats, pairs: Sequence[tuple[int, int]]) -> Floats:
    """Sum a roughly centred block (arm, sample, k) over its samples, for each pair of arms.

    Returns (pair, 2k + 1, k): the rows of Σ (YYᵗ + YᵘYᵘᵗ)/2, then those of the symmetric part of
    Σ YYᵘᵗ, then Σ (Y + Yᵘ)/2.
    """
    k = y.shape[2]
    squares, totals = [arm.T @ arm for arm in y], y.sum(axis=1)
    sums = np.empty((len(pairs), 2 * k + 1, k))
    for out, (one, other) in zip(sums, pairs, strict=True):
        cross = y[one].T @ y[other]
        out[:k] = (squares[one] + squares[other]) / 2
        out[k:-1] = (cross + cross.T) / 2
        out[-1] = (totals[one] + totals[other]) / 2
    return sums


@dataclass(frozen=True)
class Pair:
    """The mean (k,) and the matrices Σ_N and C_{u,N} (k, k) of one pair of arms."""

    mean: Floats
    covariance: Floats
    closed: Floats

    @classmethod
    def from_sums(cls, sums: Floats, n: int) -> "Pair":
        mean = sums[-1] / n
        covariance, closed = np.split(sums[:-1] / n, 2) - np.outer(mean, mean)
        return cls(mean, covariance, closed)

    def rank(self, centre: Floats, dtype: DTypeLike) -> int:
        """Count the directions that vary by more than the rounding of values near `centre`.

        Coordinates are scaled to unit variance first, since their units have no bearing on T.
        """
        mean, variance = centre + self.mean, np.maximum(np.diag(self.covariance), 0)
        varies = ~is_constant(mean, variance, dtype)
        if not varies.any():
            return 0
        scale = np.sqrt(variance[varies])
        correlation = self.covariance[np.ix_(varies, varies)] / np.outer(scale, scale)
        values, vectors = np.linalg.eigh(correlation)
        sizes = np.sqrt((mean[varies] / scale) ** 2 @ vectors**2)
        rounded = is_constant(sizes, np.abs(values), dtype)
        return int(np.sum(~rounded & (values > _SINGULAR * values[-1])))

    def whiten(self) -> "Whitened":
        scale = np.sqrt(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        to_unit = vectors / np.sqrt(values) / scale[:, None]
        shares, rotation = np.linalg.eigh(to_unit.T @ self.closed @ to_unit)
        return Whitened(self.mean, to_unit @ rotation, shares)


@dataclass(frozen=True)
class Whitened:
    """A pair in the coordinates (Y − mean) @ axes, where Σ is I and C_u is diag(shares)."""

    mean: Floats
    axes: Floats
    shares: Floats

    @property
    def index(self) -> float:
        """T = Tr(Σ⁻¹ C_u) / k."""
        return float(self.shares.mean())

    def terms(self, one: Floats, other: Floats) -> Floats:
        """Each sample's influence on T, term of n times T's bias, and Tr(V)/k: (3, sample).

        With U = sym(YYᵘᵗ) and V = (YYᵗ + YᵘYᵘᵗ)/2, the influence is Tr(U − C V)/k. Expanding Σ⁻¹
        one order further gives the bias: Tr(V C V − V U)/k, less Tr(I − C²)/2k for the centring.
        It grows as k/n while the standard error shrinks with k, so it is not always negligible.
        """
        a, b = (one - self.mean) @ self.axes, (other - self.mean) @ self.axes
        products = np.stack([a * a, b * b, a * b])
        aa, bb, ab = products.sum(axis=-1)
        aca, bcb, acb = products @ self.shares
        influence = ab - (aca + bcb) / 2
        bias = (aa * aca + bb * bcb + 2 * ab * acb) / 4 - (aa + bb) * ab / 2
        centring = np.sum(1 - self.shares**2) / 2
        return np.stack([influence, bias - centring, (aa + bb) / 2]) / self.shares.size


def principal_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """The paper's λ and O: rising eigenvalues, and columns whose first non-zero entry is > 0."""
    values, vectors = np.linalg.eigh(covariance)
    first = np.argmax(np.abs(vectors) > 1e-12, axis=0)
    return values, vectors * np.sign(vectors[first, np.arange(len(values))])


def matrix_index(pair: Pair, axes: Floats, measure: Sequence[tuple[Floats, float]]) -> Floats:
    """T^{u,μ} = ½ ∫ (OP)ᵗ (Σ⁻¹C_u + C_uΣ⁻¹) OP μ(dP), for μ given as (P, probability) pairs."""
    ratio = axes.T @ np.linalg.solve(pair.covariance, pair.closed) @ axes
    symmetric = (ratio + ratio.T) / 2
    return np.sum([mass * p.T @ symmetric @ p for p, mass in measure], axis=0)


def is_signed_permutation(matrix: Floats, k: int) -> bool:
    size = np.abs(matrix)
    return bool(
        matrix.shape == (k, k)
        and np.isin(size, (0, 1)).all()
        and (size.sum(axis=0) == 1).all()
        and (size.sum(axis=1) == 1).all()
    )
