"""Workers that end: by a lifetime that is known, by a signal, or without a word."""

import math
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import dask.config
import numpy as np
import pytest

import sobol_dask as sd
from sobol_dask.clusters import local_client
from sobol_dask.errors import ClusterError
from sobol_dask.evaluation.losses import Losses
from sobol_dask.evaluation.messages import Lifetime
from sobol_dask.store import structure
from tests.clusters.support import plain_cluster
from tests.support import lines, logged, uniforms, wait_until

slow = pytest.mark.slow


@pytest.fixture
def study(store):
    return sd.Study.create(store, uniforms("a"), 4, seed=0)


@contextmanager
def living(seconds, workers=2):
    lifetime = {"distributed.worker.lifetime.duration": f"{seconds}s"}
    with dask.config.set(lifetime), local_client(workers) as client:
        yield client


def test_a_run_starts_only_if_it_fits_or_no_worker_could_have_more_time():
    job = Lifetime.of(now=0, age=100, left=14_300, just_started=True)
    assert (job.length, job.end) == (14_340, 14_240)
    assert [job.fits(3600, now) for now in (0, 10_000, 11_000)] == [True, True, False]
    assert [job.fits(20_000, now) for now in (0, 3600)] == [True, False]
    assert not Lifetime.of(now=0, age=14_000, left=400, just_started=False).fits(3600, 0)
    assert Lifetime().fits(1e9, math.pi)


def test_it_takes_more_deaths_to_blame_a_run_where_workers_die_anyway():
    losses = Losses(gives_up=True)
    losses.task_lost("killer", first_attempt=True)
    assert losses.deaths_that_convict() == 4
    for attempt in range(90):
        losses.task_lost(attempt, first_attempt=True)
        losses.task_ended(first_attempt=True)
    assert 0.45 ** losses.deaths_that_convict() < 1e-6


@slow
def test_no_run_is_started_that_its_worker_cannot_finish(study, tmp_path):
    model = logged(lambda a: time.sleep(2) or a, tmp_path / "calls")
    with living(10) as client:
        status = study.run(model, repeats=0, client=client)
    assert (status.done, status.usage.lost, len(lines(tmp_path / "calls"))) == (12, 0, 12)
    assert len({line.split()[0] for line in lines(tmp_path / "calls")}) > 2
    assert 0.1 < status.usage.useful_share < 1
    assert status.usage.stored_seconds == pytest.approx(24, rel=0.1)


@slow
def test_runs_that_outlast_every_worker_are_reported_at_the_first(study, capfd):
    with (
        living(8) as client,
        pytest.raises(sd.ClusterError, match=r"cannot fit in a job.*walltime"),
    ):
        study.run(lambda a: time.sleep(60), client=client)
    status = study.status()
    assert (status.failed, status.pending) == (0, 12)
    assert 1 <= status.usage.lost <= 2
    assert "lost with their workers" in capfd.readouterr().err


@slow
def test_runs_that_are_known_not_to_fit_are_refused_before_any_ends(store, client, tmp_path):
    study = sd.Study.create(store, uniforms("a"), 8)
    model = lambda a: time.sleep(60 * (tmp_path / "slow").exists()) or a  # noqa: E731
    study.plan(model, client=client)
    snapshot = study._snapshot()
    structure.commit(replace(snapshot, layout=replace(snapshot.layout, seconds=3600.0)))
    (tmp_path / "slow").touch()
    with living(600, 1) as brief, pytest.raises(sd.ClusterError, match="runs cannot fit in a job"):
        study.run(model, client=brief)


@slow
def test_one_run_that_fits_no_job_is_left_pending_and_named(store):
    study = sd.Study.create(store, uniforms("a", "b"), 4, seed=0)
    long = study.samples.isel(arm=3, sample=1)
    long = long.a.item(), long.b.item()
    with living(8) as client, pytest.raises(ClusterError, match="such as s1a3, cannot fit"):
        study.run(lambda a, b: time.sleep(600 if (a, b) == long else 0.3) or a, client=client)
    assert (study.status().failed, study.pending().index.tolist()) == (0, ["s1a3"])


@slow
def test_workers_that_keep_ending_unannounced_are_counted_and_named(study, capfd):
    def model(a):
        os.kill(os.getppid(), signal.SIGTERM)
        time.sleep(60)

    with local_client(1) as client, pytest.raises(ClusterError, match="workers in a row ended"):
        study.run(model, client=client)
    assert study.status().failed == 0
    assert study.status().usage.lost >= 8
    assert "lost as workers end after about" in capfd.readouterr().err


@slow
def test_a_job_that_is_ended_stores_its_finished_runs_first(store, tmp_path):
    study, log = sd.Study.create(store, uniforms("a"), 64, seed=0), tmp_path / "calls"

    def model(a):
        if len(lines(log)) == 40 and not (tmp_path / "ended").exists():
            time.sleep(600)
        return a

    with plain_cluster() as (client, start), ThreadPoolExecutor(1) as pool:
        worker = start("first")
        running = pool.submit(study.run, logged(model, log), repeats=0, client=client)
        wait_until(lambda: len(lines(log)) == 40)
        worker.terminate()
        worker.wait()
        assert study.status().done == 39
        (tmp_path / "ended").touch()
        start("second")
        assert running.result().usage.lost == 1
    assert len(lines(log)) == 192 + 1
    np.testing.assert_array_equal(study.outputs.y, study.samples.a)
