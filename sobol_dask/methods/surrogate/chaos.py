"""A sparse polynomial chaos: the products that explain an output, found by a greedy search.

Each round scores the neighbours of the chosen products against the residual, takes the best, and
fits again. The last runs are kept aside to say which round was best.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from sobol_dask.arrays import Floats
from sobol_dask.methods.surrogate.families import Cells, Degrees, Family, Products

MOST_PRODUCTS = 384
_RUNS_PER_PRODUCT = 3
_FIRST_ROUND = 8
_FEWEST_CANDIDATES = 160
_SCORED_RUNS = 3072
_PARTNERS = 12
_NEGLIGIBLE_RESIDUAL = 1e-6
_LEAST_RIDGE, _MOST_RIDGE = 1e-5, 0.05


@dataclass(frozen=True, eq=False)
class Training:
    """The runs that a surrogate is fitted on. Those from `aside` on judge the fit first.

    Attributes
    ----------
    cells : array (input, run)
    arms : array (run,)
    from_b : array (arm, input)
    bases : array (2, run)
        The runs A and B of each run's sample. A plain run is both.
    """

    families: Sequence[Family]
    cells: Cells
    arms: NDArray[np.intp]
    from_b: NDArray[np.bool_]
    bases: NDArray[np.intp]
    aside: int


@dataclass(frozen=True, eq=False)
class Chaos:
    """Products, the constant first, and their coefficients (product, component)."""

    degrees: Degrees
    coefficients: Floats


def fit(training: Training, outputs: Floats) -> tuple[Chaos, Floats]:
    """Fit centred outputs (run, component) whose variances add up to 1.

    Also return the errors on the runs aside, of the fit that had not yet seen them.
    """
    search = _Search(training, outputs, training.aside)
    degrees = np.zeros((1, len(training.families)), np.uint8)
    most = min(MOST_PRODUCTS, len(outputs) // _RUNS_PER_PRODUCT)
    least_error, idle_rounds = search.add(degrees), 0
    ridge, errors = search.ridge, search.residual[training.aside :]
    while (size := len(search.degrees)) < most and least_error > _NEGLIGIBLE_RESIDUAL:
        chosen = search.best_candidates(min(max(_FIRST_ROUND, size), most - size))
        if not len(chosen):
            break
        error = search.add(chosen)
        idle_rounds = 0 if error < 0.95 * least_error else idle_rounds + 1
        if error < least_error:
            degrees, ridge, least_error = search.degrees, search.ridge, error
            errors = search.residual[training.aside :]
        if idle_rounds == 2:
            break
    values = Products(training.families, training.cells, np.float64)(degrees)
    system = values @ values.T + np.diag(ridge * len(outputs))
    return Chaos(degrees, cho_solve(cho_factor(system), values @ outputs)), errors.astype(float)


class _Search:
    """A least-squares fit that grows. Single precision is enough to choose, and twice as fast."""

    def __init__(self, training: Training, outputs: Floats, fitted: int) -> None:
        inputs = len(training.families)
        self.training, self.fitted = training, fitted
        self.products = Products(training.families, training.cells, np.float32)
        self.outputs = self.residual = outputs.astype(np.float32)
        self.highest = np.array([len(family.values) - 1 for family in training.families])
        self.degrees: Degrees = np.empty((0, inputs), np.uint8)
        self.values = np.empty((MOST_PRODUCTS, len(outputs)), np.float32)
        self.gram = np.empty((MOST_PRODUCTS, MOST_PRODUCTS))
        self.energy = self.ridge = np.empty(0)
        self.relevance = self._relevance() * (self.highest > 0)

    def add(self, degrees: Degrees) -> float:
        """Fit with these products too, and return the error on the samples kept aside."""
        old, size = len(self.degrees), len(self.degrees) + len(degrees)
        self.degrees = np.concatenate([self.degrees, degrees])
        self.values[old:size] = self.products(degrees)
        fitted = self.values[:size, : self.fitted]
        self.gram[:size, old:size] = fitted @ fitted[old:].T / self.fitted
        moments = fitted @ self.outputs[: self.fitted] / self.fitted
        error = self._solve(moments, np.full(size, _LEAST_RIDGE))
        # A product that stands little above the noise is shrunk. This keeps the surrogate tame
        # between the samples, where its variance would count but could not be checked.
        noise = 3 * error / self.fitted
        self.ridge = np.clip(noise / np.maximum(self.energy, 1e-30), _LEAST_RIDGE, _MOST_RIDGE)
        return self._solve(moments, self.ridge)

    def best_candidates(self, count: int) -> Degrees:
        importance = _importance(self.training, self.residual) * self.relevance
        budget = max(_FEWEST_CANDIDATES, 3 * count, 2 * len(importance))
        simple = _simple_products(importance, self.highest)
        near, priority = self._neighbours(importance)
        # Until something is explained, no neighbour is more promising than a simple product.
        first = np.full(len(simple), np.inf if len(self.degrees) == 1 else 0.0)
        offered = np.concatenate([simple, near]), np.concatenate([first, priority])
        candidates = _new(*offered, self.degrees)[: budget + int(np.isinf(first).sum())]
        runs = slice(min(self.fitted, _SCORED_RUNS))
        values = self.products(candidates, runs)
        explained = np.square(values @ self.residual[runs]).sum(axis=1)
        scores = explained / (np.vecdot(values, values) + _MOST_RIDGE * runs.stop)
        return candidates[np.argsort(-scores, kind="stable")[:count]]

    def _relevance(self) -> Floats:
        """With no arms to tell, an input's own effect is the best guess at its interactions."""
        inputs = len(self.highest)
        if (self.training.bases[0] != self.training.bases[1]).any():
            return np.ones(inputs)
        alone = np.eye(inputs, dtype=np.uint8)
        low = (np.minimum(alone * degree, self.highest).astype(np.uint8) for degree in (1, 2, 3))
        return np.square([self.products(x) @ self.outputs for x in low]).sum(axis=(0, 2))

    def _solve(self, moments: NDArray[Any], ridge: Floats) -> float:
        size = len(moments)
        system = np.triu(self.gram[:size, :size])
        system.flat[:: size + 1] += ridge * (1 + system.diagonal())
        coefficients = cho_solve(cho_factor(system, check_finite=False), moments)
        self.energy = np.square(coefficients).sum(axis=1)
        self.residual = self.outputs - self.values[:size].T @ coefficients.astype(np.float32)
        return float(np.square(self.residual[self.fitted :]).sum(axis=1).mean())

    def _neighbours(self, importance: Floats) -> tuple[Degrees, Floats]:
        """Products that differ from a chosen one in one input, and how promising each is."""
        energy = np.append(self.energy.max(), self.energy[1:])
        # Any input may enter alone, or change where it is. Only the leading ones join others.
        free = (self.degrees > 0) | (self.degrees.astype(bool).sum(axis=1, keepdims=True) == 0)
        free[:, np.argsort(-importance, kind="stable")[:_PARTNERS]] = True
        found, priorities = [], []
        for j in np.flatnonzero(importance).tolist():
            parents = np.flatnonzero(free[:, j])
            degree, promise = _steps(self.training.families[j], self.degrees[parents, j])
            row, step = np.nonzero((degree >= 0) & (degree <= self.highest[j]))
            found.append(self.degrees[parents[row]])
            found[-1][:, j] = degree[row, step]
            priorities.append(energy[parents[row]] * promise[step] * importance[j])
        return np.concatenate([self.degrees[:0], *found]), np.concatenate([[], *priorities])


def _steps(family: Family, degree: Degrees) -> tuple[NDArray[np.intp], Floats]:
    """The degrees (product, step) to try next in one input, and the promise of each step."""
    if family.ordered:
        # A symmetric response has only every other degree.
        return degree[:, None] + np.array([-1, 1, 2]), np.array([1.0, 1.0, 0.3])
    count = len(family.values)
    return np.tile(np.arange(count), (len(degree), 1)), np.ones(count)


def _importance(training: Training, residual: NDArray[Any]) -> Floats:
    """Bound each input's total effect on the residual, from the arms that change it."""
    paired = training.bases[0] != training.bases[1]
    arms, runs = training.arms[paired], residual[paired]
    bound = np.full(training.from_b.shape[1], 2 * np.square(residual).sum(axis=1).mean(), float)
    counts = np.bincount(arms, minlength=len(training.from_b))
    for base, changed in zip(training.bases, [training.from_b, ~training.from_b], strict=True):
        squares = np.square(runs - residual[base[paired]]).sum(axis=1)
        effect = np.bincount(arms, squares, len(counts))[counts > 0]
        bounds = np.where(changed[counts > 0], (effect / counts[counts > 0])[:, None], np.inf)
        bound = np.minimum(bound, bounds.min(axis=0, initial=np.inf))
    return bound


def _simple_products(importance: Floats, highest: NDArray[np.intp]) -> Degrees:
    """Low degrees of each leading input, and all their products up to some total degree.

    These find an interaction whose inputs have no effect alone.
    """
    leading = [j for j in np.argsort(-importance, kind="stable")[:_PARTNERS] if importance[j] > 0]
    total = max(d for d in range(2, 7) if comb(len(leading) + d, d) <= 2 * _FEWEST_CANDIDATES)
    products = [(j,) * degree for j in leading for degree in range(total + 1, 9)]
    products += [p for d in range(1, total + 1) for p in combinations_with_replacement(leading, d)]
    degrees = np.zeros((len(products), len(importance)), np.uint8)
    for row, inputs in zip(degrees, products, strict=True):
        for j in inputs:
            row[j] += 1
    return degrees[(degrees <= highest).all(axis=1)]


def _new(offered: Degrees, priority: Floats, chosen: Degrees) -> Degrees:
    """The distinct products that are not yet chosen, by falling sum of their priorities."""
    every = np.concatenate([chosen, offered])
    rows = every.view(np.dtype((np.void, every.shape[1]))).ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    total = np.bincount(inverse[len(chosen) :], priority, len(first))
    order = first[np.argsort(-total, kind="stable")]
    return every[order[order >= len(chosen)]]
