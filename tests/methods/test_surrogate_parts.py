import numpy as np
import pytest
from scipy import stats

from sobol_dask.design import Design
from sobol_dask.design.inputs import Choice, Input
from sobol_dask.design.pairing import Pairing
from sobol_dask.methods.surrogate import control, families, folds
from sobol_dask.methods.surrogate.frames import Frame
from tests.reference import REFERENCES
from tests.support import outputs_of, uniforms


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
    item = Input.define("x", value)
    family = families.family(item.kind, item.quantile, 1024, 1024)
    mass = np.diff(family.edges, prepend=0, append=1)
    np.testing.assert_allclose(family.values[0], 1, atol=1e-9)
    gram = family.values * mass @ family.values.T
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-9)


def test_cells_end_where_a_discrete_input_jumps():
    family = families.family("discrete", stats.binom(5, 0.3).ppf, 256, 1024)
    np.testing.assert_allclose(family.edges, stats.binom(5, 0.3).cdf(range(5)), atol=1e-12)


def set_up(model, inputs, n, **options):
    design = Design.define(inputs, seed=0, **options)
    each = [families.family(x.kind, x.quantile, 1024, n) for x in design.varying]
    scheme = folds.Scheme(Pairing.of(design.arms), design.from_b, each, n)
    y = outputs_of(model, inputs, n, **options).y.values
    return scheme, families.cells_of(each, design.unit_points(n)), y.reshape(*y.shape[:2], -1)


def fit(scheme, cells, y):
    runs = scheme.training_runs(y, 0)
    surrogates = [folds.choose(scheme, cells, runs, fold) for fold in range(folds.FOLDS)]
    moments = folds.moments(scheme, surrogates, runs, cells, 0)
    return surrogates, folds.coefficients(surrogates, moments)


def test_a_fold_has_no_say_in_its_own_surrogate():
    scheme, cells, y = set_up(REFERENCES["polar"].model, REFERENCES["polar"].inputs, 128)
    spoilt = y.copy()
    spoilt[:, 32:64] *= -3
    (_, before), (_, after) = fit(scheme, cells, y), fit(scheme, cells, spoilt)
    same = [np.array_equal(one, other) for one, other in zip(before, after, strict=True)]
    assert same == [False, True, False, False]


def test_any_surrogate_gives_the_true_indices():
    known = REFERENCES["ishigami"]
    scheme, cells, y = set_up(known.model, known.inputs, 2**15, second_order=True)
    degrees = np.array(list(np.ndindex(3, 3, 3)), dtype=np.uint8)
    nonsense = np.random.default_rng(0).normal(size=(27, 1))
    nonsense[0] = y.mean()
    surrogates = [folds.Surrogate(degrees, np.eye(27))] * 4
    blocks = control.blocks(scheme, surrogates, [nonsense] * 4, y, cells, 0)
    found, _ = control.generalized_indices(
        np.hstack([b.coordinate_terms() for b in blocks])[..., 0]
    )
    truth = [*known.first_order, *known.total_order, 0, known.total_order[2], 0]
    np.testing.assert_allclose(found.values[:, 0], truth, atol=0.02)


def test_summed_terms_are_the_weighted_sum_of_each_coordinates_own():
    known = REFERENCES["polar"]
    scheme, cells, y = set_up(known.model, known.inputs, 64, second_order=True)
    frame = Frame(np.zeros(2), np.ones(2), np.array([2.0, 3.0]))
    for block in control.blocks(scheme, *fit(scheme, cells, y), y, cells, 0):
        summed = block.coordinate_terms() @ [4, 9]
        np.testing.assert_allclose(block.summed_terms(frame), summed, atol=1e-10)


def test_the_size_follows_the_model():
    def size(model):
        surrogates, _ = fit(*set_up(model, uniforms("a", "b", "c"), 256))
        return np.median([len(surrogate.degrees) for surrogate in surrogates])

    assert size(lambda a, b, c: (a - 0.5) * (b - 0.5) * (c - 0.5)) < 40
    assert size(lambda a, b, c: np.sin(1e6 * a * b * c)) < 40
    assert size(lambda a, b, c: np.sin(12 * a * b + c)) > 100
