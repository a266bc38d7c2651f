"""The generalized indices from the start up to each time."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import sobol_dask as sd
from sobol_dask.engine import windows
from tests.support import outputs_of, uniforms

# Of Alexanderian, Gremaud and Smith's oscillator (arXiv:1711.08030), by quadrature.
TRUTH = {
    1: [[0.02406, 0.63748, 0.32428], [0.02496, 0.65116, 0.33807]],
    10: [[0.01914, 0.84595, 0.08588], [0.05055, 0.89459, 0.10453]],
}
INPUTS = {
    "a": stats.uniform(3 / 8, 1 / 4),
    "b": stats.uniform(2.5, 1.25),
    "l": stats.uniform(-1.25, 0.5),
}
INDICES = [f"{order}_order{end}" for order in ("first", "total") for end in ("", "_low", "_high")]


def oscillator(a, b, l, t):
    a, b, l = (np.asarray(x)[..., None] for x in (a, b, l))
    return l * np.exp(-a * t) * (np.cos(b * t) + a / b * np.sin(b * t))


def field(n=64):
    """Over an uneven time and three nodes, and the same in every run at first."""
    time = np.array([0, 0.3, 1, 1.5, 3, 4, 7])

    def model(**x):
        return (oscillator(**x, t=time) * time)[..., None] * [1, 2, 0] + np.outer(x["a"], time)[
            ..., None
        ]

    return outputs_of(model, INPUTS, n).rename(dim_0="time", dim_1="node").assign_coords(time=time)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "paired", "n", "error"),
    [
        ("janon", None, 4096, 0.002),
        pytest.param("surrogate", None, 128, 0.002, marks=pytest.mark.slow),
        pytest.param("surrogate", 0, 256, 0.002, marks=pytest.mark.slow),
    ],
)
def test_the_oscillators_true_values(estimator, paired, n, error, store):
    time = np.linspace(0, 10, 201)
    if estimator == "janon":
        outputs = outputs_of(lambda **x: oscillator(**x, t=time), INPUTS, n).rename(dim_0="time")
    else:
        study = sd.Study.create(store, INPUTS, n, seed=0, paired=paired)
        study.ingest(
            {r: oscillator(*x, time) for r, *x in study.pending().itertuples()},
            coords={"time": time},
        )
        outputs = study.outputs
    options = {"estimator": estimator, "weights": "trapezoid", "cumulative": "time"}
    result = sd.analyze(outputs.assign_coords(time=time), **options)
    found = result.cumulative["y"]
    assert found.total_order.dims == ("input", "time")
    for end, truth in TRUTH.items():
        values, low, high = (found[INDICES[at::3]].sel(time=end).to_dataarray() for at in range(3))
        np.testing.assert_allclose(values, truth, atol=error)
        # The grid's own error is about this much.
        assert (low - 3e-4 < truth).all() & (high + 3e-4 > truth).all()
    whole = result.generalized.sel(output="y")
    for name in INDICES:
        np.testing.assert_allclose(found[name][:, -1], whole[name], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "chunks"),
    [
        ({"weights": "trapezoid"}, {"sample": 24, "time": 2, "node": 2}),
        ({"weights": "uniform", "interval": "bootstrap", "per_coordinate": False}, None),
        ({"weights": xr.DataArray([1, 0, 3], dims="node"), "estimator": "saltelli"}, None),
    ],
)
def test_each_window_equals_the_analysis_of_that_part(options, chunks):
    outputs, options = field(), {"estimator": "janon"} | options
    found = sd.analyze(outputs.chunk(chunks) if chunks else outputs, cumulative="time", **options)
    found = found.cumulative["y"]
    assert found.total_order[:, 0].isnull().all()
    for stop in (2, 4, 7):
        part = sd.analyze(outputs.isel(time=slice(stop)), **options).generalized.isel(output=0)
        for name in [*INDICES, "variance"]:
            np.testing.assert_allclose(found[name][..., stop - 1], part[name], atol=1e-9)


@pytest.mark.slow
def test_the_surrogates_windows_do_not_depend_on_chunks(store, monkeypatch):
    monkeypatch.setattr("sobol_dask.methods.surrogate.driver.LOADED_VALUES", 0)
    monkeypatch.setattr("sobol_dask.methods.surrogate.later_reads.BATCH_LOADINGS", 1)
    study, time = sd.Study.create(store, INPUTS, 128, seed=0, paired=16), np.linspace(0, 3, 9)
    runs = study.pending().itertuples()
    study.ingest(
        {r: oscillator(*x, time) * [[1], [np.nan]] for r, *x in runs}, coords={"time": time}
    )
    whole, cut = (
        study.analyze(x, cumulative="time", weights="trapezoid")
        for x in (study.outputs.compute(), study.outputs.chunk(sample=50, time=2, dim_0=1))
    )
    # Rounding moves the fit a little.
    xr.testing.assert_allclose(whole.cumulative["y"], cut.cumulative["y"], atol=5e-4)
    for name in INDICES:
        np.testing.assert_allclose(
            cut.cumulative["y"][name][:, -1], cut.generalized[name][0], atol=1e-6
        )


def test_the_outputs_are_read_no_more_often():
    outputs, reads = field(), []

    def counted(block):
        reads.append(block.size)
        return block

    lazy = outputs.y.copy(data=da.from_array(outputs.y.values, (-1, 32, 4, 3)).map_blocks(counted))
    reads.clear()
    sd.analyze(lazy, estimator="janon", weights="uniform", cumulative="time")
    assert sum(reads) == outputs.y.size


def test_beyond_so_many_windows_the_rest_are_interpolated_and_marked(monkeypatch):
    time = np.linspace(0, 10, 101)
    outputs = outputs_of(lambda **x: oscillator(**x, t=time), INPUTS, 128)
    exact = sd.analyze(outputs, estimator="janon", cumulative="dim_0").cumulative["y"]
    monkeypatch.setattr(windows, "_MOST", 40)
    rough = sd.analyze(outputs, estimator="janon", cumulative="dim_0").cumulative["y"]
    assert ("interpolated" in exact, int((~rough.interpolated).sum())) == (False, 40)
    known = np.flatnonzero(~rough.interpolated)
    for found, right in zip(rough.total_order, exact.total_order, strict=True):
        np.testing.assert_allclose(found, np.interp(range(101), known, right[known]), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_they_are_saved_and_drawn(suffix, tmp_path):
    outputs = field().assign(peak=lambda x: x.y.max(["time", "node"]))
    result = sd.analyze(outputs, estimator="janon", weights="trapezoid", cumulative="time")
    result.save(tmp_path / f"r{suffix}")
    loaded = sd.Result.load(tmp_path / f"r{suffix}")
    assert list(loaded.cumulative) == ["y"]
    xr.testing.assert_identical(loaded.cumulative["y"], result.cumulative["y"])
    ax = loaded.plot("cumulative", inputs="b", ax=Figure())
    np.testing.assert_array_equal(
        ax.lines[0].get_ydata(), result.cumulative["y"].total_order.sel(input="b")
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cumulative": "depth"}, r"none of the outputs' dimensions, \['dim_0'\]"),
        ({"cumulative": True}, "not the name of a dimension"),
        ({"cumulative": "dim_0", "weights": "unit_variance"}, "fixed weight"),
    ],
)
def test_what_has_no_windows_is_refused(options, cause):
    with pytest.raises(sd.SobolDaskError, match=cause):
        sd.analyze(outputs_of(lambda a: np.outer(a, [1, 2]), uniforms("a"), 64), **options)
