"""Indices under a Gaussian copula, and Shapley effects, against closed forms."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import sobol_dask as sd
from tests.analysis.test_plain_runs import columns, holds
from tests.reference import DEPENDENT, REFERENCES
from tests.support import runs_of, uniforms


@pytest.mark.slow
@pytest.mark.parametrize("name", DEPENDENT)
def test_closed_forms_from_512_runs(name):
    model, inputs, correlation, truth = DEPENDENT[name]
    result = sd.analyze(runs_of(model, inputs, 512, correlation=correlation), shapley=True)
    for measure, values in truth.items():
        np.testing.assert_allclose(result.generalized[measure][0], values, atol=0.01)
        holds(result.generalized, measure, values, 0.04)
    assert result.generalized.shapley.sum() == pytest.approx(1)
    assert result.attrs["dependence"] == "Gaussian copula"


def test_an_ignored_input_has_a_first_order_and_a_shapley_effect_but_no_total():
    inputs = {"a": stats.norm(), "b": stats.norm(), "c": stats.uniform()}
    outputs = runs_of(lambda a, b, c: columns(a, c), inputs, 128, correlation={("a", "b"): 0.8})
    result = sd.analyze(outputs, shapley=True)
    indices = result.per_coordinate["y"]
    holds(indices, "first_order", [[1, 0], [0.64, 0], [0, 1]], 0.04)
    holds(indices, "total_order", [[0.36, 0], [0, 0], [0, 1]], 0.04)
    holds(indices, "shapley", [[0.68, 0], [0.32, 0], [0, 1]], 0.04)
    effect = result.main_effects["y"]["mean"].sel(input="b", dim_0=0)
    np.testing.assert_allclose(effect, 0.8 * effect.input_value, atol=0.05)
    for call in (lambda: result.split("a"), lambda: sd.analyze(outputs, estimator="janon")):
        with pytest.raises(sd.AnalysisError, match=r"depend on each other|independent inputs only"):
            call()


def test_zero_correlation_gives_the_independent_result():
    def model(x1, x2):
        return np.exp(x1 * x2)

    inputs = uniforms("x1", "x2")
    none, zero, tiny = (
        sd.analyze(runs_of(model, inputs, 128, paired=0, correlation=given)).generalized
        for given in (None, {("x1", "x2"): 0.0}, {("x1", "x2"): 1e-9})
    )
    xr.testing.assert_identical(zero, none)
    np.testing.assert_allclose(tiny.total_order, none.total_order, atol=0.003)


@pytest.mark.parametrize("paired", [0, 128])
def test_shapley_effects_of_independent_inputs(paired):
    known = REFERENCES["ishigami"]
    outputs = runs_of(known.model, known.inputs, 128, paired=paired, subsets=[("x1", "x2")])
    truth = np.add(known.first_order, known.total_order) / 2
    result = sd.analyze(outputs, shapley=True)
    holds(result.generalized, "shapley", [*truth, np.nan], 0.03)
    assert result.generalized.shapley.sum() == pytest.approx(1)
    assert "Shapley" in str(result)
    with pytest.raises(sd.DefinitionError, match="come from the surrogate"):
        sd.analyze(outputs, shapley=True, estimator="janon")


@pytest.mark.slow
def test_shapley_effects_of_many_dependent_inputs_come_from_sampled_orders():
    # Pairs are independent of each other, and within one the effects are those of two inputs.
    slopes, inputs = np.arange(1, 9), {f"x{i}": stats.norm() for i in range(8)}
    correlation = {(f"x{i}", f"x{i + 1}"): 0.6 for i in range(0, 8, 2)}
    outputs = runs_of(
        lambda **x: columns(*x.values()) @ slopes, inputs, 256, correlation=correlation
    )
    partner = slopes.reshape(4, 2)[:, ::-1].ravel()
    truth = ((slopes + 0.6 * partner) ** 2 + 0.64 * slopes**2) / 2
    holds(sd.analyze(outputs, shapley=True).generalized, "shapley", truth / truth.sum(), 0.04)
