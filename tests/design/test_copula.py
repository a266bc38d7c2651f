import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sobol_dask as sd
from sobol_dask.design import Design, copula

INPUTS = {"g": 9.8, "a": stats.lognorm(1), "k": [1, 2, 3], "b": stats.uniform(), "c": stats.norm()}
NAMES = ["a", "b", "c"]
MATRIX = pd.DataFrame([[1, 0.6, 0], [0.6, 1, -0.3], [0, -0.3, 1]], NAMES, NAMES)


def defined(correlation):
    return Design.define(INPUTS, seed=0, correlation=correlation)


def test_normal_scores_have_the_correlation_and_the_marginals_stay():
    design = defined(MATRIX)
    for half in design.unit_points(4096):
        scores = np.corrcoef(stats.norm.ppf(half).T)
        np.testing.assert_allclose(scores, design.correlation, atol=0.005)
    assert design.correlation[0].tolist() == [1, 0, 0.6, 0]
    values = design.values(design.codes(design.unit_points(4096)), 0)
    assert all(stats.kstest(values[name], INPUTS[name].cdf).statistic < 0.01 for name in NAMES)


def test_every_form_gives_the_same_design(tmp_path):
    MATRIX.to_csv(tmp_path / "full.csv")
    MATRIX.where(np.tri(3, dtype=bool)).to_csv(tmp_path / "lower.csv")
    MATRIX.where(np.tri(3, dtype=bool).T).to_csv(tmp_path / "upper.csv")
    for form in (
        {("c", "b"): -0.3, ("a", "b"): 0.6, ("b", "a"): 0.6},
        {"b": {"a": 0.6, "c": -0.3}},
        MATRIX.iloc[::-1],
        MATRIX.stack().to_xarray(),
        *tmp_path.iterdir(),
    ):
        assert defined(form).correlated == (("a", "b", 0.6), ("b", "c", -0.3))


def test_zero_correlation_is_none():
    zero, none = defined({("a", "b"): 0, ("a", "k"): 0.0}), defined(None)
    assert zero.correlation is None and zero.to_json() == none.to_json()
    np.testing.assert_array_equal(zero.unit_points(8), none.unit_points(8))


def test_a_stored_design_continues_its_points_and_notices_a_change():
    design = defined(MATRIX)
    stored = Design.from_json(json.loads(json.dumps(design.to_json())))
    np.testing.assert_allclose(stored.unit_points(99)[:, :7], design.unit_points(7), rtol=1e-14)
    assert design.differences(stored) == []
    assert defined({("a", "b"): 0.6}).differences(stored) == [
        "the correlation of 'b' and 'c' is 0, but was -0.3"
    ]


def test_the_nearest_matrix_is_that_of_highams_example():
    found = copula.nearest(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]), 1e-8)
    np.testing.assert_allclose(found[0], [1, 0.7607, 0.1573], atol=1e-4)


def test_impossible_correlations_are_refused_with_the_nearest_that_work():
    with pytest.raises(sd.DefinitionError, match="not positive definite") as caught:
        defined({("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9})
    nearest = caught.value.nearest
    assert str(nearest) in str(caught.value)
    assert list(nearest.values()) == pytest.approx([0.5, -0.5, 0.5], abs=0.003)
    assert len(defined(nearest).correlated) == 3


@pytest.mark.parametrize(
    ("correlation", "cause"),
    [
        (np.eye(3), "labelled with the inputs' names"),
        ({"a": 0.5}, "It has the key 'a'"),
        ({("a", "z"): 0.5}, "'z', which is not an input"),
        ({("a", "k"): 0.5}, r"'k' \(choice.*sd\.Joint"),
        ({("a", "g"): 0.5}, r"'g' \(constant"),
        ({("a", "b"): 1}, "above -1 and below 1"),
        ({("a", "b"): np.nan}, "not nan"),
        ({("a", "b"): "high"}, "not 'high'"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "both 0.5 and 0.4"),
        (MATRIX * 0.5, "covariance matrix"),
    ],
)
def test_a_bad_correlation_is_refused(correlation, cause):
    with pytest.raises(sd.DefinitionError, match=cause):
        defined(correlation)
