"""The models of the accuracy benchmark, with true indices that are good to about seven decimals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats
from scipy.special import roots_legendre

import sobol_dask as sd
from tests.reference import REFERENCES
from tests.support import uniforms


@dataclass(frozen=True, eq=False)
class Case:
    """`parts()` gives the variances behind each index, then the whole: (2p + 1, coordinate)."""

    model: Callable
    inputs: dict
    parts: Callable

    @property
    def truth(self):
        summed = self.parts().sum(axis=1)
        return summed[:-1] / summed[-1]


def gauss(panels, order):
    """Nodes and weights on (0, 1). A jump or a kink at the end of a panel costs no accuracy."""
    x, w = roots_legendre(order)
    nodes = (np.arange(panels)[:, None] + (x + 1) / 2) / panels
    return nodes.ravel(), np.tile(w / 2 / panels, panels)


def on_grid(model, inputs, *rules):
    """A case whose truth comes from a tensor grid, with (panels, order) for each input."""
    nodes, weights = zip(*(gauss(*rule) for rule in rules), strict=True)
    every = set(range(len(rules)))

    def integrated(y, axes):
        for axis in axes - {0}:
            y = np.expand_dims(np.tensordot(y, weights[axis], (axis, 0)), axis)
        return y

    @cache
    def parts():
        # E[E[y | kept]²] for each set of kept inputs, one node of the first input at a time.
        sets = [*({j} for j in every), *(every - {j} for j in every), every, set()]
        sums = [0.0] * len(sets)
        for node, weight in zip(nodes[0], weights[0], strict=True):
            grid = np.meshgrid(node, *nodes[1:], indexing="ij")
            values = {
                name: inputs[name].ppf(u).ravel() for name, u in zip(inputs, grid, strict=True)
            }
            y = model(**values).reshape(*grid[0].shape, -1)
            for at, kept in enumerate(sets):
                mean = integrated(y, every - kept)
                sums[at] += weight * (integrated(mean**2, kept) if 0 in kept else mean)
        squares = [
            (one if 0 in kept else integrated(one**2, kept)).ravel()
            for one, kept in zip(sums, sets, strict=True)
        ]
        *closed, whole = np.array(squares[:-1]) - squares[-1]
        return np.array([*closed[: len(rules)], *(whole - closed[len(rules) :]), whole])

    return Case(model, inputs, parts)


def product_parts(variances):
    """For a product of independent factors of mean 1, with these variances (input, coordinate)."""
    squares = (1 + variances).prod(axis=0)
    return np.concatenate([variances, squares * variances / (1 + variances), [squares - 1]])


def reference(name, *orders):
    return on_grid(REFERENCES[name].model, REFERENCES[name].inputs, *((1, n) for n in orders))


def g_vector():
    a = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])[:, None] + [0, 0.5, 1]
    known = REFERENCES["g_vector"]
    return Case(known.model, known.inputs, lambda: product_parts(1 / 3 / (1 + a) ** 2))


def noisy(model, names):
    """A case whose last argument, uniform noise, is made from a seed."""

    def seeded(**inputs):
        bits = inputs.pop(names[-1]).astype(np.uint64)
        for _ in range(3):
            bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        return model(**inputs, **{names[-1]: bits / 2.0**64})

    parts = on_grid(model, uniforms(*names), *[(1, 12)] * len(names)).parts
    return Case(seeded, {**uniforms(*names[:-1]), names[-1]: sd.Seed()}, parts)


def random_product(number):
    """A product of 3 to 10 waves, kinks, exponentials and steps, of random strengths."""
    rng = np.random.default_rng(number)
    p = rng.integers(3, 11)
    shapes = [
        lambda x, c: np.cos(6 * (x + c)),
        lambda x, c: np.abs(x - c),
        lambda x, c: np.exp(3 * c * x),
        lambda x, c: x + (x > c),
    ]
    chosen = [(shapes[rng.integers(4)], rng.integers(1, 100) / 100) for _ in range(p)]
    variances = rng.exponential(size=p) ** 2
    variances *= 0.5 / variances.sum()
    nodes, weights = gauss(100, 4)

    def model(**inputs):
        y = 1.0
        for x, (shape, c), variance in zip(inputs.values(), chosen, variances, strict=True):
            mean = shape(nodes, c) @ weights
            scale = np.sqrt(variance / ((shape(nodes, c) - mean) ** 2 @ weights))
            y = y * (1 + scale * (shape(x, c) - mean))
        return y

    inputs = uniforms(*(f"x{j}" for j in range(p)))
    return Case(model, inputs, lambda: product_parts(variances[:, None]))


def tailed(distribution, shape):
    """A product in which one factor is unbounded, so that no polynomial fits its tail."""

    @cache
    def moments():
        mean = distribution.expect(shape)
        return mean, np.sqrt(distribution.expect(lambda x: (shape(x) - mean) ** 2))

    def model(x, y):
        return (1 + (shape(x) - moments()[0]) / moments()[1] / 2) * (0.5 + y)

    variances = np.array([[1 / 4], [1 / 12]])
    return Case(model, {"x": distribution, **uniforms("y")}, lambda: product_parts(variances))


def rough(model, *rules):
    return on_grid(model, uniforms("x", "y", "z"), *rules)


SMOOTH = {
    "mass_spring": reference("mass_spring", 22, 6, 28, 2),
    "seirs": reference("seirs", 16, 10, 10, 16, 22),
    "g_vector": g_vector(),
    "ishigami": reference("ishigami", 20, 24, 5),
}

ROUGH = {
    "step at ½": rough(lambda x, y, z: (x > 0.5) + y + z / 2, (2, 1), (1, 2), (1, 2)),
    "step at 0.7": rough(lambda x, y, z: (x > 0.7) * (1 + 2 * y) + z, (10, 1), (1, 2), (1, 2)),
    "corner": rough(lambda x, y, z: (x > 0.5) * (y > 0.5) + z / 5, (2, 1), (2, 1), (1, 2)),
    "stairs": rough(lambda x, y, z: 7 * x // 1 + 3 * y // 1 * (z > 0.4), (7, 1), (3, 1), (5, 1)),
    "disc": rough(lambda x, y, z: (x**2 + y**2 < 0.6) + z / 2, (1000, 1), (1000, 1), (1, 2)),
    "sawtooth": rough(lambda x, y, z: 37 * x % 1 + 11 * y % 1 * z, (37, 2), (11, 2), (1, 2)),
    "added noise": noisy(lambda x, y, noise: x + y**2 + noise, ("x", "y", "noise")),
    "mostly noise": noisy(lambda x, y, noise: y + (1 + 4 * x) * (noise - 0.5), ("x", "y", "noise")),
    "normal tail": tailed(stats.norm(), lambda x: np.logaddexp(0, 2 * x)),
    "logarithm": tailed(stats.uniform(), np.log),
}
