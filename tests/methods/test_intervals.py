import numpy as np
import pytest
from scipy import stats

from sobol_dask.design.pairing import Pairing
from sobol_dask.design.sampling import Sampler, unit_points
from sobol_dask.methods import intervals
from sobol_dask.methods.pick_freeze import formulas, generalized
from tests.reference import REFERENCES
from tests.support import outputs_of, uniforms

SOBOL = Sampler.named("sobol")


def influences(n, q=3):
    return np.random.default_rng(n).normal(size=(q, q)) @ np.random.default_rng(0).random((q, n))


def auto(model, inputs, n, seed):
    y = outputs_of(model, inputs, n, seed=seed).y
    estimator = formulas.estimator("auto", Pairing.of(list(y.arm.values)))
    return generalized.estimate(estimator, y.values.reshape(*y.shape[:2], -1))


@pytest.mark.parametrize("sampler", ["random", None])
def test_independent_samples_get_the_textbook_interval(sampler):
    psi = influences(200)
    covariance = intervals.covariance(psi, Sampler.named(sampler), np.arange(200))
    np.testing.assert_allclose(covariance, np.cov(psi, ddof=0) / 200, rtol=1e-12)
    np.testing.assert_allclose(
        intervals.coordinate_variance(psi.var(axis=1), Sampler.named(sampler), 200),
        np.diag(covariance),
    )
    assert intervals.half_width(np.array(4.0), 0.95) == pytest.approx(2 * 1.959964)


@pytest.mark.parametrize(
    "samples",
    [np.arange(2), np.arange(40), np.arange(1000), np.r_[0:60, 5000:5040], np.arange(256)[::-1]],
)
def test_the_covariance_is_sound_on_any_samples(samples):
    psi = np.vstack([influences(len(samples)), np.zeros(len(samples))])
    before, covariance = psi.copy(), intervals.covariance(psi, SOBOL, samples)
    np.testing.assert_allclose(np.diag(covariance), intervals.variance(psi, SOBOL, samples))
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
    assert (np.diag(covariance) > 0).tolist() == [True, True, True, False]
    np.testing.assert_array_equal(psi, before)


def test_intervals_narrow_where_the_sequence_helps_even_with_a_sample_dropped():
    samples = np.delete(np.arange(2**14), 100)
    for sampler, low, high in [("sobol", 0, 0.1), ("random", 0.3, 1.1)]:
        psi = 12**0.5 * unit_points(sampler, 0, 1, 2**14)[0, samples, 0]
        assert low < intervals.variance(psi, SOBOL, samples) * 2**14 < high


def test_the_order_of_samples_does_not_matter():
    psi, order = influences(256), np.random.default_rng(0).permutation(256)
    np.testing.assert_allclose(
        intervals.variance(psi[:, order], SOBOL, order),
        intervals.variance(psi, SOBOL, np.arange(256)),
    )


@pytest.mark.slow
def test_the_guard_covers_what_the_textbook_interval_misses():
    known, n = REFERENCES["g_vector"], 256
    truth, ours, textbook = np.r_[known.first_order, known.total_order], [], []
    for seed in range(200):
        found = auto(known.model, known.inputs, n, seed)
        for covered, sampler in [(ours, "sobol"), (textbook, None)]:
            variance = intervals.variance(found.influences, Sampler.named(sampler), np.arange(n))
            covered.append(np.abs(found.values - truth) <= intervals.half_width(variance, 0.95))
    assert np.mean(textbook, axis=0).min() < 0.9 < np.mean(ours, axis=0).min()


def test_each_method_has_its_own_name():
    cases = [("random", 256), ("sobol", 256), ("sobol", 16)]
    assert (
        len({intervals.method_name(Sampler.named(sampler), np.arange(n)) for sampler, n in cases})
        == 3
    )


def test_few_samples_get_a_caution():
    assert "only 63 samples" in intervals.cautions(np.ones(63), "y")[0]
    assert intervals.cautions(np.ones(64), "y") == []


def test_heavy_tails_get_a_caution():
    inputs = {"a": stats.lognorm(1.5), "b": stats.lognorm(1.5)}
    for seed in range(10):
        energy = auto(lambda a, b: a * b, inputs, 1024, seed).energy
        assert "'load' is heavy-tailed" in intervals.cautions(energy, "load")[0]


@pytest.mark.parametrize(("n", "warned"), [(256, True), (4096, False)])
def test_a_rare_event_gets_a_caution_until_it_is_seen_often(n, warned):
    def event(a, b, c):
        return 1.0 * (np.maximum.reduce([a, b, c]) < 0.04 ** (1 / 3))

    for seed in range(10):
        energy = auto(event, uniforms("a", "b", "c"), n, seed).energy
        assert bool(intervals.cautions(energy, "y")) == warned


@pytest.mark.parametrize("name", REFERENCES)
def test_ordinary_outputs_get_none(name):
    known = REFERENCES[name]
    for seed in range(10):
        assert intervals.cautions(auto(known.model, known.inputs, 256, seed).energy, "y") == []
