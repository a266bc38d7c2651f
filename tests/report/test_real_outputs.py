"""Tables, figures and reports stay readable on outputs as simulators give them."""

import itertools
import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import sobol_dask as sd
from sobol_dask.report import runs
from tests.analysis.test_meshes import plate
from tests.report.browser import chromium
from tests.report.test_figures import rendered, texts
from tests.report.test_report import write
from tests.result.examples import stated
from tests.support import need, outputs_of, uniforms

NOON = pd.date_range("2021-07-01 12:00", periods=20, tz="America/New_York")
FAR = pd.date_range("2300-01-01", periods=20, freq="YS", unit="s")


def over(time):
    ramp = np.linspace(0, 1, len(time))
    outputs = outputs_of(lambda a, b: np.outer(a, ramp) + b[:, None], uniforms("a", "b"), 128)
    return sd.analyze(
        outputs.rename(dim_0="time").assign_coords(time=time),
        weights="trapezoid",
        estimator="janon",
    )


def overlap(labels):
    boxes = [
        label.get_window_extent() for label in labels if label.get_text() and label.get_visible()
    ]
    return any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("time", "first"), [(NOON, "2021-07-01.12:00:00-04:00"), (FAR, "2300-01-01")]
)
def test_a_zone_and_far_dates_show_in_tables_and_files(time, first, tmp_path):
    result = over(time)
    assert result.to_dataframe("y").loc["a"].index.equals(time)
    result.save(tmp_path / "r.csv", output="y")
    cells = [
        pd.read_csv(tmp_path / "r.csv").time[0],
        json.loads(result.to_json(per_coordinate=True))["per_coordinate"]["y"]["coords"]["time"][
            "data"
        ][0],
    ]
    assert pd.Series(cells).str.match(first).all()
    for name in ("r.nc", "r.zarr"):
        result.save(tmp_path / name)
        loaded = sd.Result.load(tmp_path / name).per_coordinate["y"].indexes["time"]
        assert list(map(str, loaded)) == list(map(str, time))


def test_figures_show_the_time_of_the_zone():
    hours = pd.date_range("2021-07-01 12:00", periods=13, freq="h", tz="America/New_York")
    result = over(hours)
    ax = result.plot("variance", ax=Figure())
    rendered(ax)
    assert (texts(ax.get_xticklabels())[0], ax.get_xlabel()) == ("12:00", "time (America/New_York)")
    point = result.plot(at={"time": "2021-07-01 13:00"}, ax=Figure())
    assert point.get_title("left") == "y at time = 2021-07-01 13:00:00-04:00"


@pytest.mark.parametrize("calendar", [None, "360_day"])
def test_figures_show_far_dates(calendar):
    if calendar:
        need("cftime")
    result = over(
        xr.date_range("2300", periods=20, freq="YS", calendar=calendar) if calendar else FAR
    )
    ax = result.plot("variance", ax=Figure())
    rendered(ax)
    assert "2300" in texts(ax.get_xticklabels())
    assert "2305-01-01" in result.plot(at={"time": "2305-02-01"}, ax=Figure()).get_title("left")


def test_a_zoned_grid_is_projected_by_its_times():
    uneven = NOON[[0, 1, 2, 19]]
    days = np.array([0.0, 1, 2, 19])
    outputs = outputs_of(lambda a: np.outer(a, days), uniforms("a"), 64).assign_coords(dim_0=uneven)
    assert sd.project(outputs, "legendre", m=2).y.variance_kept == pytest.approx(1)


@pytest.mark.parametrize("dated", [True, False])
def test_an_hourly_year_is_pooled_by_day_and_no_hour_is_dropped(dated):
    hour = np.arange(8760)
    odd = hour % 2
    outputs = outputs_of(
        lambda a, b: np.outer(a, 2 * odd * (hour % 24 > 11)) + np.outer(b, 1 - odd),
        uniforms("a", "b"),
        64,
    )
    time = pd.date_range("2021", periods=8760, freq="h") if dated else hour
    result = sd.analyze(outputs.assign_coords(dim_0=time), estimator="janon")
    ax = result.plot(inputs="a", ax=Figure())
    points = ax.lines[0].get_ydata()
    np.testing.assert_allclose(points, result.generalized.total_order[0, 0], atol=0.02)
    assert ("pooled by day" if dated else "pooled by") in ax.figure.axes[1].get_xlabel()
    assert len(points) == 365 or not dated


@pytest.mark.slow
def test_a_field_over_time_and_named_nodes_is_legible_on_a_fitting_scale():
    sizes = np.exp(np.random.default_rng(0).normal(0, 1.5, 97)) * np.ones((30, 1))
    outputs = outputs_of(lambda a, b: np.multiply.outer(a + b, sizes), uniforms("a", "b"), 64)
    labels = {
        "time": pd.date_range("2021", periods=30),
        "node": [f"Junction-{i}" for i in range(97)],
    }
    outputs = outputs.rename(dim_0="time", dim_1="node").assign_coords(labels)
    axes = sd.analyze(outputs, weights="uniform", estimator="janon").plot(ax=Figure())
    rendered(axes)
    assert len(axes[0].get_yticklabels()) > 10
    assert not any(overlap(ax.get_yticklabels()) or overlap(ax.get_xticklabels()) for ax in axes)
    variance = axes[-1].collections[0]
    assert isinstance(variance.norm, LogNorm)
    assert np.ma.median(variance.norm(variance.get_array())) > 0.25


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [100, None])
def test_a_mesh_gets_maps_with_each_value_at_its_node(nodes):
    outputs = plate().isel(node=slice(nodes), sample=slice(64))
    result = sd.analyze(outputs, weights="uniform", estimator="janon")
    axes = result.plot(ax=Figure())
    rendered(axes)
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("x", "y")
    drawing = axes[0].collections[-1]
    at = drawing.get_offsets() if nodes else np.array([p.vertices[0] for p in drawing.get_paths()])
    field = result.per_coordinate["T"].sel(input=axes[0].get_title()).set_index(node=["x", "y"])
    expected = field.total_order.to_series()[list(map(tuple, at.tolist()))]
    np.testing.assert_array_equal(drawing.get_array(), expected)


@pytest.mark.slow
def test_a_mesh_over_time_is_mapped_pooled_or_at_one_time():
    outputs = plate().isel(sample=slice(64)) * xr.DataArray([1.0, 2, 3], {"time": [0, 1, 2]})
    result = sd.analyze(outputs, weights="cell_size", estimator="janon")
    pooled, once = (result.plot(ax=Figure(), at=at)[0].collections[0] for at in (None, {"time": 1}))
    np.testing.assert_allclose(pooled.get_array(), once.get_array(), atol=1e-9)


def test_nodes_along_a_line_are_drawn_at_their_places():
    x = np.random.default_rng(0).permutation(20) / 10
    outputs = outputs_of(lambda a: np.outer(a, 1 + x), uniforms("a"), 64).assign_coords(
        x=("dim_0", x)
    )
    ax = sd.analyze(outputs).plot(ax=Figure())
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), np.sort(x))


@cache
def network():
    """A frame of 25 times and 97 nodes, on an uneven grid."""
    share, time = np.linspace(0, 1, 97), np.arange(25.0) ** 2
    outputs = (
        outputs_of(
            lambda a, b, c: (
                (np.outer(a, share) + np.outer(b, 1 - share))[:, None] * (1 + time[:, None] / 600)
            ),
            uniforms("a", "b", "c"),
            64,
        )
        .y.rename(dim_0="time")
        .assign_coords(time=time, dim_1=[f"J-{i}" for i in range(97)])
    )
    with pytest.warns(sd.SobolDaskWarning) as caught:
        result = sd.analyze(outputs.to_dataset("dim_1"), estimator="janon")
    return result, caught.list


@pytest.mark.slow
def test_a_wide_frame_gets_a_short_summary_one_figure_and_a_hint():
    result, caught = network()
    assert len(repr(result).splitlines()) < 25
    assert "97 outputs have the same shape" in repr(result)
    assert "as one field" in result._repr_html_()
    assert ["96 more outputs" in str(warning.message) for warning in caught] == [True]
    ax = result.plot(ax=Figure())
    assert rendered(ax).get_figheight() < 4
    assert not overlap(ax.get_xticklabels())
    totals = result.generalized.total_order.sel(input=texts(ax.get_yticklabels()))
    np.testing.assert_array_equal(ax.collections[0].get_array(), totals.T)


@cache
def kinetics():
    """Eight species, the ith of which follows inputs i and i + 1, of 21."""
    names, time = [f"k{i}" for i in range(21)], np.linspace(0, 1, 5)

    def model(**k):
        x = np.stack(list(k.values()), axis=1)
        return (2 * x[:, :8] + x[:, 1:9])[..., None] * (1 + time)

    y = outputs_of(model, uniforms(*names), 512).y.assign_coords(dim_0=[f"S{i}" for i in range(8)])
    outputs = y.rename(dim_1="time").to_dataset("dim_0")
    return outputs, sd.analyze(outputs, estimator="janon")


def test_eight_outputs_print_a_line_each():
    text = repr(kinetics()[1])
    assert "  S3      k3 (0.80), k4 (0.20)\n" in text
    assert "Under 0.05 in every output: 12 of 21 inputs." in text
    assert len(text.splitlines()) < 20


def test_a_hundred_inputs_print_the_leading_ones_and_bound_the_rest():
    text = repr(stated({f"x{i}": i / 5000 for i in range(100)}, 0.001))
    assert ("x75 " in text, "x74 " in text) == (True, False)
    assert "The other 75 inputs are each under 0.016." in text


@pytest.mark.slow
def test_the_report_of_many_outputs_opens_with_one_picture_and_a_few_sentences(tmp_path):
    outputs, result = kinetics()
    write(result, path := tmp_path / "report.html", outputs=outputs)
    with chromium(tmp_path / "profile") as page:
        page.resize(1100)
        page.open(path.as_uri())
        assert page.evaluate("document.images[0].offsetTop") < 200
        assert page.evaluate("document.getElementById('failures').offsetTop") < 1700
        opening = page.evaluate("document.getElementById('findings').innerText")
        assert "“k3” for “S2” and “S3”" in opening
        assert "“k20”" in opening.partition("Which can be fixed")[2]
        assert page.evaluate("document.querySelectorAll('details.output:not([open])').length") == 8
        assert (
            page.evaluate("document.querySelectorAll('img[alt^=\"The output itself\"]').length")
            == 8
        )


def test_the_runs_are_drawn_as_a_band_with_a_few_curves():
    array = kinetics()[0]["S0"].copy(deep=True)
    array["status"][0, 0] = 2
    runs.draw(runs.some_runs(array), figure := Figure())
    ax, done = figure.axes[0], array.values[0, 1:]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), done[0])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (
        np.quantile(done[:, 0], 0.05),
        np.quantile(done[:, -1], 0.95),
    )


@pytest.mark.slow
def test_the_report_draws_every_kind_of_output(store, tmp_path):
    def model(a, b):
        steps = pd.date_range("2300-01-01", periods=3 + int(5 * a), unit="s", name="day")
        sea = np.where(np.eye(3, 4), np.nan, a + b)
        return {
            "yield": pd.Series(b, steps),
            "sea": xr.DataArray(sea, dims=("lat", "lon")),
            "tide": xr.DataArray(
                sea[:, :, None] * [1, 2], {"hour": NOON[:2]}, ("lat", "lon", "hour")
            ),
            "gases": pd.Series([a, b], ["H2", "O2"]),
            "cube": np.full((2, 2, 2), a),
        }

    study = sd.Study.create(store, uniforms("a", "b"), 64, seed=0)
    study.ingest({r: model(a, b) for r, a, b in study.pending().itertuples()}, ragged="day")
    with warnings.catch_warnings(action="error"):
        study.report(path := tmp_path / "report.html", align="hold", estimator="janon")
    page = path.read_text()
    assert page.count('alt="The output itself') + page.count('alt="The values of') == 6
    assert "each is held at its last value" in page
