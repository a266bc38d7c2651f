"""With independent samples, 95% intervals hold the true value 95% of the time."""

import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.design.arms import coordinates
from sobol_dask.design.pairing import Pairing
from sobol_dask.design.sampling import Sampler
from sobol_dask.engine.metric import Diagonal
from sobol_dask.methods import bootstrap, intervals, joint
from sobol_dask.methods.pick_freeze import formulas, generalized, sums
from tests.reference import REFERENCES, toy

ESTIMATORS = ["janon", "saltelli", "auto"]
FROM_B = {"A": [0, 0], "B": [1, 1], "AB:x1": [1, 0], "AB:x2": [0, 1]}
WITH_PAIRS = FROM_B | {"BA:x1": [0, 1], "BA:x2": [1, 0]}


def quick_for(name):
    return [pytest.param(x, marks=() if x == name else pytest.mark.slow) for x in ESTIMATORS]


def runs(model, from_b, trials, n, draw="standard_normal"):
    """The outputs (arm, sample, ...) of one independent study after another."""
    generator, mask = np.random.default_rng(1), np.array(list(from_b.values()), dtype=bool)
    for _ in range(trials):
        a, b = getattr(generator, draw)((2, mask.shape[1], n))
        yield model(*np.where(mask.T[..., None], b[:, None], a[:, None]))


def prepared(name, from_b):
    return formulas.estimator(name, Pairing.of(list(from_b)), independent=True)


def covers(values, influences, truth):
    variance = intervals.variance(
        influences, Sampler.named("random"), np.arange(influences.shape[-1])
    )
    return np.abs(values - truth) <= intervals.half_width(variance, 0.95)


def assert_nominal(hits, margin=0.02):
    np.testing.assert_allclose(np.mean(hits, axis=0), 0.95, atol=margin)


@pytest.mark.slow
@pytest.mark.parametrize("name", quick_for("janon"))
@pytest.mark.parametrize(("case", "draw"), [("gaussian", "standard_normal"), ("uniform", "random")])
def test_generalized_indices_of_the_papers_toy(name, case, draw):
    reference, estimator = REFERENCES[f"toy_{case}"], prepared(name, FROM_B)
    truth = reference.first_order + reference.total_order
    found = (generalized.estimate(estimator, y) for y in runs(toy, FROM_B, 1200, 2000, draw))
    assert_nominal([covers(one.values, one.influences, truth) for one in found])


def three(x1, x2, x3):
    """Of a variance of 12, x1 and x2 explain 5 and 1 alone, and 5 together; x3 explains 1."""
    return np.stack([x1 + x2 + x1 * x2, 2 * x1 + 2 * x1 * x2 + x3], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("name", quick_for("auto"))
def test_an_interaction_and_a_difference_by_the_joint_law(name):
    from_b = {
        "A": [0, 0, 0],
        "B": [1, 1, 1],
        "AB:1": [1, 0, 0],
        "AB:2": [0, 1, 0],
        "AB:u": [1, 1, 0],
    }
    contrasts = np.array([[-1, -1, 1, 0, 0, 0], [1, -1, 0, 0, 0, 0], [0, 0, 0, 1, -1, 0]])
    hits = []
    for y in runs(three, from_b, 1000, 2000):
        one = generalized.estimate(prepared(name, from_b), y)
        hits.append(
            covers(contrasts @ one.values, contrasts @ one.influences, np.array([5, 4, 4]) / 12)
        )
    assert_nominal(hits)


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_per_coordinate_indices_of_every_order(name):
    # Each coordinate is a study of its own.
    y = np.stack(
        list(runs(lambda x1, x2: toy(x1, x2)[..., 1], WITH_PAIRS, 1000, 1000, "random")), -1
    )
    coords = coordinates(list(WITH_PAIRS), 1000, sampler="random")
    outputs = xr.Dataset({"y": (("arm", "sample", "trial"), y)}, coords)
    indices = sd.analyze(outputs, estimator=name).per_coordinate["y"].isel(other=1)
    x1, x2, both = np.array([49, 25, 3]) / 77
    truths = {
        "first_order": [x1, x2],
        "total_order": [x1 + both, x2 + both],
        "second_order": [both],
    }
    for order, truth in truths.items():
        low, high = (indices[order + end].values.T[:, : len(truth)] for end in ("_low", "_high"))
        assert_nominal((low <= truth) & (truth <= high), margin=0.025)


@pytest.mark.slow
def test_joint_indices_count_the_error_in_their_scales():
    estimator, hits = prepared("auto", FROM_B), []
    for y in runs(lambda x1, x2: np.stack([x1, 2 * x2 + x1], -1), FROM_B, 800, 1000):
        parts = [generalized.estimate(estimator, y[..., [k]]) for k in range(2)]
        standardized, scaled = joint.standardized(parts), joint.scaled(parts, [0.5, 1])
        hits.append(
            [
                covers(standardized.values, standardized.influences, [0.6, 0.4] * 2),
                covers(scaled.values, scaled.influences, [5 / 9, 4 / 9] * 2),
            ]
        )
    assert_nominal(hits, margin=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["janon", "auto"])
def test_bootstrap_intervals(name):
    reference, estimator, hits = REFERENCES["toy_uniform"], prepared(name, FROM_B), []
    truth = reference.first_order + reference.total_order
    for y in runs(toy, FROM_B, 500, 500, "random"):
        (terms,) = sums.chunk(y, y.mean(axis=1), Diagonal(np.ones(2)), estimator, False).per_sample
        low, high = bootstrap.percentiles(generalized.replicates(estimator, terms), 0.95)
        hits.append((low <= truth) & (truth <= high))
    assert_nominal(hits, margin=0.03)


@pytest.mark.slow
def test_unit_variance_weights_count_the_error_in_their_scales():
    coords, hits = coordinates(list(FROM_B), 500, sampler="random"), []
    for y in runs(lambda x1, x2: np.stack([x1, 2 * x2 + x1], -1), FROM_B, 500, 500):
        outputs = xr.Dataset({"y": (("arm", "sample", "k"), y)}, coords)
        found = sd.analyze(outputs, weights="unit_variance", per_coordinate=False).generalized
        hits.append((found.first_order_low <= [0.6, 0.4]) & (found.first_order_high >= [0.6, 0.4]))
    assert_nominal(hits, margin=0.03)
