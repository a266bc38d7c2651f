"""What a model returns is stored with its names, units, masks and dates, or the user is told."""

import collections
import datetime
import subprocess
import sys
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.outputs import as_fields, doubts_of
from tests.support import need, uniforms

DAYS = [datetime.date(2021, *day) for day in ((1, 1), (1, 2), (1, 3), (4, 10))]
SALIB_X = np.array([[1, 2], [3, 2], [1, 4], [3, 4], [5, 6], [7, 6], [5, 8], [7, 8]])


class NamedArray(np.ndarray):
    """Carries its columns' names as libroadrunner's results do."""

    colnames = ("time", "[S1]")


def ingested(store, model, n=4, **options):
    """Store a model's runs without workers, through the same reading and checks."""
    study = sd.Study.create(store, uniforms("a", "b"), n, seed=0)
    runs = study.pending()
    study.ingest({run: model(a, b) for run, a, b in runs.itertuples()}, **options)
    return study


def from_salib(Y, **options):
    return sd.from_salib({"names": ["a", "b"]}, SALIB_X, Y, **options)


def with_gap(value):
    return np.ma.masked_equal([value, -9999.0], -9999)


def cells(*items):
    array = np.empty(len(items), object)
    for position, item in enumerate(items):
        array[position] = item
    return array


@pytest.mark.parametrize(
    "nest",
    [
        lambda x: [x, x],
        lambda x: ([x], [x]),
        lambda x: collections.deque([x, x]),
        lambda x: cells(x, x),
        lambda x: pd.Series([x, x]),
        lambda x: [{"k": x}, {"k": x}],
        lambda x: [list(x), list(x)],
        lambda x: [da.from_array(x, asarray=False)] * 2,
        lambda x: [xr.DataArray(x.data, attrs={"_FillValue": -9999})] * 2,
    ],
)
def test_a_masked_value_is_missing_wherever_it_is_nested(nest):
    (item,) = as_fields(nest(with_gap(1.5))).values()
    np.testing.assert_array_equal(item.values.ravel(), [1.5, np.nan] * 2)


@pytest.mark.parametrize(
    "gather", [list, np.ma.stack, lambda runs: da.from_array(np.ma.stack(runs), asarray=False)]
)
def test_from_salib_reads_masks(gather):
    y = from_salib(gather([with_gap(a + 2 * b) for a, b in SALIB_X])).y
    np.testing.assert_array_equal(y.sel(arm="A"), [[5, np.nan], [17, np.nan]])


def test_a_run_with_a_masked_value_in_a_list_is_not_done(store):
    study = ingested(store, lambda a, b: [np.ma.masked_greater([a, 0.0], 0.75)] * 2, n=8)
    np.testing.assert_array_equal(study.outputs.status == 2, study.samples.a > 0.75)


def columns(a, b):
    return {"time": [0.0, 1.0, 2.0], "x": [a + 2 * b] * 3, "big": [100 * a] * 3}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "make"),
    [("polars", "DataFrame"), ("polars", "LazyFrame"), ("pyarrow", "table")],
)
def test_another_librarys_frame_is_read_as_a_pandas_frame(library, make, tmp_path):
    frame = getattr(need(library), make)
    expected = ingested(tmp_path / "pandas", lambda a, b: pd.DataFrame(columns(a, b))).outputs
    found = ingested(tmp_path / "other", lambda a, b: frame(columns(a, b))).outputs
    assert list(found) == ["time", "x", "big"]
    xr.testing.assert_identical(found, expected)


@pytest.mark.slow
def test_a_polars_frame_from_a_worker_gives_each_column_its_indices(store, client):
    polars = need("polars")
    study = sd.Study.create(store, uniforms("a", "b"), 256, seed=0)
    study.run(
        lambda a, b: polars.DataFrame(columns(a, b)), client=client, coords={"time": [0, 1, 2]}
    )
    assert study.outputs.x.dims == ("arm", "sample", "time")
    totals = study.analyze().generalized.total_order
    np.testing.assert_allclose(totals.sel(output=["x", "big"]), [[0.2, 0.8], [1, 0]], atol=0.01)


def test_polars_frames_serve_from_salib_and_ingest(store):
    polars = need("polars")
    X = polars.DataFrame({"b": SALIB_X[:, 1], "a": SALIB_X[:, 0]})
    outputs = sd.from_salib({"names": ["a", "b"]}, X, polars.DataFrame({"u": X["a"], "v": X["b"]}))
    assert outputs.u.sel(arm="AB:a").values.tolist() == [3, 7]
    assert list(outputs) == ["u", "v"]
    study = sd.Study.create(store, uniforms("a", "b"), 2, seed=0)
    runs = study.pending()
    study.ingest(polars.DataFrame({"run": list(runs.index), "u": 2 * runs.a.to_numpy()}))
    np.testing.assert_array_equal(study.outputs.u, 2 * study.samples.a)


def test_a_tables_lone_column_of_dates_labels_the_others(store):
    study = ingested(store, lambda a, b: pd.DataFrame({"day": DAYS, "flow": [a, a, b, b]}))
    assert study.outputs.flow.indexes["day"].date.tolist() == DAYS


def solution(a, b):
    return np.linspace(0, 1 + a, 5), np.full(5, b)


@pytest.mark.slow
def test_time_and_values_in_a_tuple_get_a_warning_with_the_fix(store, client):
    study = sd.Study.create(store, uniforms("a", "b"), 64, seed=0)
    with warnings.catch_warnings(action="ignore", category=sd.SobolDaskWarning):
        study.run(solution, client=client)
    with pytest.warns(sd.SobolDaskWarning, match=r"\(time, values\).*pd\.Series\(values"):
        result = study.analyze(estimator="saltelli")
    assert any("(time, values)" in note for note in result.attrs["notes"])


@pytest.mark.parametrize(
    "read",
    [
        lambda store: ingested(store, solution),
        lambda store: from_salib([solution(*row) for row in SALIB_X]),
    ],
)
def test_time_and_values_get_that_warning_from_elsewhere_too(read, store):
    with pytest.warns(sd.SobolDaskWarning, match=r"\(time, values\)"):
        read(store)


def test_time_and_states_of_another_shape_are_refused_with_the_fix():
    with pytest.raises(RunFailure, match="If the first is the time"):
        as_fields((np.arange(5.0), np.ones((2, 5))))


@pytest.mark.parametrize("output", [(0.1, 0.4), (np.ones(3), np.arange(3)), [np.arange(3)] * 2])
def test_a_plain_tuple_or_list_is_one_array(output):
    fields = as_fields(output)
    assert doubts_of(fields) == set()
    np.testing.assert_array_equal(fields["y"].values, np.array(output))


def test_a_column_of_times_that_differs_between_runs_gets_a_warning_or_is_used(tmp_path):
    def model(a, b):
        time = np.array([0, a, 1])
        return {"time": time, "x": b * time}

    with pytest.warns(sd.SobolDaskWarning, match="'time' differs from run to run"):
        ingested(tmp_path / "told", model)
    study = ingested(tmp_path / "used", model, coords={"time": [0, 0.5, 1]}, interpolate=True)
    np.testing.assert_allclose(study.outputs.x.sel(time=0.5), study.samples.b / 2)


def named(a, b):
    return np.array([[0.0, a], [1.0, b], [2.0, a + b]]).view(NamedArray)


def test_an_array_that_names_its_columns_is_a_table(tmp_path):
    study = ingested(tmp_path / "table", named, coords={"time": [0, 1, 2]})
    np.testing.assert_array_equal(study.outputs["[S1]"].sel(time=1), study.samples.b)
    assert list(from_salib([named(*row) for row in SALIB_X])) == ["time", "[S1]"]


def test_coords_may_name_a_tables_columns_as_a_dimension(store):
    study = ingested(store, named, coords={"step": [0, 1, 2], "what": ["t", "s"]})
    np.testing.assert_array_equal(study.outputs.y.sel(step=1, what="s"), study.samples.b)


def quantities(library):
    module = need(library)
    registry = module.get_application_registry() if library == "pint" else module
    return registry.m, registry.km


@pytest.mark.slow
@pytest.mark.parametrize("library", ["pint", "astropy.units", "unyt"])
def test_units_are_kept_and_may_not_differ_between_runs(library, tmp_path):
    m, km = quantities(library)
    for index, wrap in enumerate([lambda x, u: np.array([x, x]) * u, lambda x, u: [x * u, x * u]]):
        study = ingested(tmp_path / f"same{index}", lambda a, b: wrap(a, km), n=2)
        assert study.outputs.y.attrs == {"units": "km"}
        np.testing.assert_array_equal(study.outputs.y[..., 0], study.samples.a)
        with pytest.raises(sd.FileFormatError, match=r"is in 'k?m', but the study has 'k?m'"):
            ingested(tmp_path / f"mixed{index}", lambda a, b: wrap(a, m if a < 0.5 else km))
    assert from_salib(SALIB_X[:, 0] * km).y.attrs == {"units": "km"}
    with pytest.raises(sd.AnalysisError, match="different units"):
        from_salib([1.0 * km] * 7 + [1.0 * m])


def test_a_coordinates_units_may_not_differ_between_runs(store):
    def model(a, b):
        return xr.DataArray([a, b], {"t": ("t", [0, 1], {"units": "s" if a < 0.5 else "h"})})

    with pytest.raises(sd.FileFormatError, match="the coordinate 't' is in"):
        ingested(store, model)


def test_from_salib_refuses_runs_on_different_grids_and_keeps_a_shared_one():
    runs = [pd.Series([a, b], pd.Index([0, 5], name="time")) for a, b in SALIB_X]
    assert from_salib([*runs[:7], runs[7][::-1]]).y.sel(arm="B", time=5).values.tolist() == [4, 8]
    with pytest.raises(sd.AnalysisError, match="different labels"):
        from_salib([*runs[:7], runs[7].rename({5: 6})])


class Opaque:
    def __array__(self, dtype=None, copy=None):
        return np.array([1.0, 2.0])


@pytest.mark.parametrize(
    ("output", "doubt"),
    [
        (Opaque(), "Opaque, a type that is not known"),
        ([np.ones(2).view(type("Tagged", (np.ndarray,), {}))], "Tagged, a type that is not known"),
        (collections.namedtuple("Peak", "height width")(1, 2), "height, width are pooled"),
        ([pd.Series([1], [0.5]), pd.Series([1], [0.7])], "different labels"),
    ],
)
def test_what_cannot_be_kept_is_said(output, doubt):
    (said,) = doubts_of(as_fields(output))
    assert doubt in said


@pytest.mark.parametrize("output", [{1.0, 2.0}, (x for x in [1.0]), object(), [[{"a": 1}]]])
def test_what_has_no_order_or_no_numbers_is_refused(output):
    with pytest.raises(RunFailure, match=r"not an array of numbers|inside a list"):
        as_fields(output)


@pytest.mark.slow
def test_a_doubt_that_only_a_late_run_raises_reaches_the_result(store, client):
    study = sd.Study.create(store, uniforms("a", "b"), 64, seed=0)
    highest = float(study.samples.a[:, 32:].max())
    with warnings.catch_warnings(action="ignore", category=sd.SobolDaskWarning):
        study.run(lambda a, b: Opaque() if a == highest else [a, b], client=client)
    with pytest.warns(sd.SobolDaskWarning, match="Opaque"):
        study.analyze(estimator="saltelli")


@pytest.mark.parametrize(
    "far",
    [
        np.array(["2300-01-01", "2301-06-01"], "M8[D]"),
        [datetime.datetime(2300, 1, 1), datetime.datetime(2301, 6, 1)],
        pd.DatetimeIndex(["2300-01-01", "2301-06-01"], dtype="M8[s]"),
    ],
)
def test_dates_in_the_year_2300_are_kept(far, tmp_path):
    expected = ["2300-01-01", "2301-06-01"]
    for outputs in (
        ingested(tmp_path / "a", lambda a, b: pd.Series([a, b], pd.Index(far, name="t"))).outputs,
        ingested(tmp_path / "b", lambda a, b: [a, b], coords={"t": far}).outputs,
        xr.open_zarr(
            tmp_path / "b",
            consolidated=False,
            decode_times=xr.coders.CFDatetimeCoder(time_unit="us"),
        ),
        from_salib(SALIB_X, coords={"t": far}),
    ):
        assert outputs.indexes["t"].strftime("%Y-%m-%d").tolist() == expected


@pytest.mark.slow
def test_an_index_of_dates_is_weighted_by_its_days(store):
    study = ingested(store, lambda a, b: pd.Series([a, a, b, b], DAYS), n=1024)
    totals = study.analyze(weights="trapezoid").generalized.total_order
    np.testing.assert_allclose(totals[0], [1.5 / 99, 97.5 / 99], atol=0.003)


@pytest.mark.parametrize("year", [2021, 2261, 2300])
def test_an_index_of_dates_is_interpolated(year, store):
    first, last = datetime.date(1700, 1, 1), datetime.date(year, 1, 1)
    day = first + (last - first) // 3
    study = ingested(
        store,
        lambda a, b: pd.Series([0, a], [first, last]),
        coords={"index": [first, day]},
        interpolate=True,
    )
    share = (day - first) / (last - first)
    np.testing.assert_allclose(study.outputs.y[..., 1], share * study.samples.a)


def test_a_climate_models_calendar_is_kept(store):
    need("cftime")
    time = xr.date_range("2001-02-29", periods=2, calendar="360_day", use_cftime=True)
    study = ingested(store, lambda a, b: xr.DataArray([a, b], {"time": time}))
    assert study.outputs.indexes["time"].equals(time)
    assert xr.open_zarr(store, consolidated=False).indexes["time"].equals(time)


@pytest.mark.parametrize("zone", ["America/New_York", "dateutil/America/New_York"])
def test_a_time_zone_is_kept(zone, tmp_path):
    noon = pd.date_range("2021-03-13 12:00", periods=2, tz=zone, name="time")
    for outputs in (
        ingested(tmp_path / "a", lambda a, b: pd.Series([a, b], noon)).outputs,
        ingested(tmp_path / "b", lambda a, b: xr.DataArray([a, b], [noon])).outputs,
        ingested(tmp_path / "c", lambda a, b: [a, b], coords={"time": list(noon)}).outputs,
        from_salib(SALIB_X, coords={"time": noon}),
    ):
        assert outputs.indexes["time"].strftime("%H:%M %Z").tolist() == ["12:00 EST", "12:00 EDT"]


def discharge(a, b):
    time = np.linspace(0, 2900 + 1400 * a, 20)
    return xr.DataArray(b * time, {"time": ("time", time, {"units": "s"})})


@pytest.mark.slow
@pytest.mark.parametrize("at_first", [True, False])
def test_runs_that_interpolation_cuts_are_counted_and_measured(at_first, store, client):
    study = sd.Study.create(store, uniforms("a", "b"), 16, seed=0)
    with warnings.catch_warnings(action="ignore", category=sd.SobolDaskWarning):
        study.run(discharge, client=client, interpolate=at_first, stop_early=False)
        study.run(discharge, client=client, interpolate=True, retry_failed=not at_first)
    ends, cut_at = 2900 + 1400 * study.samples.a.values, study.outputs.time.values[-1]
    with pytest.warns(sd.SobolDaskWarning) as caught:
        study.analyze(on_failed="drop", estimator="saltelli")
    (said,) = (str(w.message) for w in caught if "were cut" in str(w.message))
    assert said.startswith(f"{(ends > cut_at + 1).sum()} of {(ends >= cut_at).sum()} runs were cut")
    assert f"up to {ends.max() - cut_at:,.4g} s ({1 - cut_at / ends.max():.0%})" in said


def test_a_grid_that_the_user_gives_cuts_without_a_warning(store):
    study = ingested(store, discharge, coords={"time": [0, 2900]}, interpolate=True)
    assert "findings" not in study.outputs.sample.attrs


def test_the_models_process_imports_no_library_of_tables():
    script = """
import sys, numpy as np, sobol_dask.models.child
from sobol_dask.models.outputs import as_fields
as_fields({"a": [np.ma.ones(2)] * 2, "b": (1, 2.0), "c": range(3)})
print(sorted({"pandas", "xarray", "narwhals", "scipy", "dask"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
