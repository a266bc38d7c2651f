"""Studies and results of release 0.1.0, whose outputs a new study would store differently."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from tests.store.released_outputs import INPUTS, STUDIES, dates
from tests.store.released_projections import GRIDS, projected
from tests.support import need

LIBRARIES = {
    "calendar": "cftime",
    "on_calendar": "cftime",
    "polars_frame": "polars",
    "quantity": "astropy",
    "vectorized_frame": "polars",
}

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sobol_dask.SobolDaskWarning")]


def unpacked(name, folder, file="released-outputs.tar.xz"):
    if name in LIBRARIES:
        need(LIBRARIES[name])
    with tarfile.open(Path(__file__).with_name(file)) as archive:
        own = [member for member in archive if member.name.startswith((f"{name}.", f"{name}-"))]
        archive.extractall(folder, own, filter="data")
    return folder / f"{name}.zarr"


@pytest.mark.parametrize("name", STUDIES)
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


@pytest.mark.parametrize("name", GRIDS)
def test_a_projected_study_resumes_with_the_coefficients_that_it_began_with(name, tmp_path, client):
    study = sd.Study.open(unpacked(name, tmp_path, "released-projections.tar.xz"))
    assert study.run(projected(name), client=client).done == 64
    for output, whole in np.load(tmp_path / f"{name}.npz").items():
        np.testing.assert_allclose(study.outputs[output], whole, rtol=0, atol=1e-9)
    study.extend(32)  # By now it has the present fingerprint.
    assert study.run(projected(name), client=client).done == 128


@pytest.mark.parametrize("name", STUDIES)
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


def test_a_study_that_stopped_among_its_first_runs_resumes(tmp_path, client):
    study = sd.Study.open(unpacked("waiting", tmp_path))
    unpacked("dates", tmp_path)
    assert study.status().done == 5
    assert study.run(dates, client=client).done == 64
    np.testing.assert_array_equal(study.outputs.y, np.load(tmp_path / "dates.npz")["y"])
