import shutil
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.result import export
from sobol_dask.result.storage import ZarrTarget
from tests.clusters.test_s3 import bucket  # noqa: F401
from tests.result.examples import awkward, field, field_outputs, spring, stated
from tests.support import need, uniforms

WHOLE = [".nc", ".zarr"]
SUFFIXES = [".csv", ".json", *WHOLE]
SMALL = stated({"a": 0.5}, 0.1)


def assert_same(loaded, result):
    xr.testing.assert_identical(loaded.generalized, result.generalized)
    assert list(loaded.per_coordinate) == list(result.per_coordinate)
    for name, indices in result.per_coordinate.items():
        xr.testing.assert_identical(loaded.per_coordinate[name], indices)
        assert loaded.per_coordinate[name]["constant"].dtype == bool
    if result.covariance is None:
        assert loaded.covariance is None
    else:
        xr.testing.assert_equal(loaded.covariance, result.covariance)
    assert loaded.attrs == result.attrs
    assert str(loaded) == str(result)


def contents(path):
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return {file: file.read_bytes() for file in files if file.is_file()}


def stacked():
    return sd.analyze(field_outputs((2, 3)).stack(cell=("y", "x")))


def dated():
    need("cftime")
    days = xr.date_range("2000-02-28", periods=2, calendar="360_day", use_cftime=True)
    hours = pd.date_range("2000-01-01 00:00:00.001", periods=3, freq="h", tz="Europe/Paris")
    return sd.analyze(field_outputs((2, 3)).assign_coords(y=days, x=hours))


def bare():
    return replace(SMALL, covariance=None, attrs={**SMALL.attrs, "seed": 2**100, "joint": None})


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "error::FutureWarning")
@pytest.mark.parametrize("suffix", WHOLE)
@pytest.mark.parametrize("make", [awkward, stacked, dated, bare])
def test_a_result_comes_back_whole(tmp_path, make, suffix):
    result = make()
    result.save(tmp_path / "new folder" / f"result{suffix}")
    assert_same(sd.Result.load(tmp_path / "new folder" / f"result{suffix}"), result)


@pytest.mark.parametrize("suffix", WHOLE)
def test_plain_xarray_reads_a_result(tmp_path, suffix):
    spring().save(path := tmp_path / f"result{suffix}")
    options = {"engine": "zarr", "consolidated": False} if suffix == ".zarr" else {}
    with xr.open_dataset(path, group="per_coordinate/y", **options) as read:
        xr.testing.assert_equal(read, spring().per_coordinate["y"])
        assert (read.time.units, read.attrs["units"], read.attrs["n"]) == ("s", "m", 256)


def test_a_lazy_result_can_be_saved_over_its_own_source_and_as_netcdf(tmp_path):
    field().save(tmp_path / "r.zarr")
    lazy = sd.Result.load(tmp_path / "r.zarr")
    assert dask.is_dask_collection(lazy.per_coordinate["heat"].first_order)
    for name in ("r.zarr", "r.nc"):
        lazy.save(tmp_path / name)
        assert_same(sd.Result.load(tmp_path / name), field())


def test_a_result_written_region_by_region(tmp_path):
    result = field()
    indices = result.per_coordinate["heat"]
    target = ZarrTarget.begin(tmp_path / "r.zarr", ["heat"])
    target.write("heat", xr.zeros_like(indices.chunk(y=8)))
    for rows in (slice(8, 12), slice(0, 8)):
        target.write_region(
            "heat", {k: v.values for k, v in indices.isel(y=rows).items()}, (rows, slice(None))
        )
    with pytest.raises(sd.StoreError, match="never finished"):
        sd.Result.load(tmp_path / "r.zarr")
    target.finish(result)
    assert_same(sd.Result.load(tmp_path / "r.zarr"), result)


def test_workers_write_a_result_that_loads(tmp_path, client):
    outputs = field_outputs().chunk(sample=128, y=5)
    sd.analyze(outputs, per_coordinate=tmp_path / "r.zarr", client=client)
    loaded = sd.Result.load(tmp_path / "r.zarr").per_coordinate["heat"]
    xr.testing.assert_allclose(loaded, field().per_coordinate["heat"], atol=1e-7)


@pytest.mark.slow
def test_a_result_in_a_bucket(bucket, monkeypatch):  # noqa: F811
    endpoint, files = bucket
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    files.clear_instance_cache()
    SMALL.save(url := "s3://studies/result.zarr")
    field().save(url)
    assert_same(sd.Result.load(url), field())
    files.pipe("studies/mine.zarr/notes", b"mine")
    with pytest.raises(sd.StoreError, match="left as it is"):
        SMALL.save("s3://studies/mine.zarr")
    assert files.ls("studies") == ["studies/mine.zarr", "studies/result.zarr"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_earlier_result_is_replaced(tmp_path, suffix):
    SMALL.save(path := tmp_path / f"result [1]*{suffix}")
    before = contents(path)
    stated({"b": 0.1}, 0.1).save(path)
    assert contents(path) != before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("folder", [False, True])
def test_anything_else_is_left_alone(tmp_path, suffix, folder):
    path = tmp_path / f"mine{suffix}"
    if folder:
        path.mkdir()
    (path / "notes" if folder else path).write_text("input,output\n1,2\n")
    before = contents(path)
    with pytest.raises(sd.StoreError, match="left as it is"):
        SMALL.save(path)
    assert contents(path) == before


def test_other_peoples_datasets_are_left_alone(tmp_path):
    data = xr.Dataset({"generalized": ("x", [1.0])})
    data.to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    data.to_zarr(tmp_path / "data.zarr", consolidated=False)
    for name in ("data.nc", "data.zarr"):
        with pytest.raises(sd.StoreError, match="left as it is"):
            SMALL.save(tmp_path / name)
        with pytest.raises(sd.StoreError, match="not a result"):
            sd.Result.load(tmp_path / name)


def test_a_study_is_never_overwritten(tmp_path):
    SMALL.save(tmp_path / "result.zarr")
    for store in ("study.zarr", "result.zarr/study.zarr"):
        sd.Study.create(tmp_path / store, uniforms("a"), n=8, seed=0)
    (tmp_path / "link.zarr").symlink_to(tmp_path / "study.zarr")
    before = contents(tmp_path)
    for name in ("study.zarr", "study.zarr/zarr.json", "link.zarr", "result.zarr"):
        with pytest.raises(sd.StoreError, match="left as it is"):
            SMALL.save(tmp_path / name)
    with pytest.raises(sd.StoreError, match="left as it is"):
        ZarrTarget.begin(tmp_path / "study.zarr", ["y"])
    with pytest.raises(sd.StoreError, match=r"Study\.open"):
        sd.Result.load(tmp_path / "study.zarr")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("suffix", WHOLE)
def test_a_save_that_fails_keeps_the_earlier_result(tmp_path, suffix):
    def full_disk(block):
        raise OSError(28, "No space left on device")

    SMALL.save(path := tmp_path / f"result{suffix}")
    indices = field().per_coordinate["heat"].chunk()
    broken = indices.map_blocks(full_disk, template=indices)
    with pytest.raises(sd.StoreError, match="No space left"):
        replace(field(), per_coordinate={"heat": broken}).save(path)
    assert_same(sd.Result.load(path), SMALL)
    assert list(tmp_path.iterdir()) == [path]


def test_paths_that_cannot_be_used(tmp_path):
    with pytest.raises(sd.DefinitionError, match=r"End its name in \.csv"):
        SMALL.save(tmp_path / "result.xlsx")
    with pytest.raises(sd.DefinitionError, match="holds every output"):
        SMALL.save(tmp_path / "result.nc", output="y")
    with pytest.raises(sd.DefinitionError, match="Only zarr"):
        SMALL.save("nowhere://bucket/result.nc")
    with pytest.raises(sd.StoreError, match="credentials") as caught:
        SMALL.save("nowhere://me:hunter2@bucket/result.zarr")
    assert "hunter2" not in str(caught.value)
    with pytest.raises(sd.StoreError, match="Cannot open nowhere://"):
        SMALL.save("nowhere://bucket/result.zarr")
    with pytest.raises(sd.StoreError, match=r"cannot hold \*"):
        SMALL.save("nowhere://bucket/*.zarr")
    with pytest.raises(sd.StoreError, match="nothing has that name"):
        sd.Result.load(tmp_path / "result.nc")
    assert not list(tmp_path.iterdir())


def test_a_newer_format_is_refused_by_name(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(export, "VERSION", 2)
        SMALL.save(tmp_path / "r.nc")
    with pytest.raises(sd.StoreError, match=r"format 2.*Upgrade"):
        sd.Result.load(tmp_path / "r.nc")


def test_a_damaged_chunk_is_not_read_as_indices(tmp_path):
    field().save(tmp_path / "r.zarr")
    chunk = tmp_path / "r.zarr/per_coordinate/heat/first_order/c/0/0/0"
    data = bytearray(chunk.read_bytes())
    data[len(data) // 2] ^= 1
    chunk.write_bytes(data)
    with pytest.raises(sd.StoreError, match=r"r.zarr is damaged.*checksum"):
        sd.Result.load(tmp_path / "r.zarr").per_coordinate["heat"].load()


def test_a_result_that_lost_an_array_is_called_damaged(tmp_path):
    SMALL.save(tmp_path / "r.zarr")
    shutil.rmtree(tmp_path / "r.zarr/generalized/first_order")
    with pytest.raises(sd.StoreError, match=r"damaged.*first_order"):
        sd.Result.load(tmp_path / "r.zarr")


def same_or_refused(path, whole):
    """Tell whether a saved result is refused. If it is not, its numbers must be right."""
    try:
        loaded = sd.Result.load(path)
        parts = (
            loaded.generalized,
            loaded.covariance.to_dataset(),
            loaded.per_coordinate["heat"].load(),
        )
    except sd.StoreError:
        return True
    expected = whole.generalized, whole.covariance.to_dataset(), whole.per_coordinate["heat"]
    for found, right in zip(parts, expected, strict=True):
        for name, variable in right.variables.items():
            if variable.dtype.kind in "fb":
                np.testing.assert_array_equal(found[name], variable)
    return False


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["delete", "flip", "cut"])
def test_damage_to_any_chunk_of_a_saved_zarr_gets_our_own_error(harm, tmp_path):
    field().save(path := tmp_path / "r.zarr")
    chunks = [file for file in path.rglob("*") if file.is_file() and file.name != "zarr.json"]
    assert len(chunks) > 20
    for file in chunks:
        data = file.read_bytes()
        file.write_bytes(data[:-1] if harm == "cut" else bytes([data[0] ^ 1]) + data[1:])
        if harm == "delete":
            file.unlink()
        assert same_or_refused(path, field()), file
        file.write_bytes(data)


def test_a_netcdf_file_that_is_cut_short_or_has_a_wrong_bit_gets_our_own_error(tmp_path):
    field().save(path := tmp_path / "r.nc")
    data = path.read_bytes()
    at = data.index(field().generalized.total_order.values.tobytes())
    for damaged in (data[: len(data) // 2], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(sd.StoreError, match="damaged"):
            sd.Result.load(path)


def test_a_result_with_a_strip_of_nothing_but_nan_is_whole(tmp_path):
    outputs = field_outputs().chunk(y=1)  # Its first row is constant.
    result = sd.analyze(outputs, per_coordinate=tmp_path / "r.zarr")
    assert result.per_coordinate["heat"].total_order.isel(y=0).isnull().all()
