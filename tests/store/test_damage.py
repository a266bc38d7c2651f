"""A damaged chunk is named, never read as data, and costs only its own runs."""

import shutil

import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from tests.support import files_of, lines, logged, uniforms


def model(x1, x2):
    return [0.0, 0.0] if x1 < 0.5 else [x1, x2]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """Chunks of 256 samples, filled in two batches."""
    study = sd.Study.create(tmp_path_factory.mktemp("sound") / "s.zarr", uniforms("x1", "x2"), 300)
    results = {run: model(**row) for run, row in study.pending().to_dict("index").items()}
    late = {"s299a1": results.pop("s299a1")}
    study.ingest(results, coords={"time": [1.0, 2.0]})
    earlier = files_of(study.store)
    study.ingest(late)
    return study, earlier


@pytest.fixture
def study(sound, store):
    shutil.copytree(sound[0].store, store)
    return sd.Study.open(store)


def flip(path):
    data = bytearray(path.read_bytes())
    data[5] ^= 1
    path.write_bytes(data)


HARMS = {"flipped": flip, "emptied": lambda p: p.write_bytes(b""), "deleted": lambda p: p.unlink()}


@pytest.mark.parametrize("harm", HARMS)
def test_a_harmed_output_chunk_is_named_and_its_runs_are_requeued(harm, study, store):
    HARMS[harm](store / "y/c.2.1.0")
    for read in (study.analyze, study.outputs.y.sum("time").compute):
        with pytest.raises(sd.StoreError, match=r"y/c\.2\.1\.0 .*verify"):
            read()
    before = files_of(store)
    (damage,) = study.verify()
    assert files_of(store) == before
    assert study.verify(requeue=True) == [damage]
    assert list(damage.runs) == list(study.pending().index) == [f"s{i}a2" for i in range(256, 300)]
    assert study.verify() == []


def test_requeued_runs_alone_are_made_again(study, sound, store, tmp_path, client):
    counted = logged(model, tmp_path / "calls")
    flip(store / "y/c.0.1.0")
    flip(store / "status/c.3.1")
    with pytest.raises(sd.StoreError, match=r"status/c\.3\.1"):
        study.run(counted, client=client)
    study.verify(requeue=True)
    study.run(counted, client=client)
    assert len(lines(tmp_path / "calls")) == 2 * 44 + 2  # With the repeats.
    xr.testing.assert_identical(study.outputs, sound[0].outputs)


def test_a_chunk_that_a_power_cut_left_behind_its_status_is_noticed(study, sound, store):
    old = next(data for path, data in sound[1].items() if path.match("y/c.1.1.0"))
    (store / "y/c.1.1.0").write_bytes(old)
    with pytest.raises(sd.StoreError, match=r"y/c\.1\.1\.0 .* out of date"):
        study.outputs.sum().compute()
    assert [damage.runs for damage in study.verify()] == [("s299a1",)]


@pytest.mark.parametrize("harm", ["flipped", "deleted"])
@pytest.mark.parametrize(
    "chunk", ["time/c.0", "_design/codes/c.0.0.0", "_design/unit/c.0.0.0", "arm/c.0"]
)
def test_labels_and_base_points_are_mended_without_runs(chunk, harm, study, sound, store):
    HARMS[harm](store / chunk)
    if chunk.startswith(("time", "_design/codes")):
        with pytest.raises(sd.StoreError, match=chunk):
            xr.merge([study.samples, study.outputs])
    assert [(d.chunk, d.runs) for d in study.verify(requeue=True)] == [(chunk, ())]
    assert sorted(files_of(store).values()) == sorted(files_of(sound[0].store).values())


def test_values_written_without_their_status_are_not_data(study, store):
    (store / "status/c.1.1").unlink()
    assert np.isnan(study.outputs.y[1, 256:]).all()
    with pytest.raises(sd.AnalysisError):
        sd.analyze(study.outputs.sum("time"))
