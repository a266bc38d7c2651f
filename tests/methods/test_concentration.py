from math import exp, inf

import numpy as np
import pytest

from sobol_dask.methods.bounds import concentration


def test_proposition_by_hand():
    # s = 1/2, t = 1/4, n = 1000, Σv = 1/2. Both denominators are 2.
    # Above: 1/4 + (1/4)(3/2)/2000 = 0.2501875. Below: 1/4 − (3/4)(3/2)/2000 = 0.2494375.
    above, below = concentration.proposition_tails(0.25, 0.5, 1000, 0.25)
    assert above == pytest.approx(exp(-31.25 * 0.062546875**2), rel=1e-13)
    assert below == pytest.approx(exp(-31.25 * 0.062359375**2), rel=1e-13)


def test_proposition_by_hand_when_index_and_deviation_exceed_one():
    # s = t = 3/4, n = 100, Σv = 1: (3/4 − (1/2)(7/4)/200) / 3 = 0.745625 / 3.
    above, _ = concentration.proposition_tails(0.75, 0.75, 100, 1.0)
    assert above == pytest.approx(exp(-3.125 * (0.745625 / 3) ** 2), rel=1e-13)


def test_corollary_by_hand():
    # n = 12800, V = 1/4, t = 1/4: nV/128 = 25, t/(1 + t) = 1/5 and 9/8n = 0.000087890625.
    above, below = concentration.corollary_tails(0.25, 12800, 0.25)
    assert above == pytest.approx(exp(-((12799 / 12800) ** 2)), rel=1e-13)
    assert below == pytest.approx(exp(-25 * 0.249912109375**2), rel=1e-13)


def test_the_lower_tails_say_nothing_below_their_thresholds():
    assert concentration.corollary_tails(0.1, 10, 1.0)[1] == 1
    threshold = (1 - 0.5**2) / (2 * 10 - 1.5)
    assert concentration.proposition_tails(0.99 * threshold, 0.5, 10, 1.0)[1] == 1
    assert concentration.proposition_tails(1.01 * threshold, 0.5, 10, 1.0)[1] < 1


@pytest.mark.parametrize("n", [2, 50, 10**4])
def test_the_corollary_covers_the_proposition_at_every_index(n):
    t, s = np.linspace(0.01, 0.99, 50)[:, None], np.linspace(0, 1, 51)
    sharp = concentration.proposition_tails(t, s, n, 0.3)
    for known, unknown in zip(sharp, concentration.corollary_tails(t, n, 0.3), strict=True):
        assert (known <= unknown + 1e-15).all()


def test_deviations_invert_the_corollary():
    above, below = concentration.deviations(10**6, 0.1, 0.05)
    assert concentration.corollary_tails(above, 10**6, 0.1)[0] == pytest.approx(0.025)
    assert concentration.corollary_tails(below, 10**6, 0.1)[1] == pytest.approx(0.025)
    assert concentration.deviations(100, 0.1, 0.05) == (inf, inf)


def test_smallest_n_on_the_uniform_toy():
    v = (143 / 72 / 45) ** 2
    n = concentration.smallest_n(0.1, v, 0.05)
    assert n == pytest.approx(2.7e7, rel=0.01)
    risks = [sum(concentration.corollary_tails(0.1, size, v)) for size in (n, n - 1)]
    assert risks[0] <= 0.05 < risks[1]


def test_asymptotic_n_by_hand():
    # (1.959964 × 2 / 0.1)² = 1536.6
    assert concentration.asymptotic_n(0.1, 4.0, 0.05) == 1537
