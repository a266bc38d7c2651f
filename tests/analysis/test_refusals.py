"""Mistakes and sizes that are refused before anything is read."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.design.arms import coordinates
from sobol_dask.engine import tiles
from sobol_dask.methods.api import convergence


def unreadable(inputs=2, n=256, k=3, pairs=False, chunks=-1):
    def refuse():
        raise AssertionError("The outputs were read.")

    kinds = ["AB", "BA"] if pairs else ["AB"]
    arms = ["A", "B", *(f"{kind}:x{i}" for kind in kinds for i in range(inputs))]
    chunks = da.empty((len(arms), n, k), chunks=chunks).chunks
    values = da.map_blocks(refuse, chunks=chunks, meta=np.empty((0, 0, 0)))
    return xr.Dataset({"y": (("arm", "sample", "time"), values)}, coordinates(arms, n))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "jansen"}, "'auto', 'janon', 'saltelli', 'surrogate'"),
        ({"estimator": "surrogate"}, r"study\.analyze"),
        ({"confidence": 95}, "0.95"),
        ({"confidence": np.nan}, "between 0 and 1"),
        ({"on_failed": "ignore"}, "'raise', 'drop'"),
        ({"interval": "exact"}, "'asymptotic', 'bootstrap'"),
        ({"per_coordinate": None}, "True, False or a path"),
        ({"client": "127.0.0.1:8786"}, "Client"),
        ({"joint": "yes"}, "unit variance"),
        ({"joint": {"y": 0}}, "positive"),
        ({"joint": {"z": 1}}, "scale for 'z'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sd.SobolDaskError, match=message):
        sd.analyze(unreadable(), **options)


def test_an_unknown_option_that_was_passed_along():
    with pytest.raises(sd.DefinitionError, match="'weight' is not an option"):
        convergence(unreadable(), weight="trapezoid")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: y.y.data, "from_salib"),
        (lambda y: y.mean("sample"), "dimensions 'arm', with its labels, and 'sample'"),
        (lambda y: y.drop_vars("arm"), "with its labels"),
        (lambda y: y.drop_sel(arm="B"), "need the arms 'A' and 'B'"),
        (lambda y: y.sel(arm=["A", "B"]), "at least one"),
        (lambda y: y.isel(arm=[0, 1, 2, 2]), "appears 2 times"),
        (lambda y: y.assign_coords(arm=["A", "B", "AB:x", "C"]), "'C' is not the label"),
        (lambda y: y.assign_coords(arm=["A", "B", "AB:x", "BA:z"]), "without 'AB:z'"),
        (lambda y: y.isel(sample=[0, 1, 1]), "more than once"),
        (lambda y: y.assign(mean_run=y.y.mean("sample")), "'mean_run' has dimensions"),
        (lambda y: y.drop_vars("y"), "no output"),
        (lambda y: y * 1j, "not real numbers"),
        (lambda y: y.isel(time=slice(0)), "empty along 'time'"),
        (lambda y: y.rename(time="input"), "'input', a name that results use"),
        (lambda y: y.assign_coords(status=y.status + 7), "'status' must hold"),
    ],
)
def test_bad_outputs(spoil, message):
    with pytest.raises(sd.AnalysisError, match=message):
        sd.analyze(spoil(unreadable()))


def test_an_output_named_like_the_joint_index():
    with pytest.raises(sd.AnalysisError, match="Rename"):
        sd.analyze(unreadable().rename(y="joint"), joint=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        ({"inputs": 300, "pairs": True}, {}, "45,450 indices"),
        ({"inputs": 150, "pairs": True, "n": 2**14}, {}, "terms in memory"),
        ({"k": 10**8}, {}, 'per_coordinate="indices.zarr"'),
        ({"k": 5000}, {"weights": np.broadcast_to(1.0, (5000, 5000))}, "can span 4096"),
    ],
)
def test_sizes_beyond_the_limits(size, options, message):
    with pytest.raises(sd.AnalysisError, match=message):
        sd.analyze(unreadable(**size), **options)


def test_too_many_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "MOST_TILES", 2)
    with pytest.raises(sd.AnalysisError, match="3 tiles"):
        sd.analyze(unreadable(chunks=(-1, -1, 1)))
