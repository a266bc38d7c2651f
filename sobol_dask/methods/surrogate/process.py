"""A Gaussian process whose Sobol indices are closed forms.

Its kernel is size × Π (1 + kᵢ), where kᵢ(x, x') = Σ_d λ_id ψ_id(x) ψ_id(x') has mean zero under the
input's law: the kernel of Durrande, Ginsbourger, Roustant and Carraro, *ANOVA kernels and RKHS of
zero mean functions for model-based sensitivity analysis* (2013). So it is a chaos with every
product, each shrunk by its prior variance. All components of an output share it.

Each input has its own amplitudes of a linear, a smooth and a rough part. They climb the marginal
likelihood by MacKay's multiplicative updates, which have no step size, and so end at nearly the
same place whatever the rounding.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, lapack

from sobol_dask.arrays import Floats
from sobol_dask.methods.surrogate.families import Cells, Family

_STEPS = 8
_MANY_INPUTS, _LOW_DEGREES = 16, 8
_PULL = 1.5  # How many runs' worth of evidence pulls each input to the common mix of parts.
_IDLE = 1e-7  # An input with less than this share of the amplitudes is left out.
_LARGEST_WEIGHTS = 1e-7 / np.finfo(float).eps
_BLOCK_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Kernel:
    """`variances` has the λ (input, function), without the constant."""

    families: Sequence[Family]
    variances: Floats
    size: float
    noise: float

    @cached_property
    def active(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.variances.any(axis=1))

    def features(self, cells: Cells) -> Floats:
        """The functions (active input, run, function) at some runs."""
        return _features(self.families, cells, self.active, np.float64)

    def factors(
        self, left: Floats, right: Floats, power: int = 1
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield the 1 + kᵢ (active input, left run, right run), some left runs at a time.

        With a power of 2 they are the integrals of (1 + kᵢ(x, ·))(1 + kᵢ(x', ·)) instead.
        """
        scaled = right.mT * self.variances[self.active, :, None] ** power
        step = max(8, _BLOCK_VALUES // max(1, len(right) * right.shape[1]))
        for start in range(0, left.shape[1], step):
            factors = left[:, start : start + step] @ scaled
            factors += 1
            yield slice(start, start + step), factors

    def matrix(self, left: Floats, right: Floats) -> Floats:
        return self.size * np.vstack([x.prod(axis=0) for _, x in self.factors(left, right)])


@dataclass(frozen=True, eq=False)
class Process:
    """The fitted function Σ_j weights_j Π (1 + kᵢ(x_j, ·)), with a column for each component."""

    kernel: Kernel
    cells: Cells
    weights: Floats

    @cached_property
    def features(self) -> Floats:
        return self.kernel.features(self.cells)

    def __call__(self, cells: Cells) -> Floats:
        blocks = self.kernel.factors(self.kernel.features(cells), self.features)
        return np.vstack([factors.prod(axis=0) @ self.weights for _, factors in blocks])


def solve(matrix: Floats, noise: float, outputs: Floats) -> Floats:
    """The weights for outputs (run, component) whose variances add up to 1.

    Indices are quadratic in the weights. So the noise is raised until those are small enough that
    rounding cannot move an index.
    """
    while True:
        factor = cho_factor(_with_noise(matrix, noise, 1e-9), check_finite=False)
        weights = cho_solve(factor, outputs, check_finite=False)
        if np.vdot(weights, weights) * matrix.diagonal().mean() ** 2 <= _LARGEST_WEIGHTS:
            return weights
        noise = 10 * max(noise, 1e-9 * matrix.diagonal().max())


def inverse(matrix: NDArray[Any], noise: float, least: float = 1e-10) -> Floats:
    lower, failed = lapack.dpotrf(_with_noise(matrix, noise, least), lower=True)
    if failed:
        return inverse(matrix, noise, 10 * least)
    half = lapack.dpotri(lower, lower=True, overwrite_c=True)[0]
    return half + np.tril(half, -1).T


def learn(families: Sequence[Family], cells: Cells, outputs: Floats) -> Kernel:
    """Choose the kernel for outputs (run, component), whose variances add up to 1."""
    features = _features(families, cells, np.arange(len(cells)), np.float32)
    spectra = np.array([_spectra(family, features.shape[2]) for family in families])
    if len(cells) > _MANY_INPUTS and all(family.ordered for family in families):
        # A few hundred runs cannot tell the highest degrees of so many inputs from noise.
        features = np.ascontiguousarray(features[..., :_LOW_DEGREES])
    seen = spectra[..., : features.shape[2]]
    # Each component counts as a sample of the process, by the root of its share of the variance.
    deviations = np.sqrt(np.square(outputs).mean(axis=0))
    counts = deviations / deviations.max()
    samples = outputs / np.maximum(deviations, 1e-30) * np.sqrt(counts / counts.sum())
    usable = spectra.sum(axis=2) > 0
    amplitudes = usable * 0.2 ** np.arange(3) / (2 * max(usable[:, 0].sum(), 1))
    size, noise, pull = 1.0, 0.1, _PULL / counts.sum()
    factors = np.empty((len(cells), len(outputs), len(outputs)), np.float32)
    for _ in range(_STEPS):
        product = _fill(factors, features, np.einsum("is,isd->id", amplitudes, seen))
        precision = inverse(size * product.astype(float), noise, 1e-6)
        weights = precision @ samples
        # The likelihood's slope in each parameter is the difference of two sums, against these.
        both = np.array([weights @ weights.T, precision])
        traces = _traces(factors, features, (both * product).astype(np.float32))
        fitted, expected = (
            np.maximum(np.einsum("ixd,isd->xis", traces, seen), 0) * size * amplitudes
        )
        totals = amplitudes.sum(axis=1, keepdims=True)
        shares = np.divide(amplitudes, totals, out=np.zeros_like(amplitudes), where=usable)
        common = shares.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
        towards = np.divide(common, shares, out=np.ones_like(shares), where=usable)
        amplitudes = amplitudes * np.clip((fitted + pull * towards) / (expected + pull), 0.1, 10)
        noise *= np.trace(both[0]) / np.trace(both[1])
        # At fixed main effects, a smaller size means stronger interactions.
        whole = size * both.reshape(2, -1) @ (product.ravel() - 1.0)
        joint = np.maximum([fitted.sum(), expected.sum()] - whole, 0) + 0.01
        stronger = np.clip(joint[0] / joint[1] * whole[1] / max(whole[0], 1e-30), 0.5, 2)
        size, amplitudes = size / stronger, amplitudes * stronger
    amplitudes[amplitudes.sum(axis=1) < _IDLE * amplitudes.sum()] = 0
    return Kernel(families, np.einsum("is,isd->id", amplitudes, spectra), size, noise)


def _fill(factors: NDArray[Any], features: NDArray[Any], variances: Floats) -> NDArray[Any]:
    """Set each 1 + kᵢ, and return their product. One input at a time stays in the cache."""
    product = np.ones_like(factors[0])
    for factor, own, scale in zip(factors, features, variances.astype(np.float32), strict=True):
        np.matmul(own * scale, own.T, out=factor)
        factor += 1
        product *= factor
    return product


@np.errstate(invalid="ignore", divide="ignore")
def _traces(factors: NDArray[Any], features: NDArray[Any], weighted: NDArray[Any]) -> Floats:
    """Σ weighted × ψ_id(x) ψ_id(x') / (1 + kᵢ) over pairs of runs: (input, matrix, function)."""
    others, traces = np.empty_like(weighted), []
    for factor, own in zip(factors, features, strict=True):
        np.divide(weighted, factor, out=others)
        if not np.isfinite(trace := np.einsum("xnd,nd->xd", others @ own, own)).all():
            trace = np.einsum("xnd,nd->xd", np.nan_to_num(others) @ own, own)  # A factor was 0.
        traces.append(trace)
    return np.array(traces, dtype=float)


def _spectra(family: Family, length: int) -> Floats:
    """The shares (part, function) of the linear, the smooth and the rough part."""
    degree = family.degrees[1:].astype(float)
    alike = np.bincount(family.degrees)[family.degrees[1:]]
    parts = (
        np.array([degree == 1, (degree > 1) * 0.25**degree, (degree > 1) * degree**-2.5]) / alike
    )
    parts /= np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
    return np.pad(parts, ((0, 0), (0, length - len(degree))))


def _features(
    families: Sequence[Family], cells: Cells, inputs: NDArray[np.intp], dtype: Any
) -> NDArray[Any]:
    length = max(len(family.values) for family in families) - 1
    features = np.zeros((len(inputs), cells.shape[1], length), dtype)
    for own, j in zip(features, inputs, strict=True):
        own[:, : len(families[j].values) - 1] = families[j].values[1:].take(cells[j], axis=1).T
    return features


def _with_noise(matrix: NDArray[Any], noise: float, least: float) -> Floats:
    return matrix + max(noise, least * matrix.diagonal().max()) * np.eye(len(matrix))
