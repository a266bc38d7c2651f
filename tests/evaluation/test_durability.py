"""Kill real processes at any moment; running again must give the same study."""

import contextlib
import os
import random
import resource
import signal
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import psutil
import pytest
import xarray as xr

import sobol_dask as sd
from tests.support import is_running, lines, uniforms, wait_until

# It has no __main__ guard, on purpose.
SCRIPT = """
import os, sys, time
import numpy as np
from scipy import stats
import sobol_dask as sd
from sobol_dask.clusters import local_client

def model(x1, x2):
    with open("calls", "a") as log:
        log.write(f"{os.getpid()} {x1} {x2}\\n")
    time.sleep(float(os.environ["SECONDS_A_RUN"]))
    if x2 > 0.9:
        raise ValueError("too high")
    return {"curve": np.sin(x1 * np.arange(50)) * x2, "sum": x1 + x2}

create = sd.Study.create
print("ready", flush=True)
study = create("study.zarr", {"x1": stats.uniform(), "x2": stats.norm()}, 8, seed=0)
with local_client(2) as client:
    for n in map(int, sys.argv[1:]):
        study.extend(n)
        study.run(model, coords={"time": np.arange(50.0)}, repeats=0, client=client)
"""


@pytest.fixture
def launch(tmp_path):
    started = []

    def launch(*sizes, seconds, folder=tmp_path):
        (folder / "script.py").write_text(SCRIPT)
        driver = subprocess.Popen(
            [sys.executable, "script.py", *map(str, sizes)],
            cwd=folder,
            env=os.environ | {"SECONDS_A_RUN": str(seconds)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(driver)
        assert driver.stdout.readline() == "ready\n"
        return driver

    yield launch
    for driver in started:
        driver.kill()
        driver.communicate()


def finish(driver):
    _, errors = driver.communicate()
    assert driver.returncode == 0, errors


def family_of(driver):
    with contextlib.suppress(psutil.Error):
        return psutil.Process(driver.pid).children(recursive=True)
    return []


def assert_whole(store, n):
    """Compare with the model's formula, bit for bit."""
    study = sd.Study.open(store)
    x, outputs = study.samples, study.outputs.compute()
    failed = (x.x2 > 0.9).values
    np.testing.assert_array_equal(outputs.status, np.where(failed, 2, 1))
    np.testing.assert_array_equal(outputs["sum"], (x.x1 + x.x2).where(~failed))
    curves = np.sin(x.x1.values[..., None] * np.arange(50)) * x.x2.values[..., None]
    np.testing.assert_array_equal(outputs.curve, np.where(failed[..., None], np.nan, curves))
    assert (study.n, study.verify()) == (n, [])
    assert set(study.failures().reason) == {"ValueError: too high"}
    assert xr.open_zarr(store, consolidated=False).sizes["sample"] == n


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "code"),
    [(signal.SIGTERM, 143), pytest.param(signal.SIGINT, -signal.SIGINT, marks=pytest.mark.slow)],
)
def test_a_signal_stops_cleanly_and_a_resume_makes_the_rest(number, code, launch, tmp_path, store):
    driver = launch(8, seconds=0.15)
    wait_until(lambda: len(lines(tmp_path / "calls")) >= 12)
    assert f"process {driver.pid}" in sd.Study.open(store).status().driver
    with pytest.raises(sd.StoreError, match=f"being run by process {driver.pid}"):
        sd.Study.open(store).extend(64)
    family = family_of(driver)
    driver.send_signal(number)
    assert "To resume, run the same command" in driver.communicate()[1]
    assert driver.returncode == code
    wait_until(lambda: not any(is_running(process.pid) for process in family))

    def successes():
        """A failure that the signal may have caused is not kept, so failures are not counted."""
        return sum(float(line.split()[2]) <= 0.9 for line in lines(tmp_path / "calls"))

    status, before = sd.Study.open(store).status(), successes()
    assert status.driver is None
    assert before - 2 <= status.done and status.pending  # Only the two runs under way were lost.
    finish(launch(8, seconds=0))
    assert successes() - before == sd.Study.open(store).status().done - status.done
    assert_whole(store, 8)


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_kills_at_any_moment_lose_only_the_tasks_in_flight(launch, tmp_path):
    """SOBOL_DASK_KILLS=50 asks for more."""
    rng, kills = random.Random(0), int(os.environ.get("SOBOL_DASK_KILLS", "6"))
    for study in range(-(-kills // 6)):
        folder = tmp_path / str(study)
        folder.mkdir()
        store, calls = folder / "study.zarr", folder / "calls"
        moments = [
            lambda: store.exists(),
            lambda: lines(calls),
            lambda: (store / "status").exists(),
            lambda: len(lines(calls)) > 16,
            lambda: '"shape": [\n    2,\n    16,' in (store / "_design/unit/zarr.json").read_text(),
            lambda: len(lines(calls)) > 64,
        ][: kills - 6 * study]
        stored = {}
        for moment in moments:
            driver = launch(8, 16, 32, seconds=0.1, folder=folder)
            wait_until(lambda: driver.poll() is not None or moment())
            time.sleep(rng.choice([0, 0.01, 0.03, 0.3]) * rng.random())
            family = family_of(driver)
            victims = rng.choice([[], family])
            for process in rng.sample([driver, *victims], 1 + len(victims)):
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            driver.wait()
            wait_until(lambda: not any(is_running(process.pid) for process in family))
            if sd.Study.exists(store):
                stored |= {run: made(calls)[run] for run in ended(store) if run not in stored}
        finish(launch(8, 16, 32, seconds=0.01, folder=folder))
        assert_whole(store, 32)
        assert {run: made(calls)[run] for run in stored} == stored, "a stored run was made again"
        # Two workers, each with a task of at most 8 runs in flight.
        assert len(lines(calls)) <= 128 + len(moments) * 2 * 8


def made(calls):
    return Counter(tuple(map(float, line.split()[1:])) for line in lines(calls))


def ended(store):
    study = sd.Study.open(store)
    runs = study.samples.to_dataframe()
    return set(runs.itertuples(False, None)) - set(study.pending().itertuples(False, None))


@pytest.mark.slow
def test_killed_workers_and_model_processes_fail_no_run(launch, tmp_path, store):
    driver = launch(8, 16, seconds=0.1)
    for count, whom in [(1, "worker"), (14, "model"), (28, "worker"), (45, "both")]:
        wait_until(lambda: len(lines(tmp_path / "calls")) >= count)
        with contextlib.suppress(psutil.NoSuchProcess):
            model = psutil.Process(int(lines(tmp_path / "calls")[-1].split()[0]))
            victims = {
                "worker": [model.parent()],
                "model": [model],
                "both": [model, model.parent()],
            }
            ours = family_of(driver)
            for process in (victim for victim in victims[whom] if victim in ours):
                process.kill()
            wait_until(lambda: not is_running(model.pid))
    finish(driver)
    assert_whole(store, 16)


@pytest.mark.slow
def test_a_limit_on_the_disk_is_named_and_the_study_resumes(store, client):
    def limit_files(size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    study = sd.Study.create(store, uniforms("x1"), 4)
    client.run(limit_files, 50_000)
    try:
        with pytest.raises(sd.StoreError, match=r"is full.*run the same call again"):
            study.run(lambda x1: np.full(10**4, x1), client=client)
    finally:
        client.run(limit_files, resource.RLIM_INFINITY)
    assert study.run(lambda x1: np.full(10**4, x1), client=client).done == 12


@pytest.mark.slow
def test_a_full_disk_is_named_and_the_study_resumes(tmp_path, client):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk]).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        study = sd.Study.create(disk / "study.zarr", uniforms("x1", "x2", "x3"), 64)
        with pytest.raises(sd.StoreError, match="is full"):
            study.run(lambda x1, x2, x3: np.full(10**4, x1), client=client)
        status = study.status()
        assert (status.done > 0, status.failed, status.pending > 0) == (True, 0, True)
        subprocess.run(["mount", "-o", "remount,size=64m", disk], check=True)
        study.run(lambda x1, x2, x3: np.full(10**4, x1), client=client)
        np.testing.assert_array_equal(study.outputs.y[..., -1], study.samples.x1)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
