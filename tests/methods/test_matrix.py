import numpy as np
import pytest

from sobol_dask.methods.matrix.kernels import Pair, pair_sums


def pair_of(y):
    return Pair.from_sums(pair_sums(y, [(0, 1)])[0], y.shape[1])


def draw(rng, n, shares):
    """A Gaussian pair whose coordinates have these indices, so that T is their mean."""
    shared, own = rng.normal(size=(n, len(shares))), rng.normal(size=(2, n, len(shares)))
    return np.sqrt(shares) * shared + np.sqrt(1 - shares) * own


def test_influence_is_the_effect_of_repeating_a_sample():
    rng = np.random.default_rng(0)
    y = np.exp(0.3 * draw(rng, 20_000, np.array([0.1, 0.5, 0.8]))) @ rng.normal(size=(3, 3))
    whitened = pair_of(y).whiten()
    influences = whitened.terms(*y)[0]
    for sample in range(5):
        repeated = pair_of(np.concatenate([y, y[:, [sample]]], axis=1)).whiten()
        effect = (repeated.index - whitened.index) * y.shape[1]
        assert effect == pytest.approx(influences[sample], abs=2e-3)


def test_the_bias_term_predicts_the_bias():
    rng, n, shares = np.random.default_rng(1), 200, np.linspace(0.3, 0.9, 20)
    errors, predicted = [], []
    for _ in range(400):
        y = draw(rng, n, shares)
        whitened = pair_of(y).whiten()
        errors.append(whitened.index - shares.mean())
        predicted.append(whitened.terms(*y)[1].mean() / n)
    assert np.mean(errors) < -np.std(errors)
    assert np.mean(predicted) == pytest.approx(np.mean(errors), rel=0.2)


def test_rank_ignores_units_and_counts_neither_copies_nor_rounding():
    y = draw(np.random.default_rng(2), 100, np.full(3, 0.5)) * [1e-9, 1, 1e9]
    assert pair_of(y).rank(np.zeros(3), np.float64) == 3
    assert pair_of(y).rank(np.array([1.0, 0, 0]), np.float32) == 2
    assert pair_of(y[..., [0, 1, 1]]).rank(np.zeros(3), np.float64) == 2
