"""How runs are spread over workers."""

import multiprocessing
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client

import sobol_dask as sd
from sobol_dask.evaluation.link import Seen
from sobol_dask.evaluation.pilot import rows_for
from sobol_dask.evaluation.pool import slots_of
from sobol_dask.evaluation.progress import Progress
from tests.clusters.support import IN_PROCESS
from tests.support import lines, logged, uniforms, wait_until


@pytest.fixture
def threaded():
    """One worker of four threads, which is also the active client."""
    with Client(n_workers=1, threads_per_worker=4, **IN_PROCESS) as client:
        yield client


def timed(x1):
    start = time.time()
    time.sleep(0.3)
    threads = int(os.environ["OMP_NUM_THREADS"])
    return {"start": start, "end": time.time(), "pid": os.getpid(), "threads": threads}


def overlaps(study):
    runs = study.outputs.to_dataframe()
    return [runs[(runs.start <= moment) & (moment < runs.end)] for moment in runs.start]


@pytest.mark.slow
def test_two_core_runs_go_two_at_a_time_on_four_cores(store, threaded):
    study = sd.Study.create(store, uniforms("x1"), 3)
    study.run(timed, cores=2, repeats=0)
    assert max(map(len, overlaps(study))) == 2
    assert (study.outputs.threads == 2).all()


@pytest.mark.slow
def test_threads_of_one_worker_never_share_a_model(store, threaded):
    study = sd.Study.create(store, uniforms("x1"), 6)
    study.run(timed, repeats=0)
    assert max(map(len, overlaps(study))) > 1
    assert all(runs.pid.is_unique for runs in overlaps(study))


@pytest.mark.parametrize(
    ("threads", "cores", "expected"),
    [
        ({"h:1": 4, "g:1": 5}, 2, "g:1 g:1 h:1 h:1"),
        ({"h:1": 1, "h:2": 1, "h:3": 1, "h:4": 1, "g:1": 1}, 2, "h:2 h:4"),
        ({"h:1": 1, "h:2": 1}, 8, "h:2"),
        ({}, 1, ""),
    ],
)
def test_slots_follow_the_cores_of_each_host(threads, cores, expected):
    slots = slots_of(
        {f"tcp://{name}": Seen(count, count) for name, count in threads.items()}, cores
    )
    assert " ".join(slots).replace("tcp://", "") == expected


def test_slow_runs_get_a_task_each_and_cheap_ones_share():
    study = {"runs": 10**5, "slots": 100, "vectorized": False}
    assert rows_for(10, **study) < 1 < 1000 < rows_for(1e-4, **study)


@pytest.mark.slow
def test_the_scheduler_holds_few_tasks_however_many_runs_remain(store, client):
    def count(dask_scheduler):
        return sum(str(key).startswith("('run ") for key in dask_scheduler.tasks)

    study = sd.Study.create(store, uniforms("x1", "x2"), 2**18)
    counts = []
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(study.run, lambda x1, x2: x1, vectorized=True, client=client)
        while not running.done():
            counts.append(client.run_on_scheduler(count))
    assert running.result().done == 2**20
    assert len(list((store / "status").glob("c.*"))) >= 32
    assert 0 < max(counts) <= 8


@pytest.mark.slow
def test_runs_far_slower_than_the_pilot_are_stored_as_they_end(store, tmp_path, client):
    study = sd.Study.create(store, uniforms("x1", "x2"), 64, seed=0)
    slow, last = study.samples.x1.sel(arm="B").values[[30, 40]].tolist()
    url = study.store

    def model(x1, x2):
        time.sleep(9 * (x1 == slow))
        return sd.Study.open(url).outputs.status.values[1, 30] if x1 == last else 0

    study.run(logged(model, tmp_path / "calls"), repeats=0, client=client)
    assert study.outputs.y.sel(arm="B", sample=40) == 1
    assert len(lines(tmp_path / "calls")) == 256


def square(x):
    return x * x


@pytest.mark.slow
def test_a_model_may_use_multiprocessing(store, client):
    def model(x1):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            return pool.map(square, [x1, 2])

    study = sd.Study.create(store, uniforms("x1"), 2)
    study.run(model, client=client)
    np.testing.assert_array_equal(study.outputs.y[..., 0], study.samples.x1**2)


def test_progress_shows_done_failed_and_time_left(store, client, capfd):
    study = sd.Study.create(store, uniforms("x1"), 8, seed=0)
    study.run(lambda x1: x1 if x1 < 0.75 else None, client=client)
    assert capfd.readouterr().err.splitlines()[-1] == "18/24 runs done, 6 failed"
    progress = Progress(100, 40, 0, workers=2, _start=(time.monotonic() - 600, 20))
    assert progress.text() == "40/100 runs done, 0 failed, 0:30:00 left"


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_an_adaptive_cluster_grows_with_the_backlog(cores, store):
    def model(x1, x2):
        time.sleep(1)
        return x1

    sizes = [0]
    with Client(n_workers=0, threads_per_worker=cores, **IN_PROCESS) as client:
        client.cluster.adapt(minimum=0, maximum=8)
        study = sd.Study.create(store, uniforms("x1", "x2"), 16)
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(study.run, model, cores=cores, client=client)
            while not running.done():
                sizes.append(len(client.nthreads()))
                time.sleep(0.1)
    assert running.result().done == 64
    assert max(sizes) >= (8 if cores == 1 else 4)


@pytest.mark.slow
def test_dask_queues_the_tasks_and_places_them(store):
    def look(dask_scheduler):
        return [(task.state, task.worker_restrictions) for task in dask_scheduler.tasks.values()]

    study, seen = sd.Study.create(store, uniforms("x1"), 16), []
    with Client(n_workers=1, threads_per_worker=1, **IN_PROCESS) as client:
        study.plan(lambda x1: time.sleep(0.1) or x1)
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(study.run, lambda x1: time.sleep(0.1) or x1, client=client)
            while not running.done():
                seen += client.run_on_scheduler(look)
                time.sleep(0.1)
    assert running.result().done == 48
    assert ("queued", None) in seen


@pytest.mark.slow
def test_a_task_does_not_wait_behind_a_long_run_while_a_worker_is_idle(store, tmp_path, client):
    study, log = sd.Study.create(store, uniforms("x1", "x2"), 4, seed=0), tmp_path / "calls"
    held = study.samples.sel(arm="AB:x1", sample=0)
    held = held.x1.item(), held.x2.item()

    def model(x1, x2):
        time.sleep(0.6)
        if (x1, x2) == held:
            wait_until(lambda: len(lines(log)) == 16, seconds=60)
        return x1

    assert study.run(logged(model, log), repeats=0, client=client).done == 16
