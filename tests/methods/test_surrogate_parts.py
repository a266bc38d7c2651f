from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
import pytest
from scipy import stats

from sobol_dask.design.inputs import Choice, Input
from sobol_dask.design.sampled import Sampled
from sobol_dask.engine.metric import Diagonal
from sobol_dask.engine.options import Options
from sobol_dask.engine.preparation import prepare
from sobol_dask.methods.surrogate import (
    bracket,
    conditional,
    control,
    families,
    folds,
    inputs,
    projections,
)
from sobol_dask.methods.surrogate.chaos import Chaos
from tests.reference import REFERENCES
from tests.support import runs_of, uniforms


@pytest.mark.parametrize(
    "value",
    [
        stats.uniform(-1e9, 1),
        stats.norm(),
        stats.cauchy(),
        stats.lognorm(3),
        stats.beta(0.05, 0.05),
        stats.rv_histogram(([1, 0, 5], [0, 1, 2, 3]), density=False),
        stats.poisson(0.01),
        stats.poisson(40),
        stats.geom(0.3),
        stats.bernoulli(1),
        stats.randint(0, 10**6),
        Choice(["a", "b", "c"], [1000, 1, 1e-9]),
        Choice(range(50)),
        Choice(range(500)),
    ],
)
def test_functions_are_exactly_orthonormal(value):
    # Every index leans on this: an error here would be a bias that no interval shows.
    assert_orthonormal(inputs._of_input(Input.define("x", value), 32, 1024))


@pytest.mark.parametrize("width", [1, 2, 5, 300])
def test_functions_of_rows_are_exactly_orthonormal(width):
    rng = np.random.default_rng(width)
    rows = np.column_stack([rng.lognormal(size=(500, width)).cumsum(1), rng.integers(4, size=500)])
    mass = rng.dirichlet(np.full(500, 5))
    assert_orthonormal(families.of_rows(rows, np.arange(width + 1) == width, mass, 256))


def assert_orthonormal(family):
    mass = np.diff(family.edges, prepend=0, append=1)
    np.testing.assert_allclose(family.values[0], 1, atol=1e-9)
    gram = family.values * mass @ family.values.T
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-9)


def test_cells_end_where_a_discrete_input_jumps():
    family = families.of_quantile(stats.binom(5, 0.3).ppf, 256, 1024, discrete=True)
    np.testing.assert_allclose(family.edges, stats.binom(5, 0.3).cdf(range(5)), atol=1e-12)


def set_up(model, given, n, *, paired=None, shapley=False, **options):
    outputs = runs_of(model, given, n, paired=paired, **options)
    prepared = prepare(outputs, Options(shapley=shapley))
    prepared = replace(prepared, inputs=Sampled.from_attrs(outputs["sample"].attrs))
    space, points, _ = inputs.describe(prepared)
    scheme = folds.Scheme.of(space, points, n if paired is None else paired, shuffle=False)
    return scheme, outputs.y.values.reshape(outputs.sizes["arm"], n, -1)


def fit(scheme, y, fold=0):
    return folds.fit(scheme, y[scheme.arms, scheme.samples], fold)


def kinked(a, b, c, d):
    return np.stack([np.abs(a - b) * (1 + c), np.maximum(c, d) + a * b * d], axis=-1)


@pytest.mark.parametrize("paired", [0, 24, 96])
def test_a_fold_has_no_say_in_its_own_surrogate(paired):
    scheme, y = set_up(kinked, uniforms(*"abcd"), 96, paired=paired)
    spoilt, cells = y.copy(), scheme.points.cells[:, 1]
    spoilt[:, scheme.fold_of == 1] *= -3
    same = [np.array_equal(*(fit(scheme, x, k)(cells) for x in (y, spoilt))) for k in range(3)]
    assert same == [False, True, False]


def test_closed_forms_equal_the_projections_on_a_full_grid():
    levels = {name: Choice(range(5), [1, 2, 3, 2, 1]) for name in "abcd"}
    options = {"groups": {"g": ["a", "c"]}, "subsets": [("c", "d")], "second_order": True}
    scheme, y = set_up(kinked, levels, 128, paired=0, shapley=True, **options)
    surrogate, cells = fit(scheme, y), np.indices((5,) * 4).reshape(4, -1)
    chaos = Chaos(surrogate.chaos.degrees, surrogate.chaos.coefficients + 0.1)
    surrogate = replace(surrogate, chaos=chaos)
    assert surrogate.process.weights.any() and len(chaos.degrees) > 5
    g, mass = surrogate(cells).reshape(5, 5, 5, 5, -1), np.array([1, 2, 3, 2, 1]) / 9

    def given(known):
        mean = g
        for axis in (axis for axis, name in enumerate("abcd") if name not in known):
            mean = np.average(mean, axis, mass, keepdims=True)
        return np.broadcast_to(mean, g.shape).reshape(625, -1)

    players, none = ["ac", "b", "d"], given("")
    first = [given(u) - none for u in (*players, "cd")]
    total = [given("abcd") - given(set("abcd") - set(u)) for u in (*players, "cd")]
    orders = ["|".join(order) for order in permutations(players)]
    shapley = [
        np.mean([given(x.partition(u)[0] + u) - given(x.partition(u)[0]) for x in orders], 0)
        for u in players
    ]
    pairs = [given(u + v) - given(u) - given(v) + none for u, v in combinations(players, 2)]
    naive = np.array([*first, *total, *shapley, 0 * none, *pairs, given("abcd") - none])
    np.testing.assert_allclose(projections.parts(surrogate, cells), naive, atol=1e-8)
    projected, weights = projections.project(surrogate, guess=True), mass[cells].prod(axis=0)
    np.testing.assert_allclose(projected.gram, naive.mT * weights @ naive[-1], atol=1e-7)
    np.testing.assert_allclose(projected.mean, none[0], atol=1e-8)
    np.testing.assert_allclose(projections.alone(surrogate, 1, cells[1]), first[1], atol=1e-8)


@pytest.mark.parametrize("count", [4, 7])
def test_conditional_draws_agree_with_the_closed_forms_where_both_apply(count):
    def model(**x):
        return kinked(*list(x.values())[:4]) * (1 + sum(x.values()))[:, None]

    scheme, y = set_up(model, uniforms(*"abcdefg"[:count]), 96, paired=0, shapley=True)
    surrogate = fit(scheme, y)
    independent = replace(surrogate, space=replace(scheme.space, correlation=np.eye(count)))
    exact = projections.project(surrogate, False).gram
    drawn = [conditional.project(independent, fold, 8) for fold in range(8)]
    errors = np.array([one.gram - exact for one in drawn])
    standard_error = np.linalg.norm(errors.std(axis=0, ddof=1)) / 8**0.5
    assert np.linalg.norm(errors.mean(axis=0)) < 2 * standard_error < 0.1 * np.linalg.norm(exact)
    assert 0.5 < np.linalg.norm([one.error for one in drawn]) / np.linalg.norm(errors) < 2


@pytest.mark.parametrize("paired", [0, 2**15])
def test_any_surrogate_gives_intervals_that_hold_the_true_indices(paired):
    known, n = REFERENCES["ishigami"], 2**15
    scheme, y = set_up(known.model, known.inputs, n, paired=paired, second_order=True)
    degrees = np.array(list(np.ndindex(3, 3, 3)), dtype=np.uint8)
    nonsense = Chaos(degrees, np.random.default_rng(0).normal(size=(27, 1)) / 5)
    projected = projections.project(
        folds.Surrogate(scheme.space, nonsense, None, *[None] * 3), False
    )
    loadings = np.array([y.mean() - projected.mean, [1.0]])
    splits = control.splits(scheme, [projected] * 4, [loadings] * 4, y, 0)
    sums = sum(bracket.sums(split.at_coordinates(slice(None))) for split in splits)
    setting = bracket.Setting(scheme.space, n, paired, np.zeros(9), 0.0, 0.95)
    _, low, high = (x[:, 0] for x in bracket.Bracket.of(sums, setting).ends())
    truth = [*known.first_order, *known.total_order, 0, known.total_order[2], 0]
    assert ((low <= truth) & (truth <= high)).all()
    assert (high - low).max() < 0.07 if paired else (high - low).min() > 0.9


def test_summed_terms_are_the_weighted_sum_of_each_coordinates_own():
    scheme, y = set_up(kinked, uniforms(*"abcd"), 32, second_order=True)
    scheme = replace(scheme, space=replace(scheme.space, draws=32))
    surrogates = [projections.project(fit(scheme, y), False)] * scheme.folds
    loadings = [np.random.default_rng(0).random((3, 2))] * scheme.folds
    for split in control.splits(scheme, surrogates, loadings, y, 0):
        summed = split.at_coordinates(slice(None)) @ [4, 9]
        np.testing.assert_allclose(split.summed(Diagonal(np.array([4, 9]))), summed, atol=1e-4)


def test_the_size_follows_the_model():
    def size(model):
        return len(fit(*set_up(model, uniforms("a", "b", "c"), 256)).chaos.degrees)

    assert size(lambda a, b, c: (a - 0.5) * (b - 0.5) * (c - 0.5)) < 40
    assert size(lambda a, b, c: np.sin(1e6 * a * b * c)) < 40
    assert size(lambda a, b, c: np.sin(12 * a * b + c)) > 100
