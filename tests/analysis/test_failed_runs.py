"""A failed, missing or non-finite run never becomes a number."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.design import FAILED, PENDING
from tests.support import outputs_of, uniforms


@pytest.fixture
def outputs():
    def model(x1, x2, x3):
        return np.stack([x1 + 2 * x2, x1 * x3, x2], axis=-1)

    return outputs_of(model, uniforms("x1", "x2", "x3"), 512)


def mark(outputs, status, *runs):
    """Leave these runs as a store shows them."""
    outputs["status"].values[runs] = status
    outputs.y.values[runs] = np.nan


def assert_same(one, other):
    xr.testing.assert_allclose(one.generalized, other.generalized)
    xr.testing.assert_allclose(one.per_coordinate["y"], other.per_coordinate["y"])


def test_a_failed_run_is_named_even_after_a_sum_has_hidden_its_nan(outputs):
    mark(outputs, FAILED, 3, 12)
    summed = outputs.sum("dim_0")
    assert summed.y.notnull().all()
    with pytest.raises(sd.AnalysisError, match=r"s12a3 \(sample 12 of arm AB:x2\).*on_failed"):
        sd.analyze(summed)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("arm", [0, 4])
def test_a_value_that_is_not_finite_fails_its_run(outputs, value, lazy, arm):
    expected = sd.analyze(outputs.drop_sel(sample=300))
    outputs.y.values[arm, 300, 2] = value
    spoilt = outputs.chunk(sample=100, dim_0=2) if lazy else outputs.drop_vars("status")
    with pytest.raises(sd.AnalysisError, match=f"1 of 2560 runs gave NaN or infinity: s300a{arm} "):
        sd.analyze(spoilt)
    with pytest.warns(sd.SobolDaskWarning, match="Dropped 1 of 512 samples") as caught:
        result = sd.analyze(spoilt, on_failed="drop")
    assert [str(warning.message) for warning in caught] == result.attrs["notes"]
    assert (result.attrs["n"], result.attrs["n_dropped"], result.attrs["runs"]) == (511, 1, 2555)
    assert_same(result, expected)


def test_a_sample_is_dropped_from_every_output_whatever_failed_it(outputs):
    expected = sd.analyze(outputs.drop_sel(sample=[5, 9]))
    mark(outputs, FAILED, 1, 5)
    outputs["other"] = outputs.y.sum("dim_0")
    outputs["other"].values[2, 9] = np.inf
    with pytest.warns(sd.SobolDaskWarning, match="Dropped 2 .* s5a1 .* s9a2 "):
        result = sd.analyze(outputs, on_failed="drop")
    xr.testing.assert_allclose(result.generalized.sel(output=["y"]), expected.generalized)


@pytest.mark.parametrize("in_status", [True, False])
def test_failures_that_depend_on_inputs_bias_the_indices_and_say_so(in_status):
    inputs = uniforms("x1", "x2", "x3")
    outputs = outputs_of(lambda x1, x2, x3: np.where(x1 > x2, np.nan, x1 + x2), inputs, 2048)
    if in_status:
        mark(outputs, FAILED, *np.nonzero(outputs.y.isnull().values))
    with pytest.warns(sd.SobolDaskWarning) as caught:
        result = sd.analyze(outputs, on_failed="drop")
    assert "depends on 'x1', 'x2', so" in str(caught[1].message)
    assert (result.generalized.total_order < 0.4).all()


def test_random_failures_are_dropped_without_blame(outputs):
    mark(outputs, FAILED, *np.nonzero(np.random.default_rng(0).random((5, 512)) < 0.05))
    with pytest.warns(sd.SobolDaskWarning, match=r"Dropped \d+ of 512 .* more\.$") as caught:
        sd.analyze(outputs, on_failed="drop")
    assert len(caught) == 1


def test_an_unfinished_study_is_analysed_only_on_request_and_without_its_fast_runs(outputs):
    expected = sd.analyze(outputs.isel(sample=slice(256)))
    slow = (outputs.y.isel(dim_0=2) > 0.5) & (outputs["sample"] > 256)
    mark(outputs, PENDING, *np.nonzero(slow.values))
    mark(outputs, PENDING, 2, 256)
    mark(outputs, FAILED, 0, 400)
    for on_failed in ("raise", "drop"):
        with pytest.raises(sd.AnalysisError, match=r"not been made: s256a2 .*partial=True"):
            sd.analyze(outputs, on_failed=on_failed)
    result = sd.analyze(outputs.chunk(sample=100), partial=True)
    assert (result.attrs["n"], result.attrs["n_unfinished"]) == (256, 256)
    assert_same(result, expected)


def test_a_masked_value_in_a_lazy_array_fails_its_run(outputs):
    lazy = outputs.y.chunk(sample=100)
    masked = lazy.copy(data=da.ma.masked_equal(lazy.data, outputs.y.values[0, 7, 0]))
    with pytest.raises(sd.AnalysisError, match="NaN or infinity: s7a0 "):
        sd.analyze(masked)


def test_a_thinned_sobol_sequence_is_biased_and_says_so(outputs):
    with pytest.warns(sd.SobolDaskWarning, match="256 of 511 consecutive points"):
        thinned = sd.analyze(outputs.isel(sample=slice(None, None, 2)))
    assert abs(thinned.generalized - sd.analyze(outputs).generalized).total_order.max() > 0.05


def test_too_little_left_is_refused(outputs):
    mark(outputs, FAILED, 0, slice(1, None))
    with pytest.raises(sd.AnalysisError, match="Only 1 of 512 samples"):
        sd.analyze(outputs, on_failed="drop")
