"""Outputs that have gone wrong in other tools. L is x1 + 2·x2, whose indices are (0.2, 0.8)."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import sobol_dask as sd
from tests.support import outputs_of, uniforms

each_estimator = pytest.mark.parametrize("estimator", ["auto", "janon", "saltelli"])


def of(*coordinates, n=1024):
    """The outputs of a model that has these functions of (x1, x2) as its coordinates."""

    def model(x1, x2):
        return np.stack([coordinate(x1, x2) for coordinate in coordinates], axis=-1)

    return outputs_of(model, uniforms("x1", "x2"), n)


def first(x1, x2):
    return x1


def second(x1, x2):
    return 2 * x2


def linear(x1, x2):
    return x1 + 2 * x2


def rounded(value, dtype=np.float64):
    """A constant, reached by arithmetic that leaves rounding noise."""
    return lambda x1, x2: value * (np.sin(x1.astype(dtype)) ** 2 + np.cos(x1.astype(dtype)) ** 2)


def assert_indices(indices, expected):
    for order in ("first_order", "total_order"):
        np.testing.assert_allclose(indices[order].squeeze(), expected, atol=0.01)


@each_estimator
def test_each_coordinate_has_its_own_input(estimator):
    result = sd.analyze(of(first, second), estimator=estimator)
    assert_indices(result.per_coordinate["y"], np.eye(2))
    assert_indices(result.generalized, [0.2, 0.8])
    assert result.per_coordinate["y"].total_order[1, 0] == 0


@each_estimator
def test_a_large_coordinate_dominates_until_it_is_left_out(estimator):
    outputs = of(first, second, lambda x1, x2: 10 * x1)
    assert_indices(sd.analyze(outputs, estimator=estimator).generalized, [101 / 105, 4 / 105])
    selected = outputs.isel(dim_0=[0, 1])
    assert_indices(sd.analyze(selected, estimator=estimator).generalized, [0.2, 0.8])


@each_estimator
@pytest.mark.parametrize("constant", [lambda x1, x2: 0 * x1, rounded(192.53), rounded(1e17)])
def test_a_constant_coordinate_is_flagged_and_does_not_count(estimator, constant):
    result = sd.analyze(of(constant, first, second).chunk(dim_0=2), estimator=estimator)
    indices = result.per_coordinate["y"]
    assert indices.constant.values.tolist() == [True, False, False]
    at_start = indices.drop_vars(["mean", "variance", "constant"]).isel(dim_0=0)
    assert at_start.to_dataarray().isnull().all()
    assert_indices(result.generalized, [0.2, 0.8])


@each_estimator
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_index_is_made_from_rounding_noise(estimator, dtype):
    outputs = of(rounded(192.53, dtype))
    assert outputs.y.dtype == dtype
    assert len(np.unique(outputs.y)) > 1
    with pytest.warns(sd.SobolDaskWarning, match="'y' is constant"):
        result = sd.analyze(outputs, estimator=estimator)
    assert result.per_coordinate["y"].constant.all()
    assert result.per_coordinate["y"]["mean"].item() == pytest.approx(192.53)
    assert result.generalized.drop_vars("variance").to_dataarray().isnull().all()


@each_estimator
@pytest.mark.parametrize(
    "disguise",
    [
        lambda y: 1e8 + y,
        lambda y: 1e-12 * y,
        lambda y: y.astype(np.float32),
        lambda y: (1e4 + y).astype(np.float32),
        lambda y: (1e30 * y).astype(np.float32),
        lambda y: (80 * y).astype(np.uint8),
        lambda y: (1e15 * y).astype(np.int64),
    ],
)
def test_offsets_scales_and_types(estimator, disguise):
    result = sd.analyze(disguise(of(linear, linear)), estimator=estimator)
    assert_indices(result.generalized, [0.2, 0.8])
    assert_indices(result.per_coordinate["y"].isel(dim_0=1), [0.2, 0.8])


@each_estimator
@pytest.mark.parametrize("interval", ["asymptotic", "bootstrap"])
def test_the_smallest_study_has_one_input_and_two_samples(estimator, interval):
    outputs = outputs_of(lambda x: np.stack([x, x**2], axis=-1), uniforms("x"), 2)
    with pytest.warns(sd.SobolDaskWarning, match="only 2 samples"):
        result = sd.analyze(outputs, estimator=estimator, interval=interval)
    assert result.generalized.sizes == {"output": 1, "input": 1}
    assert np.isfinite(result.generalized.to_dataarray()).all()


def test_true_or_false_is_an_output():
    assert_indices(sd.analyze(of(first) > 0.5).generalized, [1, 0])


@each_estimator
def test_an_interval_that_cannot_be_computed_is_missing_not_narrow(estimator):
    result = sd.analyze(of(linear, linear) * [1e-100, 1], estimator=estimator)
    assert_indices(result.per_coordinate["y"].isel(dim_0=0), [0.2, 0.8])
    assert result.per_coordinate["y"].first_order_low.isel(dim_0=0).isnull().all()
    assert (result.generalized.first_order_low < result.generalized.first_order - 1e-3).all()


def test_outputs_too_large_to_square_are_refused():
    with pytest.raises(sd.AnalysisError, match="too large"):
        sd.analyze(1e30 * of(linear), weights=[1e300])


@each_estimator
@pytest.mark.filterwarnings("ignore:.*intervals:sobol_dask.SobolDaskWarning")
def test_an_estimate_below_zero_is_shown_and_explained(estimator):
    inputs = dict.fromkeys(["x1", "x2"], stats.uniform(-1, 2))
    studies = (
        outputs_of(lambda x1, x2: x1 * x2, inputs, 64, seed=seed, sampler="random")
        for seed in range(12)
    )
    results = [sd.analyze(outputs, estimator=estimator) for outputs in studies]
    found = xr.concat([result.generalized for result in results], "seed")
    np.testing.assert_allclose(found.first_order.mean("seed"), 0, atol=0.15)
    np.testing.assert_allclose(found.total_order.mean("seed"), 1, atol=0.15)
    lowest = min(results, key=lambda result: result.generalized.first_order.min().item())
    assert lowest.generalized.first_order.min() < 0
    assert "noise" in repr(lowest)


def test_labels_and_units_are_kept_and_nothing_is_squeezed():
    y = of(first, second, linear, first).y.rename(dim_0="time")
    y = y.assign_coords(time=pd.date_range("2020-01-01", periods=4), depth=("time", [1, 2, 3, 4]))
    y.depth.attrs["units"] = "m"
    cells = y.expand_dims(x=[0.5]).stack(cell=("x", "time"))
    outputs = xr.Dataset(
        {"level": y.assign_attrs(units="K").expand_dims("z"), "peak": y.max("time")}
    )
    result = sd.analyze(outputs)
    level = result.per_coordinate["level"]
    assert level.first_order.dims == ("input", "z", "time")
    assert level.attrs["units"] == level["mean"].attrs["units"] == "K"
    xr.testing.assert_identical(level.depth, y.depth)
    assert result.per_coordinate["peak"].first_order.dims == ("input",)
    assert result.generalized.output.values.tolist() == ["level", "peak"]
    assert sd.analyze(cells).per_coordinate["y"].unstack("cell").sizes["time"] == 4


def test_a_scalar_output_has_the_same_intervals_both_ways():
    result = sd.analyze(of(linear).isel(dim_0=0), interval="bootstrap")
    np.testing.assert_array_equal(
        result.per_coordinate["y"].total_order_low, result.generalized.total_order_low[0]
    )


@pytest.mark.parametrize("estimator", ["auto", "janon"])
@pytest.mark.parametrize("scale", [1e-300, 1e-200, 1e-100, 1e100, 1e200])
def test_an_output_in_extreme_units_keeps_its_indices(scale, estimator):
    line = outputs_of(lambda a, b: np.stack([a + 2 * b, 0 * a], -1), uniforms("a", "b"), 256)
    usual, extreme = (sd.analyze(line * s, estimator=estimator) for s in (1, scale))
    np.testing.assert_allclose(extreme.generalized.total_order, [[0.2, 0.8]], atol=0.01)
    for name in ("first_order", "total_order_high"):
        np.testing.assert_allclose(extreme.generalized[name], usual.generalized[name])
        np.testing.assert_allclose(*(r.per_coordinate["y"][name] for r in (usual, extreme)))
    np.testing.assert_allclose(extreme.per_coordinate["y"]["mean"], [1.5 * scale, 0], rtol=0.01)
    coefficients = sd.project(line * scale, "pca", m=1)
    assert sd.analyze(coefficients).generalized.total_order[0, 1] == pytest.approx(0.8, abs=0.01)
