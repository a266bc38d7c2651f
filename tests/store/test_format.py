"""The format on disk: open to plain xarray, closed to accidents, and the same in every release."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import sobol_dask as sd
from sobol_dask.models.outputs import as_fields
from sobol_dask.models.schema import Schema
from sobol_dask.store import Layout
from tests.support import files_of, uniforms

RELEASED = Path(__file__).with_name("format-1.zip")
INPUTS = {"x": stats.norm(1, 2), "soil": ["sand", "clay"], "seed": sd.Seed(), "mode": "fast"}


def model(x, soil, seed, mode):
    if x > 3:
        raise ValueError("too high")
    days = pd.date_range("2020-01-01", periods=2)
    flow = xr.DataArray([x, 2 * x], {"day": days}, attrs={"units": "m3/s"})
    return {"flow": flow, "a/b": pd.Series([soil == "clay", seed], ["clay", "seed"])}


def make(store, client):
    """How format-1.zip was made. That file must never be made again."""
    study = sd.Study.create(store, INPUTS, 8, seed=0, groups={"ground": ["soil"]})
    study.run(model, client=client)
    study.extend(12, subsets=[("x", "ground")])
    return study


@pytest.fixture
def released(store):
    shutil.unpack_archive(RELEASED, store)
    return sd.Study.open(store)


def test_a_study_of_format_1_opens_whole_and_carries_on(released, store, client):
    assert released.arms == ("A", "B", "AB:x", "AB:ground", "AB:seed", "AB:x+ground")
    status = released.status()
    assert (status.pending, list(status.reasons), released.verify()) == (
        32,
        ["ValueError: too high"],
        [],
    )
    study = sd.Study.create(store, INPUTS, 8, groups={"ground": ["soil"]})
    study.extend(16)
    study.run(model, allow_model_change=True, client=client)
    x, outputs = study.samples, study.outputs
    np.testing.assert_array_equal(outputs.flow.sel(day="2020-01-02"), (2 * x.x).where(x.x <= 3))
    np.testing.assert_array_equal(outputs["a/b"].sel(index="seed"), x.seed.where(x.x <= 3))
    assert outputs.flow.attrs == {"units": "m3/s"}


@pytest.mark.slow
def test_plain_xarray_opens_a_study_with_its_labels(store, client):
    study = make(store, client)
    script = """
import sys, xarray as xr
data = xr.open_zarr(sys.argv[1], consolidated=False)
assert "sobol_dask" not in sys.modules
print(data.flow.sel(arm="AB:x", sample=3, day="2020-01-02").values, data.flow.units)
print(data["a%2Fb"].index.values.tolist(), data.flow.status.sel(arm="A", sample=11).values)
"""
    shown = subprocess.check_output(
        [sys.executable, "-W", "error::UserWarning", "-c", script, store], text=True
    )
    expected = 2 * study.samples.x.sel(arm="AB:x", sample=3).item()
    assert shown == f"{expected} m3/s\n['clay', 'seed'] 0\n"
    assert not any(b"\x80\x05\x95" in data for data in files_of(store).values()), "a pickle"


def test_a_newer_format_is_refused_by_name(released, store):
    document = json.loads((store / "zarr.json").read_text())
    document["attributes"]["sobol_dask"] = {"format": 99}
    (store / "zarr.json").write_text(json.dumps(document))
    for call in (released.status, lambda: sd.Study.create(store, INPUTS, 8)):
        with pytest.raises(sd.StoreError, match=r"format 99.*Upgrade"):
            call()


@pytest.mark.parametrize("content", [None, "", "{}"])
def test_a_study_that_lost_its_manifest_is_not_overwritten(content, released, store):
    (store / "zarr.json").unlink() if content is None else (store / "zarr.json").write_text(content)
    before = files_of(store)
    with pytest.raises(sd.StoreError, match=r"zarr\.json"):
        sd.Study.create(store, INPUTS, 8)
    assert files_of(store) == before


def test_other_files_are_not_overwritten_and_opening_creates_nothing(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for path in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(sd.StoreError, match=r"not a study|is a file"):
            sd.Study.create(path, uniforms("x"), 4)
    with pytest.raises(sd.StoreError, match="no study at"):
        sd.Study.open(tmp_path / "typo.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_credentials_in_a_url_are_refused_without_showing_them():
    with pytest.raises(sd.StoreError, match="cannot hold credentials") as caught:
        sd.Study.open("s3://key:hunter2@bucket/study")
    assert "hunter2" not in str(caught.value)


def test_an_extension_that_never_reached_the_manifest_is_undone(released, store):
    manifest, before = (store / "zarr.json").read_bytes(), released.outputs.compute()
    released.extend(40, second_order=True)
    (store / "zarr.json").write_bytes(manifest)
    xr.testing.assert_identical(released.outputs, before)
    released.extend(13)
    assert xr.open_zarr(store, consolidated=False).status.shape == (6, 13)


def test_any_output_name_gets_a_safe_folder_of_its_own():
    names = ["T", "t", "../up", "_design", "zarr.json", "é" * 300, "é" * 301]
    schema = Schema.agreed([as_fields(dict.fromkeys(names, 1.0))], {}, False)
    keys = Layout.choose(schema, n=8, arms=3, seconds=1, most_rows=1, fold_case=True).keys.values()
    assert len({key.casefold() for key in keys} - {"zarr.json"}) == len(names)
    assert not any("/" in key or key[0] in "._" or len(key.encode()) > 255 for key in keys)
