import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.outputs import as_fields
from sobol_dask.models.schema import Schema, given_coordinates


def schema_of(*outputs, interpolate=False, **coords):
    return Schema.agreed(list(map(as_fields, outputs)), given_coordinates(coords), interpolate)


def series(time, values=None):
    time = np.asarray(time, dtype=float)
    return pd.Series(3 * time if values is None else values, pd.Index(time, name="time"))


@pytest.mark.parametrize(
    ("output", "coords", "expected"),
    [
        (3, {}, {"y": ()}),
        ([1.0, 2.0], {}, {"y": ("dim_0",)}),
        (np.ones((3, 2)), {"x": [0, 1], "t": [0, 1, 2]}, {"y": ("t", "x")}),
        (np.ones((2, 2)), {"x": [0, 1], "z": [0, 1]}, {"y": ("x", "z")}),
        (series([0, 1]).rename("v"), {}, {"v": ("time",)}),
        ({"t": [5, 6], "v": [1, 2], "w": 3}, {"t": [5, 6]}, {"v": ("t",), "w": ()}),
        (np.ones((2, 3)), {"x": [0, 1], "y": [0, 1, 2]}, {"value": ("x", "y")}),
        (xr.DataArray(np.ones((2, 3)), dims=("x", "y")), {}, {"value": ("x", "y")}),
        (np.ones(3), {"x": ("node", [0, 1, 1]), "y": ("node", [0, 0, 1])}, {"value": ("node",)}),
        (np.ones((2, 3)), {"lon": (("j", "i"), np.ones((2, 3)), {})}, {"y": ("j", "i")}),
        (np.ones(2), {"gas": ("H2", "O2")}, {"y": ("gas",)}),
        ([series([0, 1, 2])] * 2, {}, {"y": ("dim_0", "time")}),
        ([series([0, 1, 2])] * 2, {"gas": ["a", "b"]}, {"y": ("gas", "time")}),
        ([series([0, 1, 2])] * 2, {"gas": ["a", "b"], "t": [0, 1, 2]}, {"y": ("gas", "t")}),
        (pd.Series([1.0, 2.0]), {"t": [5, 6]}, {"y": ("t",)}),
        (
            pd.DataFrame({"u": series([0, 1]), "v": series([0, 1])}),
            {},
            {"u": ("time",), "v": ("time",)},
        ),
        (xr.Dataset({"u": ("x", [1.0]), "v": 2.0}), {}, {"u": ("x",), "v": ()}),
        (
            {"a": [1, 2], "b": [1, 2, 3], "c": {"d": 1}},
            {"t": [0, 1]},
            {"a": ("t",), "b": ("b_dim_0",), "c.d": ()},
        ),
    ],
)
def test_outputs_and_their_dimensions_are_named(output, coords, expected):
    assert {k: v.dims for k, v in schema_of(output, **coords).outputs.items()} == expected


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        (None, "is None"),
        ("text", "not numbers"),
        ([[1], [1, 2]], "not an array of numbers"),
        (1j, "complex"),
        ([], "empty"),
        ({}, "no output"),
        (np.ma.masked_array([1.0, 2.0], [0, 1]), "NaN or infinite"),
        ([1.0, np.inf], "NaN or infinite"),
        ([1.0, 2.0, 3.0], r"shape \(3,\), but the study has \(2,\)"),
        (1.0, r"shape \(\), but the study has \(2,\)"),
        ({"z": [1.0, 2.0]}, r"outputs \['z'\]"),
        (series([0, 2]), "on another 'time'"),
        (xr.DataArray([1.0, 2.0], dims="x"), "dimensions"),
    ],
)
def test_a_bad_output_fails_its_run(output, cause):
    with pytest.raises(RunFailure, match=cause):
        schema_of(series([0, 1])).conform(as_fields(output), interpolate=False)


@pytest.mark.parametrize(
    ("output", "coords", "cause"),
    [
        ([1.0, 2.0], {"time": [0, 1, 2]}, r"shape \(3,\).*shape \(2,\)"),
        ([1.0, 2.0], {"x": [0, 1], "z": [0, 1]}, "unclear"),
        ({"status": 1.0}, {}, "'status' is reserved"),
        (xr.DataArray([1.0], dims="input"), {}, "'input' is reserved"),
        ({"time": 1.0, "v": [1, 2]}, {"time": [0, 1]}, "both an output and a dimension"),
        ({"u": series([0, 1]), "v": series([0, 2])}, {}, "another 'time'"),
    ],
)
def test_an_output_that_cannot_be_labelled_is_refused(output, coords, cause):
    with pytest.raises(sd.ModelError, match=cause):
        schema_of(output, **coords)


def test_one_odd_pilot_run_is_outvoted():
    assert schema_of([1.0], [1.0, 2.0], [3.0, 4.0]).outputs["y"].shape == (2,)


def test_an_integer_pilot_does_not_round_later_runs():
    assert schema_of(0).conform(as_fields(0.5), False)["y"] == 0.5


def test_a_float32_study_does_not_round_float64_runs():
    schema = schema_of(np.float32(1))
    assert schema.conform(as_fields(0.0), False)["y"].dtype == np.float32
    with pytest.raises(RunFailure, match="would round"):
        schema.conform(as_fields(1e8 + 0.1), False)


def test_values_follow_their_labels():
    field = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"gas": ["H2", "O2"], "x": [0, 1]})
    shuffled = field.T.isel(gas=[1, 0])
    np.testing.assert_array_equal(schema_of(field).conform(as_fields(shuffled), False)["y"], field)


def test_other_units_fail_the_run():
    metres, feet = (xr.DataArray(1.0, attrs={"units": units}) for units in ("m", "ft"))
    with pytest.raises(RunFailure, match="'ft'"):
        schema_of(metres).conform(as_fields(feet), False)


@pytest.mark.parametrize("seed", range(10))
def test_interpolation_is_numpys(seed):
    rng = np.random.default_rng(seed)
    own, grid = np.r_[0, np.sort(rng.random(rng.integers(1, 30))), 1], np.linspace(0, 1, 11)
    run = series(own, rng.normal(size=len(own))).iloc[:: rng.choice([1, -1])]
    values = schema_of(run, time=grid, interpolate=True).conform(as_fields(run), True)["y"]
    np.testing.assert_allclose(values, np.interp(grid, own, run.sort_index()), atol=1e-12)


@pytest.mark.parametrize(("own", "cause"), [([0, 0.5], "does not cover"), ([0, 2, 1], "in order")])
def test_interpolation_invents_nothing(own, cause):
    with pytest.raises(RunFailure, match=cause):
        schema_of(series([0, 0.4, 0.6, 1])).conform(as_fields(series(own)), True)
