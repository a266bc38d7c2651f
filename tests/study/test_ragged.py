"""Curves that end when the run decides are kept whole, and aligned afterwards."""

import datetime
import json
import random
import subprocess
import sys
import time

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import sobol_dask as sd
from sobol_dask.cli import main
from sobol_dask.store import Location, Snapshot
from tests.support import need, uniforms, wait_until

WAYS = {"hold": {}, "fill": {"value": -1}, "rescale": {}, "common": {}}


def points(a):
    return np.linspace(0, 1, 5 + int(20 * a)) ** 2 * (2900 + 1400 * a)


def discharge(a, b):
    time = points(a)
    voltage = 4 - b * np.sqrt(time / time[-1])
    return {"voltage": xr.DataArray(voltage, {"time": ("time", time, {"units": "s"})}), "q": a * b}


def ingested(store, model, n=4, ragged=True, **options):
    study = sd.Study.create(store, uniforms("a", "b"), n, seed=0)
    runs = study.pending().itertuples()
    study.ingest({run: model(a, b) for run, a, b in runs}, ragged=ragged, **options)
    return study


def assert_whole(study):
    outputs, x = study.outputs.compute(), study.samples
    for run in np.ndindex(*outputs.status.shape):
        expected = discharge(x.a.values[run], x.b.values[run])["voltage"]
        stored = outputs.voltage[run].dropna("time_point")
        np.testing.assert_array_equal(stored, expected)
        np.testing.assert_array_equal(stored.time, expected.time)
    np.testing.assert_array_equal(outputs.time_end, 2900 + 1400 * x.a)


@pytest.fixture(scope="module")
def battery(tmp_path_factory):
    return ingested(tmp_path_factory.mktemp("battery") / "study.zarr", discharge, n=64)


def test_every_run_is_kept_whole_and_its_end_is_an_output(battery):
    assert_whole(battery)
    assert list(battery.outputs) == ["voltage", "q", "time_end"]
    assert battery.outputs.time_end.attrs == {"units": "s"}
    assert "voltage (time: ragged)" in repr(battery)
    assert battery.provenance["format"] == 2


@pytest.mark.slow
def test_runs_from_workers_are_kept_whole_through_an_extension(store, client):
    study = sd.Study.create(store, uniforms("a", "b"), 4, seed=0)
    study.run(discharge, ragged=True, client=client)
    study.extend(12, second_order=True)
    assert study.run(discharge, client=client).done == 72
    assert_whole(study)
    assert study.verify() == []
    assert sorted(xr.open_zarr(store, consolidated=False).data_vars) == ["q", "time_end"]


@pytest.mark.parametrize("how", WAYS)
def test_an_alignment_is_lazy_and_equals_doing_it_by_hand(how, battery):
    def refuse(*arguments, **keywords):
        raise AssertionError("computed")

    outputs, x = battery.outputs, battery.samples
    with dask.config.set(scheduler=refuse):
        aligned = sd.align(outputs, how, **WAYS[how])
    grid, ends = aligned.time.values, 2900 + 1400 * x.a.values
    last = {"rescale": 1, "common": ends.min()}.get(how, ends.max())
    assert (grid[0], grid[-1], aligned.voltage.dims) == (0, last, ("arm", "sample", "time"))
    values = aligned.voltage.values
    for run in np.ndindex(*ends.shape):
        own = discharge(x.a.values[run], x.b.values[run])["voltage"]
        at = grid * ends[run] if how == "rescale" else grid
        by_hand = np.interp(at, own.time, own, right=WAYS[how].get("value"))
        np.testing.assert_allclose(values[run], by_hand, rtol=1e-12)
    xr.testing.assert_identical(sd.align(outputs.compute(), how, **WAYS[how]), aligned)
    xr.testing.assert_identical(sd.align(outputs.voltage, how, **WAYS[how]), aligned.voltage)


def test_a_grid_follows_the_runs_that_were_selected_and_the_units_that_they_were_given(battery):
    some = battery.outputs.isel(sample=slice(2))
    hours = sd.align(some.assign_coords(time=some.time / 3600), "common", grid=5).time
    np.testing.assert_allclose(hours, np.linspace(0, some.time_end.values.min() / 3600, 5))


def test_rescaled_curves_owe_nothing_to_the_input_that_sets_their_length(battery):
    result = battery.analyze(align={"how": "rescale", "grid": [0, 1]}, estimator="janon")
    totals = result.generalized.total_order.sel(output=["voltage", "time_end"])
    np.testing.assert_allclose(totals, [[0, 1], [1, 0]], atol=0.1)
    assert "each is rescaled to go from 0 to 1" in repr(result)


def test_unaligned_curves_get_a_message_with_the_choices(battery):
    for call in (battery.analyze, lambda: sd.project(battery.outputs, "legendre", dim="time")):
        with pytest.raises(sd.AnalysisError, match=r'sd.align.*"fill".*"rescale".*"common"'):
            call()
    lowest = battery.outputs.voltage.min("time_point")
    assert sd.analyze(lowest, estimator="janon").generalized.total_order.sel(input="a").item() == 0


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"how": "pad"}, "no way to align"),
        ({"how": "fill"}, "needs the number"),
        ({"how": "hold", "value": 0}, "goes with"),
        ({"how": "common", "grid": [0, 4000]}, "must lie between"),
        ({"how": "hold", "grid": ["a"]}, "does not suit"),
        ({"how": "hold", "dim": "depth"}, r"ragged dimensions are \['time'\]"),
    ],
)
def test_a_wrong_alignment_is_refused(keywords, cause, battery):
    with pytest.raises(sd.SobolDaskError, match=cause):
        sd.align(battery.outputs, **keywords)


@pytest.mark.parametrize("options", [{}, {"interpolate": True}])
@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: x["voltage"].values])
def test_a_run_of_another_length_is_told_of_ragged(wrap, options, store):
    with pytest.raises(sd.FileFormatError, match="ragged=True"):
        ingested(store, lambda a, b: wrap(discharge(a, b)), n=16, ragged=False, **options)


def test_a_study_on_one_grid_cannot_become_ragged(store):
    study = ingested(store, lambda a, b: [a, b], ragged=False)
    with pytest.raises(sd.DefinitionError, match="use a new store"):
        study.run(lambda a, b: [a, b], ragged=True)


def days(a):
    return 3 + int(5 * a)


@pytest.mark.parametrize(
    ("model", "options", "dims", "step"),
    [
        (lambda a, b: np.full(days(a), b), {}, ("step",), 1),
        (lambda a, b: [b] * days(a), {"ragged": "day"}, ("day",), 1),
        (lambda a, b: [b] * days(a), {"coords": {"age": 7 * np.arange(9)}}, ("age",), 7),
        (
            lambda a, b: np.full((2, days(a)), b),
            {"coords": {"leaf": ["a", "b"], "t": range(9)}},
            ("leaf", "t"),
            1,
        ),
        (lambda a, b: {"t": 0.1 * np.arange(days(a)), "y": [b] * days(a)}, {}, ("t",), 0.1),
        (lambda a, b: pd.DataFrame({"z": range(days(a)), "y": b}), {"ragged": "z"}, ("z",), 1),
        (
            lambda a, b: np.where(np.arange(9) < days(a), b, np.nan),
            {"keep_missing": True},
            ("step",),
            1,
        ),
    ],
)
def test_curves_need_not_be_labelled(model, options, dims, step, store):
    study = ingested(store, model, **options)
    aligned, x = sd.align(study.outputs, "fill", value=0), study.samples
    count = 3 + (5 * x.a).astype(int)
    assert aligned.y.dims[2:] == dims
    np.testing.assert_allclose(aligned[dims[-1]], step * np.arange(count.max()))
    np.testing.assert_allclose(aligned[f"{dims[-1]}_end"], step * (count - 1))
    np.testing.assert_allclose(aligned.y.sum(dims[-1]).mean(dims[:-1]), x.b * count)


def test_the_first_runs_need_not_differ(store):
    def model(a, b):
        size = 2 if a > 0.95 else 4
        return xr.DataArray(np.full((3, size), b), {"x": range(3), "time": range(size)})

    study = ingested(store, model, n=32)
    assert study.samples.a[:2, :3].max() < 0.95
    np.testing.assert_array_equal(study.outputs.time_end, np.where(study.samples.a > 0.95, 1, 3))


def test_a_ragged_field_keeps_its_mask(store):
    study = ingested(store, lambda a, b: np.tile([b, np.nan], (days(a), 1)))
    filled = sd.align(study.outputs, "fill", value=0).y
    assert study.status().failed == 0
    np.testing.assert_array_equal(filled.isnull().all(["arm", "sample", "step"]), [False, True])
    assert filled[..., 0].notnull().all()


@pytest.mark.parametrize("year", [2021, 2300])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_season_is_aligned_by_its_dates(year, zone, store):
    def season(a, b):
        sown = datetime.datetime(year, 4, 1 + int(3 * b))
        return pd.Series(a, pd.date_range(sown, periods=days(a), tz=zone, name="day", unit="s"))

    study = ingested(store, season, n=8)
    aligned, x = sd.align(study.outputs, "fill", value=0).compute(), study.samples
    for run in np.ndindex(*x.a.shape):
        own, curve = season(x.a.values[run], x.b.values[run]), aligned.y[run].to_series()
        assert curve[curve > 0].to_dict() == own.to_dict()
    assert str(aligned.indexes["day"].tz) == str(zone)
    assert np.ptp((aligned.day_end - (3 * x.b).astype(int) - (5 * x.a).astype(int)).values) < 1e-6


def test_a_season_in_a_models_calendar_is_aligned(store):
    need("cftime")
    dates = xr.date_range("2001-02-27", periods=8, calendar="360_day", use_cftime=True)
    study = ingested(store, lambda a, b: xr.DataArray([b] * days(a), {"time": dates[: days(a)]}))
    aligned = sd.align(study.outputs, "common")
    assert aligned.indexes["time"].equals(dates[: days(study.samples.a.min())])


@pytest.mark.parametrize("curve", [[1.0, 2.0, np.nan], [1.0, np.inf]])
def test_a_curve_that_blew_up_fails(curve, store):
    study = ingested(store, lambda a, b: curve if a > 0.8 else [b] * days(a), n=8)
    np.testing.assert_array_equal(study.outputs.status == 2, study.samples.a > 0.8)
    held = sd.align(study.outputs, "hold").y
    np.testing.assert_array_equal(held.isnull().all("step"), study.samples.a > 0.8)


def test_a_long_table_of_results_is_read_ragged(store, tmp_path):
    study = sd.Study.create(store, uniforms("a", "b"), 4, seed=0)
    curves = {r: discharge(a, b)["voltage"].to_series() for r, a, b in study.pending().itertuples()}
    pd.concat(curves, names=["run"]).rename("voltage").to_csv(tmp_path / "results.csv")
    for _ in range(2):
        study.ingest(tmp_path / "results.csv", ragged=True)
    assert_whole(study)


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["delete", "flip", "cut", "stale"])
@pytest.mark.parametrize("folder", ["voltage", "time (points)"])
def test_a_damaged_curve_is_named_and_only_its_runs_are_made_again(harm, folder, store):
    study = sd.Study.create(store, uniforms("a", "b"), 4, seed=0)
    results = {run: discharge(a, b) for run, a, b in study.pending().itertuples()}
    study.ingest({run: results[run] for run in list(results)[:8]}, ragged=True)
    file = store / "_ragged" / folder / "c.1.0.npz"
    stale = file.read_bytes()
    study.ingest(results)
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes({"flip": data, "cut": data[:-40]}.get(harm, stale))
    if harm == "delete":
        file.unlink()
    with pytest.raises(sd.StoreError, match=r"c\.1\.0\.npz"):
        sd.align(study.outputs, "hold").compute()
    (damage,) = study.verify(requeue=True)
    lost = [f"s{sample}a1" for sample in range(2 if harm == "stale" else 0, 4)]
    assert list(damage.runs) == list(study.pending().index) == lost
    study.ingest(results)
    assert_whole(study)


KILLED = """
import sys, time
import sobol_dask as sd
from sobol_dask.clusters import local_client
from tests.study.test_ragged import discharge

def slow(a, b):
    time.sleep(0.05)
    return discharge(a, b)

with local_client(2) as client:
    sd.Study.open(sys.argv[1]).run(slow, ragged=True, client=client, progress=False)
"""


@pytest.mark.slow
def test_ragged_runs_survive_kills(store):
    study = sd.Study.create(store, uniforms("a", "b"), 48, seed=0)
    command, rng, done = [sys.executable, "-c", KILLED, store], random.Random(0), 0
    for _ in range(2):
        driver = subprocess.Popen(command)
        wait_until(lambda: study.status().done > done)
        time.sleep(rng.uniform(0, 0.5))
        driver.kill()
        driver.wait()
        done = study.status().done
        assert done < 192
        assert study.verify() == []
    subprocess.run(command, check=True)
    assert_whole(study)
    assert Snapshot.open(Location.of(store)).findings() == []


@pytest.mark.slow
def test_a_study_file_runs_a_program_ragged_and_aligns_it(tmp_path):
    (tmp_path / "cell.awk").write_text(
        'BEGIN { print "time,v"; for (t = 0; t < 3 + 5 * {{a}}; t++) print t "," {{b}} }'
    )
    (tmp_path / "study.toml").write_text("""
n = 64
seed = 0
[inputs]
a = { distribution = "uniform", low = 0, high = 1 }
b = { distribution = "uniform", low = 0, high = 1 }
[model]
command = ["awk", "-f", "cell.awk"]
templates = ["cell.awk"]
[run]
ragged = true
[analysis]
estimator = "janon"
align = { how = "fill", value = 0 }
""")

    def total_of_a(*words):
        done = CliRunner().invoke(main, [*words, str(tmp_path / "study.toml"), "--json"])
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout)["generalized"]["v"]["inputs"]["a"]["total_order"]

    filled = total_of_a("run", "--workers", "1", "--no-dashboard")
    assert filled > 0.2
    assert total_of_a("analyze", "--align", "0") == pytest.approx(filled)
    assert total_of_a("analyze", "--align", "hold") == pytest.approx(0, abs=0.01)
