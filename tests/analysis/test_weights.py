"""The index S(M; f), and one index over several outputs."""

import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from tests.support import need, outputs_of, uniforms

each_estimator = pytest.mark.parametrize("estimator", ["auto", "janon", "saltelli"])
TIMES = np.array([0.0, 0.1, 0.2, 1.0])


@pytest.fixture(scope="module")
def series():
    def model(x1, x2):
        return np.stack([x1, x1 + x2, 3 * x1 * x2, 2 * x2], axis=-1)

    outputs = outputs_of(model, uniforms("x1", "x2"), 512)
    return outputs.rename(dim_0="time").assign_coords(time=np.arange(4.0))


def generalized(outputs, **options):
    return sd.analyze(outputs, **options).generalized


def assert_same(one, other):
    xr.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-12)


@each_estimator
def test_diagonal_weights_are_a_scaling_by_their_root(series, estimator):
    weights = xr.DataArray([1.0, 0.0, 0.5, 4.0], {"time": series.time})
    expected = generalized(series * np.sqrt(weights), estimator=estimator)
    for spelling in (weights, weights[::-1], weights.values, weights.chunk(1), {"y": weights}):
        found = generalized(series.chunk(time=3), weights=spelling, estimator=estimator)
        assert_same(found, expected)


def test_weights_leave_per_coordinate_indices_alone(series):
    for weights in ([0, 1, 0, 2], np.eye(4) + 1, "unit_variance"):
        found = sd.analyze(series, weights=weights).per_coordinate["y"]
        assert_same(found, sd.analyze(series).per_coordinate["y"])


def test_weights_follow_a_selection_and_spread_over_other_dimensions(series):
    field = (series * xr.DataArray([1, 2, 3], dims="x")).transpose(..., "x", "time")
    weights = xr.DataArray([1.0, 2.0, 3.0, 4.0], {"time": series.time})
    part = field.sel(time=[3, 1]).chunk(x=2, time=1)
    assert_same(generalized(part, weights=weights), generalized(part * np.sqrt(weights)))


def test_a_mask_may_hide_coordinates_that_are_nan(series):
    sea = series.time != 2
    result = sd.analyze(series.where(sea), weights=sea)
    assert_same(result.generalized, generalized(series.isel(time=[0, 1, 3]), weights="uniform"))
    assert result.per_coordinate["y"].first_order.isnull().all("input").equals(~sea)
    assert result.attrs["weights"] == "mask"
    assert_same(sd.analyze(series.where(sea)).generalized, result.generalized)


def test_an_uneven_grid_gives_a_warning_that_names_the_mend(series):
    uneven = series.assign_coords(time=TIMES)
    with pytest.warns(sd.SobolDaskWarning, match='weights="trapezoid"'):
        result = sd.analyze(uneven)
    assert "unevenly" in result.attrs["notes"][0]
    assert_same(generalized(uneven, weights="uniform"), result.generalized)


@pytest.mark.parametrize(
    "axis",
    [lambda t: t, lambda t: -t, lambda t: np.datetime64("2020") + (t * 1e9).astype("m8[ns]")],
)
def test_trapezoid_weights_give_the_index_of_the_function(axis):
    t = np.linspace(0, 1, 60) ** 3
    y = outputs_of(lambda a, b: np.outer(a, 1 - t) + np.outer(b, 2 * t), uniforms("a", "b"), 1024)
    y = y.assign_coords(dim_0=axis(t)).assign(peak=y.y.max("dim_0"))
    result = sd.analyze(y, weights="trapezoid")
    found = result.generalized.sel(output="y")
    np.testing.assert_allclose(found.first_order, [0.2, 0.8], atol=0.005)
    assert found["variance"] == pytest.approx(5 / 36, rel=0.01)
    assert result.attrs["weights"] == "y: trapezoid; peak: uniform"


def test_trapezoid_weights_take_dates_in_any_time_zone_or_calendar(series):
    need("cftime")
    expected = generalized(
        series.assign_coords(time=np.array([0, 1, 2, 9]) * 86400), weights="trapezoid"
    )
    for options in ({"tz": "UTC"}, {"calendar": "noleap", "use_cftime": True}):
        days = xr.date_range("2021-01-01", periods=10, **options)[[0, 1, 2, 9]]
        assert_same(generalized(series.assign_coords(time=days), weights="trapezoid"), expected)


def test_trapezoid_weights_multiply_over_dimensions(series):
    field = series.assign_coords(time=TIMES) * xr.DataArray([1, 2, 5], {"x": [0, 1, 3]})
    found = sd.analyze(field, weights="trapezoid")
    integral = found.per_coordinate["y"]["variance"].integrate(["time", "x"])
    assert found.generalized["variance"].item() == pytest.approx(integral.item())


@each_estimator
def test_unit_variance_gives_the_mean_index_of_the_coordinates_that_vary(series, estimator):
    scaled = series * xr.DataArray([1e-9, 1, 0, 1e6], dims="time")
    result = sd.analyze(scaled.chunk(time=3), weights="unit_variance", estimator=estimator)
    for order in ("first_order", "total_order"):
        expected = result.per_coordinate["y"][order].mean("time")
        np.testing.assert_allclose(result.generalized[order][0], expected)
    np.testing.assert_allclose(result.generalized.first_order[0], 0.5, atol=0.02)
    assert result.generalized["variance"].item() == pytest.approx(3)


@each_estimator
def test_a_full_matrix_is_a_linear_map_of_the_output(series, estimator):
    mapping = np.random.default_rng(0).normal(size=(4, 2))
    mapped = xr.dot(series.y, xr.DataArray(mapping, dims=("time", "z")), dim="time")
    expected = generalized(mapped.rename("y"), estimator=estimator)
    twist = np.triu(np.ones((4, 4)), 1)
    matrix = mapping @ mapping.T
    labelled = xr.DataArray(matrix, {"time": series.time}, ("time", "time_2"))
    for spelling in (matrix, matrix + twist - twist.T, labelled, labelled[::-1, ::-1].T):
        found = generalized(series.chunk(time=2), weights=spelling, estimator=estimator)
        assert_same(found, expected)


def test_a_matrix_keeps_coordinates_in_small_units(series):
    scales = xr.DataArray([1e-10, 1, 1, 1e10], dims="time")
    assert_same(generalized(series * scales, weights=np.diag(scales**-2.0)), generalized(series))


def test_a_matrix_that_cancels_all_variation_gives_no_index(series):
    repeated = series.isel(time=[1, 1]).drop_vars("time") * xr.DataArray([1, 3], dims="time")
    with pytest.warns(sd.SobolDaskWarning, match="constant"):
        assert generalized(repeated, weights=np.outer([3, -1], [3, -1])).first_order.isnull().all()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("trapezium", "not known"),
        ([1, 1, 1], "have shape"),
        ([1, -1, 1, 1], "0 or more"),
        ([0, 0, 0, 0], "not all 0"),
        ([1, np.nan, 1, 1], "NaN"),
        (["a", "b", "c", "d"], "not numbers"),
        (np.diag([1, 1, 1, -1]), "positive semi-definite"),
        (np.ones((4, 4)) - np.eye(4), "positive semi-definite"),
        (xr.DataArray([1, 1], dims="depth"), "have dimensions"),
        (xr.DataArray([1, 1], dims="time"), "do not match"),
        (xr.DataArray(np.ones(4), {"time": [0, 1, 2, 3.5]}), "do not match"),
        ({"z": "trapezoid"}, "weights for 'z'"),
    ],
)
def test_bad_weights_are_refused(series, weights, message):
    with pytest.raises(sd.AnalysisError, match=message):
        sd.analyze(series, weights=weights)


def test_trapezoid_weights_need_points_in_order(series):
    with pytest.raises(sd.AnalysisError, match="assign_coords"):
        sd.analyze(series.drop_vars("time"), weights="trapezoid")
    with pytest.raises(sd.AnalysisError, match="sortby"):
        sd.analyze(series.isel(time=[1, 0, 2]), weights="trapezoid")


@pytest.fixture(scope="module")
def two_units(series):
    return xr.Dataset({"kelvin": series.y, "pascal": 1e5 * series.y.isel(time=3, drop=True)})


def test_a_joint_index_gives_each_output_the_same_say(two_units):
    with pytest.warns(sd.SobolDaskWarning, match="'fixed' is constant"):
        result = sd.analyze(two_units.assign(fixed=0 * two_units.pascal), joint=True)
    found = result.generalized.total_order
    np.testing.assert_allclose(found.sel(output="joint"), found[:2].mean("output"))
    assert result.attrs["joint"] == "each output scaled to a total variance of 1"
    assert "joint" not in result.per_coordinate


@pytest.mark.parametrize("interval", ["asymptotic", "bootstrap"])
def test_a_joint_index_with_scales_is_that_of_the_outputs_side_by_side(two_units, interval):
    options = {"estimator": "saltelli", "interval": interval}
    result = sd.analyze(two_units, joint={"kelvin": 2, "pascal": 3e4}, **options)
    parts = [two_units.kelvin / 2, two_units.pascal.expand_dims(time=[4.0]) / 3e4]
    expected = generalized(xr.concat(parts, "time").rename("joint"), **options)
    assert_same(result.generalized.sel(output=["joint"]), expected)
    assert result.attrs["joint"] == "kelvin divided by 2, pascal divided by 30000"


def test_trapezoid_weights_read_dates_as_text_and_refuse_other_text():
    outputs = outputs_of(lambda a, b: np.stack([a, a, b, b], -1), uniforms("a", "b"), 512)
    days = ["2024-01-01", "2024-01-02", "2024-01-03", "2024-04-10"]
    result = sd.analyze(outputs.assign_coords(dim_0=days), weights="trapezoid")
    np.testing.assert_allclose(result.generalized.total_order, [[0.015, 0.985]], atol=0.003)
    with pytest.raises(sd.AnalysisError, match="numbers or dates"):
        sd.analyze(outputs.assign_coords(dim_0=list("wxyz")), weights="trapezoid")
