"""Bases that are orthonormal under a grid's quadrature weights, and how many terms to keep.

A basis is an array (m, k) of m functions on k grid points, with Σ_j w_j φ_l(j) φ_l'(j) = δ_ll'.
The coefficients of an output y are then ``(basis * w) @ y``.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sobol_dask.arrays import Floats
from sobol_dask.engine.quadrature import trapezoid
from sobol_dask.errors import DefinitionError

NAMED = ("fourier", "cosine", "legendre")
#: A basis is held in memory whole: this many entries are 800 MB.
MAX_ENTRIES = 100_000_000
#: A function with less than this share of its norm outside the earlier ones depends on them.
_DEPENDENT = 1e-9


def as_points(labels: NDArray[Any]) -> Floats:
    """Place a coordinate on a line: times in seconds, and other labels one apart."""
    if labels.dtype.kind in "mM":
        return (labels - labels[0]) / np.timedelta64(1, "s")
    return (labels if labels.dtype.kind in "iuf" else np.arange(labels.size)).astype(np.float64)


def as_rows(values: Any, shape: tuple[int, ...], what: str) -> Floats:
    """Check that these are one or more real functions on a grid of this shape."""
    try:
        rows = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise DefinitionError(
            f"The {what} must be an array of real numbers, not a {type(values).__name__}."
        ) from None
    if shape not in (rows.shape, rows.shape[1:]):
        raise DefinitionError(
            f"The shape of the {what} is {rows.shape}, but the grid's is {shape}. Put the grid "
            "last, with one row for each function."
        )
    return rows


def build(basis: str | Floats, grid: Floats, weights: Floats, m: int) -> Floats:
    """The first m functions of a named family, or of those given, as an orthonormal basis."""
    if isinstance(basis, str):
        if basis not in NAMED:
            raise DefinitionError(
                f"basis={basis!r} is not known here. Choose from {', '.join(map(repr, NAMED))}, "
                "or give an array of functions. sd.project also computes 'pca' from stored outputs."
            )
        return named_basis(basis, grid, weights, m)
    functions = basis.reshape(-1, weights.size)
    if not 1 <= m <= len(functions):
        raise DefinitionError(f"m={m} is not between 1 and {len(functions)}, the functions given.")
    return own_basis(functions[:m], weights)


def most_terms(weights: Floats) -> int:
    """The size of a complete basis, or of the largest one that may be held in memory."""
    return min(int(np.count_nonzero(weights)), MAX_ENTRIES // weights.size)


def check_terms(m: int, weights: Floats) -> None:
    """Refuse a number of terms that the grid cannot carry."""
    points = int(np.count_nonzero(weights))
    if not 1 <= m <= points:
        raise DefinitionError(
            f"m={m} is not between 1 and {points}, the number of grid points that have a weight. "
            f"A basis of {points} terms is already complete."
        )
    if m > most_terms(weights):
        raise DefinitionError(
            f"A basis of {m} terms on {weights.size:,} points is above the limit of "
            f"{MAX_ENTRIES:,} entries. Use m={most_terms(weights)} or less, or a coarser grid."
        )


def named_basis(name: str, grid: Floats, weights: Floats, m: int) -> Floats:
    """The first m functions of a classical family, made exactly orthonormal on this grid.

    Each function is an earlier one times a fixed factor, less its part along all the earlier
    ones. This Arnoldi recurrence spans what the textbook formulas span. Unlike orthonormalizing
    those formulas, it stays accurate up to a complete basis, and on uneven grids.

    Fourier terms come in the order 1, cos, sin, cos 2, sin 2, ...
    """
    check_terms(m, weights)
    x = _unit_positions(grid, weights)
    angle = 2 * np.pi * (x - x.min())
    factor = {"fourier": np.cos(angle), "cosine": np.cos(np.pi * x), "legendre": 2 * x - 1}[name]
    root = np.sqrt(weights)
    rows = np.empty((m, x.size))
    rows[0] = root / np.linalg.norm(root)
    for term in range(1, m):
        if name != "fourier":
            candidate = factor * rows[term - 1]
        elif term == 2:
            candidate = np.sin(angle) * rows[0]
        else:
            candidate = factor * rows[max(term - 2, 0)]
        row = _new_direction(candidate, rows[:term])
        if row is None:
            # No periodic function tells the grid's two ends apart: a ramp completes the basis.
            row = _new_direction(x * rows[0], rows[:term])
        if row is None:
            raise DefinitionError(
                f"This grid carries only {term} independent {name} terms. Use m={term} or less."
            )
        rows[term] = row
    return unweighted(rows, weights)


def own_basis(functions: Floats, weights: Floats) -> Floats:
    """Orthonormalize functions (m, k) in their order. An orthonormal basis comes back as it is."""
    check_terms(len(functions), weights)
    rows = np.where(weights > 0, functions, 0.0) * np.sqrt(weights)
    if not np.isfinite(rows).all():
        raise DefinitionError("The basis holds NaN or infinite values. Give finite functions.")
    for term, function in enumerate(rows):
        norm = np.linalg.norm(function)
        row = _new_direction(function / norm, rows[:term]) if norm else None
        if row is None:
            raise DefinitionError(
                f"Function {term} of the basis (counting from 0) is zero on this grid, or a "
                "combination of the earlier ones. Leave it out."
            )
        rows[term] = row
    return unweighted(rows, weights)


def unweighted(rows: Floats, weights: Floats) -> Floats:
    """Turn plainly orthonormal rows into functions that are orthonormal under the weights."""
    return np.divide(rows, np.sqrt(weights), out=np.zeros_like(rows), where=weights > 0)


def _new_direction(candidate: Floats, rows: Floats) -> Floats | None:
    # The second sweep removes what rounding left in the first.
    for _ in range(2):
        candidate = candidate - (rows @ candidate) @ rows
    norm = np.linalg.norm(candidate)
    return candidate / norm if norm > _DEPENDENT else None


def _unit_positions(grid: Floats, weights: Floats) -> Floats:
    """Map onto [0, 1] the interval that the quadrature covers.

    Trapezoid weights stop at the end points. Any others are read as cells around the points,
    which reach half a step further.
    """
    if grid.size == 1:
        return np.zeros(1)
    order = np.argsort(grid)
    points, steps = grid[order], np.diff(grid[order])
    if not (np.isfinite(points).all() and (steps > 0).all()):
        raise DefinitionError(
            "The grid has repeated or missing points, so functions of it are not defined. "
            "Give each point once, or use 'pca' or a basis of your own."
        )
    low, high = points[0], points[-1]
    if not np.allclose(weights[order] / weights.sum(), trapezoid(points) / (high - low), atol=0):
        low, high = low - steps[0] / 2, high + steps[-1] / 2
    return (grid - low) / (high - low)


def rounding(scaled: Floats, dtype: DTypeLike) -> Floats:
    """How large rounding alone can make a coefficient of outputs (..., k), given as √w·y.

    The rounding of each value averages out over the grid. That of the sums, and of a long
    calculation in doubles, need not.
    """
    stored = float(np.finfo(dtype).eps) if np.dtype(dtype).kind == "f" else 0.0
    peak = np.abs(scaled).max(axis=-1, keepdims=True)
    norm = np.linalg.norm(scaled, axis=-1, keepdims=True)
    return 2 * stored * peak + 256 * np.finfo(np.float64).eps * norm


def terms_for_share(shares: Floats, target: float) -> int | None:
    """The fewest leading terms whose shares of the variance reach the target, if any do."""
    reached = np.flatnonzero(np.cumsum(shares) >= target)
    return int(reached[0]) + 1 if reached.size else None


def decay_exponent(variances: Floats) -> float:
    """Fit δ in v_l = O(l^−(δ+1)) to the variances of the leading coefficients.

    The assumption is an upper bound, so the line is fitted to the largest variance from each
    term onward. Terms that vanish by symmetry then do not pass for decay.
    """
    envelope = np.maximum.accumulate(variances[::-1])[::-1]
    envelope = np.maximum(envelope / envelope[0], np.finfo(float).eps ** 2)
    slope = np.polyfit(np.log(np.arange(1, envelope.size + 1)), np.log(envelope), 1)[0]
    return float(-slope - 1)


def terms_for_decay(delta: float, n: int) -> int:
    """The geometric middle of the limit theorem's window n^(1/2δ) ≪ m ≪ √n, for δ > 1."""
    return int(np.ceil(n ** ((1 / (2 * delta) + 1 / 2) / 2)))
