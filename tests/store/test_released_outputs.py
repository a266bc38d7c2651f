"""Studies and results of release 0.1.0, whose outputs a new study would store differently."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from tests.store.released_outputs import INPUTS, STUDIES, dates
from tests.support import need

LIBRARIES = {
    "calendar": "cftime",
    "polars_frame": "polars",
    "quantity": "astropy",
    "vectorized_frame": "polars",
}

pytestmark = pytest.mark.filterwarnings("ignore::sobol_dask.SobolDaskWarning")


def unpacked(name, folder):
    if name in LIBRARIES:
        need(LIBRARIES[name])
    with tarfile.open(Path(__file__).with_name("released-outputs.tar.xz")) as archive:
        own = [member for member in archive if member.name.startswith((f"{name}.", f"{name}-"))]
        archive.extractall(folder, own, filter="data")
    return folder / f"{name}.zarr"


def slow_except(*quick):
    return [pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in STUDIES]


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except("dates"))
def test_a_half_finished_study_opens_whole_and_resumes_with_its_model(name, tmp_path, client):
    model, options = STUDIES[name]
    study = sd.Study.create(unpacked(name, tmp_path), INPUTS, 16)
    whole, before = np.load(tmp_path / f"{name}.npz"), study.outputs.y.compute()
    assert (study.status().done, study.verify()) == (32, [])
    np.testing.assert_array_equal(before[:, :8], whole["y"][:, :8])
    assert study.run(model, client=client, **options).done == 64
    after = study.outputs.y
    np.testing.assert_array_equal(after, whole["y"])
    assert after.dims == tuple(whole["dims"])
    for dim in after.dims[2:]:
        np.testing.assert_array_equal(after[dim], before[dim])


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except("zoned"))
def test_a_saved_result_loads_and_equals_a_new_analysis(name, tmp_path):
    outputs = sd.Study.open(unpacked(name, tmp_path)).outputs.isel(sample=slice(8))
    fresh = sd.analyze(outputs, estimator="saltelli", weights="uniform")
    paths = list(tmp_path.glob(f"{name}-result.*"))
    assert paths
    for saved in map(sd.Result.load, paths):
        for order in ("first_order", "total_order"):
            xr.testing.assert_allclose(saved.generalized[order], fresh.generalized[order])
            xr.testing.assert_allclose(
                saved.per_coordinate["y"][order], fresh.per_coordinate["y"][order]
            )


@pytest.mark.slow
def test_a_study_that_stopped_among_its_first_runs_resumes(tmp_path, client):
    study = sd.Study.open(unpacked("waiting", tmp_path))
    unpacked("dates", tmp_path)
    assert study.status().done == 5
    assert study.run(dates, client=client).done == 64
    np.testing.assert_array_equal(study.outputs.y, np.load(tmp_path / "dates.npz")["y"])
