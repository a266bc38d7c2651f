"""How often outputs are read, where the work is done, and how much memory it takes."""

import tracemalloc
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.engine import tiles
from sobol_dask.methods.pick_freeze import fused, reduction
from tests.support import outputs_of, uniforms


@pytest.fixture(scope="module")
def outputs():
    def field(a, b):
        return np.sin(np.multiply.outer(a, np.arange(1, 31)) + b[:, None] * 3).reshape(-1, 5, 6)

    fields = outputs_of(field, uniforms("a", "b"), 512, second_order=True)
    return fields.assign_coords(dim_0=np.arange(5.0)).assign(
        level=fields.y.mean(["dim_0", "dim_1"])
    )


@pytest.fixture(autouse=True)
def keep_small_chunks_as_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_VALUES", 1)


def counted(array):
    """A lazy array, and how often each of its blocks has been computed."""
    reads = Counter()

    def read(block, block_id):
        reads[block_id] += 1
        return block

    lazy = array.chunk(sample=32, dim_0=3)
    return lazy.copy(data=lazy.data.map_blocks(read, meta=lazy.data[:0, :0], name="read")), reads


def assert_same(found, expected):
    xr.testing.assert_allclose(found.generalized, expected.generalized)
    assert list(found.per_coordinate) == list(expected.per_coordinate)
    for name, indices in expected.per_coordinate.items():
        xr.testing.assert_allclose(found.per_coordinate[name], indices)
        assert found.per_coordinate[name].attrs == indices.attrs


@pytest.mark.parametrize("interval", ["asymptotic", "bootstrap"])
def test_a_small_output_is_read_once_and_not_before_it_is_analysed(outputs, interval):
    lazy, reads = counted(outputs.y)
    expression = np.exp(lazy.sel(dim_0=slice(1, 4)))
    assert not reads
    sd.analyze(expression, interval=interval, weights="trapezoid")
    assert list(reads.values()) == [1] * 32


@pytest.mark.parametrize("interval", ["asymptotic", "bootstrap"])
def test_no_tile_of_a_large_output_is_read_twice_for_its_centre(outputs, interval, monkeypatch):
    monkeypatch.setattr(reduction, "CENTRE_VALUES", 100)
    lazy, reads = counted(outputs.y)
    sd.analyze(lazy, interval=interval)
    assert list(reads.values()) == [1] * 32


def test_work_that_tiles_share_is_done_once(outputs):
    lazy, reads = counted(outputs.y)
    sd.analyze(lazy - lazy.mean(["arm", "sample"]))
    assert list(reads.values()) == [1] * 32


def test_an_arm_that_was_not_selected_is_not_read(store):
    study = sd.Study.create(store, uniforms("a", "b"), 64, seed=0)
    study.ingest(study.pending().eval("y = a + 2 * b"))
    whole = sd.analyze(study.outputs, estimator="janon").generalized
    for chunk in store.glob("y/c.2.*"):
        chunk.unlink()
    some = sd.analyze(study.outputs.sel(arm=["B", "AB:b", "A"]), estimator="janon")
    xr.testing.assert_allclose(some.generalized, whole.sel(input=["b"]))
    with pytest.raises(sd.StoreError, match=r"c\.2\.0"):
        sd.analyze(study.outputs, estimator="janon")


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["auto", "janon", "saltelli"])
@pytest.mark.parametrize("dtype", ["float32", "float64", "int32"])
def test_the_compiled_kernel_gives_what_numpy_does(estimator, dtype, monkeypatch):
    def wave(a, b, c):
        return 50 * np.sin(np.multiply.outer(a, np.linspace(1, 9, 301)) + (b * c)[:, None])

    y = outputs_of(wave, uniforms("a", "b", "c"), 203, second_order=True).y.astype(dtype)
    y[..., 7] = 0 if dtype == "int32" else np.nan
    options = {"estimator": estimator, "weights": np.arange(301) % 7}
    expected = sd.analyze(y, **options)
    monkeypatch.setattr(reduction, "COMPILED_VALUES", 1)
    monkeypatch.setattr(reduction, "CENTRE_VALUES", 10**6)
    assert_same(sd.analyze(y.chunk(sample=70), **options), expected)
    assert fused._compiled().signatures


def test_unit_variance_weights_take_two_reads(outputs):
    lazy, reads = counted(outputs.y)
    sd.analyze(lazy, weights="unit_variance")
    assert set(reads.values()) == {2}


def test_bootstrap_intervals_are_close_to_asymptotic_ones_and_can_be_repeated(outputs):
    independent = outputs.assign_coords(sample=outputs["sample"].assign_attrs(sampler="random"))
    for options in ({}, {"estimator": "janon", "weights": "unit_variance"}):
        asymptotic, resampled, again = (
            sd.analyze(independent, interval=interval, joint=True, **options)
            for interval in ("asymptotic", "bootstrap", "bootstrap")
        )
        assert "bootstrap" in resampled.attrs["interval_method"]
        xr.testing.assert_equal(resampled.generalized, again.generalized)
        for order in ("first_order", "total_order", "second_order"):
            one, other = (result.generalized for result in (asymptotic, resampled))
            np.testing.assert_array_equal(one[order], other[order])
            widths = [x[f"{order}_high"] - x[f"{order}_low"] for x in (one, other)]
            np.testing.assert_allclose(*widths, rtol=0.15)


def test_per_coordinate_indices_can_be_skipped(outputs):
    result = sd.analyze(outputs, per_coordinate=False)
    assert not result.per_coordinate
    xr.testing.assert_allclose(result.generalized, sd.analyze(outputs).generalized)


def test_per_coordinate_indices_go_to_zarr_from_uneven_chunks(outputs, tmp_path):
    lazy = outputs.chunk(sample=200, dim_0=(1, 2, 2), dim_1=4)
    result = sd.analyze(lazy, per_coordinate=tmp_path / "indices.zarr")
    assert result.per_coordinate["y"].first_order.chunks is not None
    assert_same(result, sd.analyze(outputs))
    assert_same(sd.Result.load(tmp_path / "indices.zarr"), result)


def test_workers_give_the_same_result_and_keep_nothing(outputs, client, tmp_path, monkeypatch):
    monkeypatch.setattr(reduction, "CENTRE_VALUES", 10_000)
    expected, lazy = sd.analyze(outputs), outputs.chunk(sample=100, dim_0=2)
    held = set(client.futures)
    for destination in (True, tmp_path / "indices.zarr"):
        assert_same(sd.analyze(lazy, client=client, per_coordinate=destination), expected)
    names = client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.task_prefixes))
    assert {"mean", "sum", "combine", "per-coordinate", "write-indices"} <= names
    found = sd.analyze(lazy, client=client, weights="unit_variance")
    assert_same(found, sd.analyze(outputs, weights="unit_variance"))
    assert set(client.futures) <= held


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "n", "mebibytes"),
    [(50_000, 256, 120), pytest.param(10**6, 256, 450, marks=pytest.mark.slow)],
)
def test_the_same_line_in_every_cell_of_a_wide_field_in_bounded_memory(
    cells, n, mebibytes, monkeypatch
):
    monkeypatch.setattr(reduction, "COMPILED_VALUES", 2**40)
    line = outputs_of(lambda x1, x2: x1 + 2 * x2, uniforms("x1", "x2"), n).chunk(sample=32)
    field = line * xr.DataArray(da.ones(cells, chunks=12_500), dims="cell")
    assert field.y.nbytes > 3 * mebibytes * 2**20
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2):
            result = sd.analyze(field)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < mebibytes * 2**20
    assert np.abs(result.generalized.first_order[0] - [0.2, 0.8]).max() < 0.02
    assert np.abs(result.per_coordinate["y"].total_order.T - [0.2, 0.8]).max() < 0.02
