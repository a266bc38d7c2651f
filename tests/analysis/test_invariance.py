"""What must not change a result."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group

import sobol_dask as sd
from sobol_dask.engine import tiles
from sobol_dask.methods.pick_freeze import reduction, sums
from tests.support import outputs_of, uniforms

N = 256
estimators = st.sampled_from(["auto", "janon", "saltelli"])
examples = settings(max_examples=15, deadline=None, derandomize=True)


@cache
def outputs():
    def field(a, b, c):
        x, y = np.arange(1, 4)[:, None], np.arange(1, 5)
        return np.sin(a[:, None, None] * x + b[:, None, None] * y) + (a * c)[:, None, None] * x

    return outputs_of(field, uniforms(*"abc"), N, second_order=True, subsets=[("a", "c")])


@cache
def baseline(estimator):
    return sd.analyze(outputs(), estimator=estimator)


def assert_same(found, expected, *, tolerance=1e-9, per_coordinate=True, ignoring=()):
    pairs = [(found.generalized, expected.generalized), (found.covariance, expected.covariance)]
    if per_coordinate:
        pairs.append((found.per_coordinate["y"], expected.per_coordinate["y"]))
    for pair in pairs:
        one, other = (x.drop_vars(ignoring, errors="ignore") for x in pair)
        xr.testing.assert_allclose(one, other, rtol=0, atol=tolerance, check_dim_order=False)


@pytest.mark.slow
@examples
@given(
    estimators,
    st.fixed_dictionaries(
        {
            "arm": st.integers(3, 9),
            "sample": st.integers(20, N),
            "dim_0": st.integers(1, 3),
            "dim_1": st.integers(2, 4),
        }
    ),
    st.permutations(["arm", "sample", "dim_0", "dim_1"]),
    st.sampled_from([1, 2000]),
    st.sampled_from([2**24, 0]),
)
def test_chunks_and_the_order_of_dimensions(estimator, chunks, order, tile_values, pilot_values):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reduction, "CENTRE_VALUES", pilot_values)
        expected = sd.analyze(outputs(), estimator=estimator)
        patch.setattr(tiles, "TILE_VALUES", tile_values)
        found = sd.analyze(outputs().transpose(*order).chunk(chunks), estimator=estimator)
    assert_same(found, expected)


@examples
@given(estimators, st.integers(200, 2000), st.integers(1, 12), st.integers(2, 12))
def test_the_shapes_of_blocks_and_columns(estimator, values, width, widest):
    expected = baseline(estimator)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sums, "BLOCK_VALUES", values)
        patch.setattr(sums, "BLOCK_WIDTH", width)
        patch.setattr(tiles, "WIDEST", widest)
        assert_same(sd.analyze(outputs(), estimator=estimator), expected)


@examples
@given(estimators, st.integers(0, 2**32 - 1))
def test_an_isometry_of_the_output(estimator, seed):
    y = outputs().y
    rotated = y.values.reshape(-1, 12) @ ortho_group.rvs(12, random_state=seed)
    found = sd.analyze(y.copy(data=rotated.reshape(y.shape)), estimator=estimator)
    assert_same(found, baseline(estimator), per_coordinate=False)


@examples
@given(estimators, st.floats(-60, 60), st.sampled_from([-1, 1]))
def test_a_change_of_units(estimator, exponent, sign):
    found = sd.analyze(outputs() * sign * 10**exponent, estimator=estimator)
    assert_same(found, baseline(estimator), ignoring=["mean", "variance"])


@examples
@given(estimators, st.lists(st.floats(-1e6, 1e6), min_size=4, max_size=4))
def test_a_shift_of_each_coordinate(estimator, shift):
    found = sd.analyze(outputs() + xr.DataArray(shift, dims="dim_1"), estimator=estimator)
    assert_same(found, baseline(estimator), tolerance=1e-7, ignoring=["mean"])


@pytest.mark.parametrize("estimator", ["auto", "saltelli"])
def test_the_order_of_samples_and_of_arms(estimator):
    arms = ["BA:c", "AB:a", "B", "BA:a", "AB:b", "AB:c", "A", "AB:a+c", "BA:b"]
    shuffled = outputs().sel(arm=arms, sample=np.random.default_rng(0).permutation(N))
    assert_same(sd.analyze(shuffled, estimator=estimator), baseline(estimator))


def test_the_covariance_is_that_of_the_intervals():
    result = baseline("auto")
    for order in ("first_order", "total_order"):
        variance = np.diag(result.covariance.sel(output="y", order=order, other_order=order))
        half_width = (result.generalized[f"{order}_high"] - result.generalized[order])[0]
        np.testing.assert_allclose(half_width, 1.959963984540054 * np.sqrt(variance))
