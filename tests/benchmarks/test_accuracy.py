"""The benchmark's own yardsticks: its true values, and its short way of calling SALib."""

import numpy as np
import pytest

from benchmarks import accuracy
from benchmarks.accuracy_cases import ROUGH, SMOOTH, random_product
from tests.reference import REFERENCES
from tests.support import need

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", SMOOTH)
def test_quadrature_agrees_with_the_reference_values(name):
    # Those of seirs come from a coarser grid, and are good to five decimals.
    known = REFERENCES[name]
    np.testing.assert_allclose(SMOOTH[name].truth, known.first_order + known.total_order, atol=1e-5)


@pytest.mark.parametrize("case", [*ROUGH.values(), random_product(0), random_product(1)])
def test_a_large_study_agrees_with_the_other_true_values(case):
    assert np.abs(accuracy.estimate(case, "formulas", 2**15, 0)[0]).max() < 0.015


def test_salib_on_all_coordinates_at_once_is_its_own_analysis_of_each():
    analyze, case = need("SALib.analyze.sobol").analyze, SMOOTH["g_vector"]
    problem, y = accuracy.salib_outputs(case, 64, 0)
    runs = y.reshape(-1, 3)
    each = [analyze(problem, one, calc_second_order=False, num_resamples=2) for one in runs.T]
    variances = np.var(y[:, [0, -1]], axis=(0, 1))
    weighted = np.average([np.r_[one["S1"], one["ST"]] for one in each], 0, variances)
    np.testing.assert_allclose(accuracy.salib(y), weighted, atol=1e-12)
