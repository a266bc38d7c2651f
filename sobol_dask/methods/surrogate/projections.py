"""Each index's projection P of a surrogate g, in closed form, for independent inputs.

P keeps some terms of g's Hoeffding decomposition. A closed index keeps those within its inputs, a
total one those that touch them, and a Shapley effect its fair part of each. Rows are those of the
`Measures`, and then the variance, which keeps all but the constant.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sobol_dask.arrays import Floats
from sobol_dask.methods.surrogate import process
from sobol_dask.methods.surrogate.families import Cells, Degrees, Products
from sobol_dask.methods.surrogate.folds import Surrogate
from sobol_dask.methods.surrogate.inputs import Space

_MOST_NODES = 8  # Exact for interactions of up to 16 inputs.


@dataclass(frozen=True, eq=False)
class Decomposed:
    """A surrogate with what is known of it before any run is held out.

    Attributes
    ----------
    mean : array (component,)
    gram : array (row, component, component)
        ⟨P g_a, g_b⟩ for each two components.
    error : array like `gram`, optional
        One draw of its error, if it was sampled.
    guess : array (row,), optional
        The share of the residual that each row can be expected to count.
    """

    surrogate: Surrogate
    mean: Floats
    gram: Floats
    error: Floats | None = None
    guess: Floats | None = None


def project(surrogate: Surrogate, guess: bool) -> Decomposed:
    space, chaos, fitted = surrogate.space, surrogate.chaos, surrogate.process
    own, both = chaos.coefficients, chaos.coefficients
    if fitted:
        # The process has a coefficient on each of the chaos's products too.
        priors = np.insert(fitted.kernel.variances, 0, 1.0, axis=1)
        prior = priors[np.arange(len(priors)), chaos.degrees].prod(axis=1, keepdims=True)
        products = Products(space.families, fitted.cells, np.float64)(chaos.degrees)
        both = own + 2 * prior * (products @ fitted.weights)
    gram = np.array(
        [(own[x > 0].T * x[x > 0]) @ both[x > 0] for x in counted(space, chaos.degrees)]
    )
    gram, mean = (gram + gram.mT) / 2, (own[0] + both[0]) / 2
    if fitted is None:
        return Decomposed(surrogate, mean, gram)
    kernel, features, weights = fitted.kernel, fitted.features, fitted.weights
    precision = process.inverse(kernel.matrix(features, features), kernel.noise) if guess else None
    resolved = np.zeros(len(gram))
    for runs, factors in kernel.factors(features, features, power=2):
        for row, matrix in _kernel_rows(space, kernel, factors):
            gram[row] += weights[runs].T @ (matrix @ weights)
            resolved[row] += 0 if precision is None else np.vdot(precision[runs], matrix)
    shares = _posterior_shares(space, kernel, resolved) if guess else None
    return Decomposed(surrogate, mean, gram, guess=shares)


def parts(surrogate: Surrogate, cells: Cells) -> Floats:
    """P g (row, run, component) at the runs whose cells are (input, run)."""
    space, chaos, fitted = surrogate.space, surrogate.chaos, surrogate.process
    products, shares = (
        Products(space.families, cells, np.float64)(chaos.degrees),
        counted(space, chaos.degrees),
    )
    found = np.array(
        [products[x > 0].T @ (chaos.coefficients[x > 0] * x[x > 0, None]) for x in shares]
    )
    if fitted:
        for runs, factors in fitted.kernel.factors(fitted.kernel.features(cells), fitted.features):
            for row, matrix in _kernel_rows(space, fitted.kernel, factors):
                found[row, runs] += matrix @ fitted.weights
    return found


def alone(surrogate: Surrogate, j: int, cells: Cells) -> Floats:
    """The main effect (cell, component) of one input, less the mean."""
    chaos, fitted, family = surrogate.chaos, surrogate.process, surrogate.space.families[j]
    own = (chaos.degrees[:, j] > 0) & (np.count_nonzero(chaos.degrees, axis=1) == 1)
    effect = family.values[chaos.degrees[own, j]][:, cells].T @ chaos.coefficients[own]
    if fitted:
        values, variances = family.values[1:], fitted.kernel.variances[j, : len(family.values) - 1]
        effect += (values[:, cells].T * variances) @ (values[:, fitted.cells[j]] @ fitted.weights)
    return effect


def counted(space: Space, degrees: Degrees) -> Floats:
    """How much of each product each row keeps: (row, product)."""
    used = (degrees > 0).astype(float)
    inside, order = space.members @ used.T, used.sum(axis=1)
    touched = inside > 0
    rows = [touched & (inside == order), touched]
    if space.shapley:
        playing = touched & space.players[:, None]
        rows.append(playing / np.maximum(playing.sum(axis=0), 1))
    i, j = np.reshape(space.measures.pairs, (-1, 2)).astype(int).T
    pairs = touched[i] & touched[j] & (inside[i] + inside[j] == order)
    return np.concatenate([*rows, pairs, [order > 0]]).astype(float)


def _kernel_rows(
    space: Space, kernel: process.Kernel, factors: Floats
) -> Iterator[tuple[int, Floats]]:
    """Yield each row's part of Π (1 + kᵢ), given those factors (active input, ...)."""
    p, members = len(space.members), space.members[:, kernel.active]
    closed = {
        row: factors[own.argmax()] if own.sum() == 1 else factors[own].prod(axis=0)
        for row, own in enumerate(members)
        if own.any()
    }
    whole = factors.prod(axis=0)
    first = {row: product - 1 for row, product in closed.items()}
    for row, product in closed.items():
        yield row, first[row]
        total = whole / product
        total *= first[row]
        yield p + row, total
    if space.shapley and (players := [row for row in first if space.players[row]]):
        # A term of m players gives each 1/m, which is the integral of t^(m−1) from 0 to 1.
        nodes, masses = np.polynomial.legendre.leggauss(min(len(players) // 2 + 1, _MOST_NODES))
        effects = np.array([first[row] for row in players])
        others = np.zeros_like(effects)
        for node, mass in zip((nodes + 1) / 2, masses / 2, strict=True):
            damped = 1 + node * effects
            others += mass * damped.prod(axis=0) / damped
        yield from zip((2 * p + row for row in players), effects * others, strict=True)
    for row, (i, j) in enumerate(space.measures.pairs, start=space.measures.single_rows):
        if i in first and j in first:
            yield row, first[i] * first[j]
    yield space.measures.rows, whole - 1


def _posterior_shares(space: Space, kernel: process.Kernel, resolved: Floats) -> Floats:
    """Share out the residual as the process's own uncertainty lies.

    What it takes for noise is the work of any input that it cannot see, such as a seed, or else of
    interactions that are too fine for it.
    """
    left = -(kernel.size**2) * resolved
    priors = 1 + kernel.variances[kernel.active].sum(axis=1)[:, None]
    for row, prior in _kernel_rows(space, kernel, priors):
        left[row] += kernel.size * prior.item()
    left, p = np.maximum(left, 0), len(space.members)
    unseen = space.members @ np.array([len(family.values) == 1 for family in space.families])
    fine = np.zeros(len(left))
    fine[p : 2 * p] = np.where(unseen, 1, np.sqrt(left[p : 2 * p] / max(left[-1], 1e-300)))
    fine[:p] = 0.5 * unseen / max(unseen.sum(), 1)
    return np.clip((left + kernel.noise * fine) / (left[-1] + kernel.noise), 0, 1)[:-1]
