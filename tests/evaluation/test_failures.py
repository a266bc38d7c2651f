"""Whatever a model does, it fails that run alone, and the store says why."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sobol_dask as sd
from sobol_dask.clusters import local_client
from tests.support import is_running, lines, logged, uniforms, wait_until


def test_exactly_the_runs_at_fault_fail(store, tmp_path, client):
    study = sd.Study.create(store, uniforms("x1", "x2"), 32, seed=0)
    children = str(tmp_path / "children")

    def hang():
        for detached in (False, True):
            child = subprocess.Popen(["sleep", "600"], start_new_session=detached)
            with Path(children).open("a") as file:
                print(child.pid, file=file)
        ctypes.PyDLL(None).sleep(600)  # Holds the GIL, as a Fortran call would.

    def hoard():
        kept = np.ones(10**8 // 2)
        time.sleep(600)
        return kept

    faults = {
        "ZeroDivisionError: division by zero": lambda: 1 / 0,
        "NaN or infinite": lambda: [np.nan, 0.0],
        "shape (3,), but the study has (2,)": lambda: [0.0, 0.0, 0.0],
        "SystemExit: 3": lambda: sys.exit(3),
        "exit code 4": lambda: os._exit(4),
        "Segmentation fault": lambda: ctypes.string_at(0),
        "SIGKILL": lambda: os.kill(os.getpid(), signal.SIGKILL),
        "timeout after 5 s": hang,
        "out of memory": hoard,
    }
    # The first samples of B, so that the pilot meets some of the faults too.
    x = study.samples.sel(arm="B")
    at = {(x.x1.item(i), x.x2.item(i)): fault for i, fault in enumerate(faults.values())}

    def model(x1, x2):
        return at[x1, x2]() if (x1, x2) in at else [x1, x2]

    status = study.run(model, timeout=5, memory="300 MB", client=client)
    failures = study.failures()
    assert (status.done, status.failed, status.pending) == (128 - len(faults), len(faults), 0)
    assert failures.index.tolist() == [f"s{i}a1" for i in range(len(faults))]
    assert all(part in reason for part, reason in zip(faults, failures.reason, strict=True))
    assert failures.x1.tolist() == x.x1.values[: len(faults)].tolist()
    assert "1 / 0" in failures.detail["s0a1"]
    assert "in model" in failures.detail["s5a1"]
    assert failures.duration["s7a1"] >= 5
    outputs = study.outputs
    np.testing.assert_array_equal(outputs.y[..., 0], study.samples.x1.where(outputs.status == 1))
    assert len(lines(children)) == 2
    assert not any(map(is_running, lines(children)))
    with pytest.raises(sd.AnalysisError, match="s0a1"):
        sd.analyze(outputs.sum("dim_0"))


@pytest.mark.slow
def test_a_vectorized_call_is_halved_until_the_fault_is_alone(store, client):
    study = sd.Study.create(store, uniforms("x1", "x2"), 16, seed=0)
    raises, crashes, spoils = study.samples.x1.sel(arm="A").values[[7, 9, 12]].tolist()

    def model(x1, x2):
        if raises in x1:
            raise ValueError("no")
        if crashes in x1:
            os._exit(1)
        return np.where(x1 == spoils, np.inf, x1)

    study.run(model, vectorized=True, client=client)
    expected = study.samples.x1.where(~study.samples.x1.isin([raises, crashes, spoils]))
    np.testing.assert_array_equal(study.outputs.y, expected)
    assert sorted(study.status().reasons.values()) == [2, 2, 2]


def test_reasons_that_differ_in_a_number_are_one_and_a_run_replays(store, client):
    def model(x1, x2):
        if x1 > 0.75:
            raise ValueError(f"diverged at {x1}")
        return x1

    study = sd.Study.create(store, uniforms("x1", "x2"), 16, seed=0)
    assert study.run(model, client=client).reasons == {"ValueError: diverged at …": 16}
    failure = study.failures().iloc[0]
    with pytest.raises(ValueError, match=str(failure.x1)):
        study.replay(model, failure.name)
    with pytest.warns(sd.SobolDaskWarning, match=r"shape \(2,\)"):
        assert study.replay(lambda x1, x2: [x1, x2], failure.name) == [failure.x1, failure.x2]
    with pytest.raises(sd.DefinitionError, match="no run 's16a0'"):
        study.replay(model, "s16a0")


@pytest.fixture
def lone():
    """One worker, so that no failure is tried on another."""
    with local_client(1) as client:
        yield client


@pytest.mark.slow
def test_retries_and_retry_failed(store, tmp_path, lone):
    log = tmp_path / "calls"

    def flaky(x1, x2):
        """Succeed at the fourth attempt where x1 is high."""
        if x1 > 0.75 and sum(repr(x1) in s and repr(x2) in s for s in lines(log)) < 4:
            raise OSError("no licence free")
        return x1

    study, model = sd.Study.create(store, uniforms("x1", "x2"), 8, seed=0), logged(flaky, log)
    for options, failed, calls in [
        ({"retries": 1}, 8, 24 + 16),
        ({"retries": 5}, 8, 24 + 16),
        ({"retry_failed": True}, 8, 24 + 24),
        ({"retry_failed": True, "retries": 5}, 0, 24 + 32),
    ]:
        assert (study.run(model, client=lone, repeats=0, **options).failed, len(lines(log))) == (
            failed,
            calls,
        )
    np.testing.assert_array_equal(study.outputs.y, study.samples.x1)


@pytest.mark.slow
def test_a_broken_model_stops_early_with_its_traceback(store, tmp_path, client):
    def broken(x1, x2):
        return {}["missing key"]

    study = sd.Study.create(store, uniforms("x1", "x2"), 1024)
    with pytest.raises(sd.ModelError, match=r'(?s)in broken\s+return {}\["missing key"\]'):
        study.run(logged(broken, tmp_path / "calls"), client=client)
    assert 20 <= study.status().failed <= len(lines(tmp_path / "calls")) < 200
    assert study.run(lambda x1, x2: x1, client=client).done == 4096


@pytest.mark.slow
def test_a_resume_in_a_broken_environment_stops_early_too(store, tmp_path, client):
    data = tmp_path / "data"
    data.write_text("2")
    study = sd.Study.create(store, uniforms("x1", "x2"), 8)

    def model(x1, x2):
        return x1 * float(data.read_text())

    study.run(model, client=client)
    study.extend(2**14)
    data.unlink()
    with pytest.raises(sd.ModelError, match="FileNotFoundError"):
        study.run(model, client=client)
    assert study.status().pending > 2**15


def test_expected_failures_need_not_stop_a_study(store, client):
    study = sd.Study.create(store, uniforms("x1"), 8)
    assert study.run(lambda x1: np.nan, stop_early=False, client=client).failed == 24


@pytest.mark.slow
def test_fast_failures_do_not_stop_a_study_of_slow_successes(store, client):
    study = sd.Study.create(store, uniforms("x1", "x2"), 32, seed=0)
    slow = study.samples.x1.values[:2, :3].ravel()[[0, 1, 2, 4, 5]].tolist()

    def model(x1, x2):
        time.sleep(0.2 * (x1 in slow))
        return x1 if x1 in slow else np.nan

    assert study.run(model, client=client).done == 10


def test_pilot_runs_survive_wrong_coords(store, tmp_path, client):
    model = logged(lambda x1: [x1, x1], tmp_path / "calls")
    study = sd.Study.create(store, uniforms("x1"), 8)
    with pytest.raises(sd.ModelError, match=r"shape \(3,\).*shape \(2,\)"):
        study.run(model, coords={"t": [0, 1, 2]}, client=client)
    assert study.run(model, coords={"t": [0, 1]}, client=client).done == 24
    assert (
        len(lines(tmp_path / "calls")) <= 24 + 2 + 2
    )  # Repeats, and one cut short on each worker.
    with pytest.raises(sd.DefinitionError, match="differs from the study"):
        study.run(model, coords={"t": [0, 2]}, client=client)


def test_a_model_whose_output_was_refused_can_be_mended(store, client):
    study = sd.Study.create(store, uniforms("x1"), 8)
    with pytest.raises(sd.ModelError, match="'status' is reserved"):
        study.run(lambda x1: {"status": x1}, client=client)
    assert study.run(lambda x1: {"state": x1}, client=client).done == 24


@pytest.mark.slow
def test_uneven_grids_fail_or_are_interpolated(store, client):
    def model(x1):
        time = np.linspace(0, 1, 7 if x1 > 0.75 else 5)
        return pd.Series(x1 * time, pd.Index(time, name="time"))

    study = sd.Study.create(store, uniforms("x1"), 8, seed=0)
    ((reason, count),) = study.run(model, client=client).reasons.items()
    assert ("(7,)" in reason, "(5,)" in reason, count) == (True, True, 6)
    study.run(model, interpolate=True, retry_failed=True, client=client)
    np.testing.assert_allclose(study.outputs.y, study.samples.x1 * study.outputs.time)


@pytest.mark.slow
def test_a_changed_model_is_refused_unless_intended(store, client):
    study = sd.Study.create(store, uniforms("x1"), 4)
    study.run(lambda x1: 2 * x1, client=client)
    for _ in range(2):  # Even with nothing to run: the old outputs are not this model's.
        with pytest.raises(sd.ModelError, match=r"the code of <lambda>.*allow_model_change"):
            study.run(lambda x1: x1 + x1, client=client)
        study.extend(8)
    assert study.run(lambda x1: x1 + x1, allow_model_change=True, client=client).done == 24
    assert len(study.provenance["models"]) == 2


@pytest.mark.slow
def test_a_run_that_kills_its_worker_is_confirmed_alone(store):
    study = sd.Study.create(store, uniforms("x1", "x2"), 8, seed=0)
    fatal = study.samples.sel(arm="B", sample=6)
    fatal = fatal.x1.item(), fatal.x2.item()

    def model(x1, x2):
        if (x1, x2) == fatal:
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(60)
        return x1

    with local_client(2) as client:
        assert study.run(model, client=client).done == 31
    assert "worker died" in study.failures().reason["s6a1"]


def test_no_model_process_stays_after_a_run(store, tmp_path, client):
    sd.Study.create(store, uniforms("x1"), 4).run(
        logged(lambda x1: x1, tmp_path / "log"), client=client
    )
    pids = {line.split()[0] for line in lines(tmp_path / "log")}
    assert str(os.getpid()) not in pids
    assert wait_until(lambda: not any(map(is_running, pids)))
