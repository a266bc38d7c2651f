"""A shared folder as NFS shows it: reads that fail once, and writes that show late."""

import errno
import os
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import sobol_dask as sd
from sobol_dask.clusters import local_client
from sobol_dask.store import patience, runs
from tests.clusters.support import IN_PROCESS
from tests.support import lines, logged, uniforms

slow = pytest.mark.slow


@pytest.fixture
def study(store):
    return sd.Study.create(store, uniforms("a"), 16, seed=0)


@pytest.fixture(scope="module")
def worker():
    """A worker of its own, whose view of the files each test may spoil and then restores."""
    with local_client(1) as client:
        yield client


def spoil_files(rule):
    """Pass every opening of a file in this process by `rule`, which may raise or name another."""
    import io

    plain = io.open = getattr(io.open, "plain", io.open)
    if rule:
        io.open = lambda file, mode="r", *a, **k: plain(rule(file, mode) or file, mode, *a, **k)
        io.open.plain = plain


@pytest.fixture
def spoil(worker):
    yield lambda rule: worker.run(spoil_files, rule)
    worker.run(spoil_files, None)


def assert_made_once(study, log):
    np.testing.assert_array_equal(study.outputs.y, study.samples.a)
    assert len(lines(log)) == study.status().total


def test_a_read_that_gives_a_stale_handle_is_made_again(study, store):
    study.ingest(study.pending().a.to_dict())
    failed = set()

    def once_each(file, mode):
        if str(store) in str(file) and (file, threading.get_ident()) not in failed:
            failed.add((file, threading.get_ident()))
            if sum(seen == file for seen, _ in failed) == 1:
                raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))

    spoil_files(once_each)
    try:
        np.testing.assert_array_equal(study.outputs.y, study.samples.a)
    finally:
        spoil_files(None)
    assert len(failed) > 5


@slow
def test_a_worker_holds_its_runs_through_errors_that_pass(study, worker, spoil, tmp_path):
    count = iter(range(10**6))

    def now_and_then(file, mode):
        if ".zarr" in str(file) and (number := next(count)) % 41 < 5:
            code = (errno.ESTALE, errno.EIO, errno.ETIMEDOUT)[number % 3]
            raise OSError(code, os.strerror(code))

    spoil(now_and_then)
    study.run(logged(lambda a: a, tmp_path / "calls"), repeats=0, client=worker)
    assert_made_once(study, tmp_path / "calls")


@slow
@pytest.mark.parametrize("name", ["_driver/zarr.json", "study.zarr/zarr.json", "status/", ".npz"])
def test_a_file_that_a_worker_sees_late_is_waited_for(name, study, worker, spoil, tmp_path):
    first = {}

    def not_there_yet(file, mode):
        found = name in str(file) and "r" in mode and Path(file).exists()
        late = 6 if "_driver" in name else 1.5
        if found and time.time() < first.setdefault(name, time.time()) + late:
            raise FileNotFoundError(errno.ENOENT, "cached as absent")

    spoil(not_there_yet)
    study.run(logged(lambda a: a, tmp_path / "calls"), repeats=0, client=worker)
    assert_made_once(study, tmp_path / "calls")


@slow
@pytest.mark.parametrize("name", ["study.zarr/zarr.json", "y/zarr.json", "status/c.0.0"])
def test_an_old_version_of_a_file_is_not_written_over(name, study, store, worker, spoil, tmp_path):
    model = logged(lambda a: a, tmp_path / "calls")
    study.run(model, repeats=0, client=worker)
    (old := tmp_path / "old").write_bytes((store / name.removeprefix("study.zarr/")).read_bytes())
    study.extend(20)
    study.run(model, repeats=0, client=worker)
    study.extend(32)
    first = {}

    def cached(file, mode):
        wanted = str(file).endswith(name) and "r" in mode
        return old if wanted and time.time() < first.setdefault(0, time.time()) + 2 else None

    spoil(cached)
    study.run(model, repeats=0, client=worker)
    assert_made_once(study, tmp_path / "calls")


@slow
@pytest.mark.parametrize("error", [OSError(errno.EROFS, "Read-only"), MemoryError("Exhausted")])
def test_runs_that_one_worker_cannot_write_are_written_by_the_driver(error, study, tmp_path):
    def read_only(file, mode):
        if ".zarr" in str(file) and "r" not in mode:
            raise error

    with local_client(2) as client:
        client.run(spoil_files, read_only, workers=[min(client.nthreads())])
        model = logged(lambda a: time.sleep(0.05) or a, tmp_path / "calls")
        status = study.run(model, repeats=0, client=client)
    assert_made_once(study, tmp_path / "calls")
    assert error.args[-1] in "".join(status.usage.set_aside.values())


@slow
def test_an_outage_that_does_not_pass_ends_with_its_cause(study, monkeypatch):
    def fails(*_, **__):
        raise patience.StoreUnavailableError("Cannot write the store: it is down.")

    monkeypatch.setattr(patience, "OUTAGE_SECONDS", 0.5)
    monkeypatch.setattr(runs, "save_pilot", fails)
    with Client(n_workers=1, **IN_PROCESS), pytest.raises(sd.StoreError, match="it is down"):
        study.run(lambda a: a)
