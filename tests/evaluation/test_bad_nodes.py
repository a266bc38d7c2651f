"""No single worker can end, stall or poison a study."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Status

import sobol_dask as sd
from sobol_dask.clusters import local_client
from sobol_dask.evaluation import pool as workers_known
from tests.clusters.support import plain_cluster
from tests.support import lines, logged, uniforms, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def nodes():
    with plain_cluster() as (client, start):
        workers = {node: start(node) for node in ("good", "bad")}
        yield client, workers


@pytest.fixture
def study(store):
    return sd.Study.create(store, uniforms("a", "b"), 32, seed=0)


def on_the_bad_node():
    return os.environ["SLURMD_NODENAME"] == "bad"


def assert_whole(study, fails_above=1):
    a = study.samples.a
    np.testing.assert_array_equal(study.outputs.y, a.where(a <= fails_above))
    assert (study.status().pending, study.status().failed) == (0, (a > fails_above).sum())


@pytest.mark.parametrize(
    ("fault", "seconds"), [("raises", 0), ("raises", 0.01), ("crashes", 0.01), ("gives NaN", 0)]
)
def test_a_node_where_the_model_always_fails_is_set_aside(fault, seconds, nodes, study, caplog):
    def model(a, b):
        if not on_the_bad_node():
            time.sleep(seconds)
            return a
        if fault == "raises":
            raise OSError("libsolver.so is missing")
        return np.nan if fault == "gives NaN" else os.abort()

    status = study.run(model, client=nodes[0])
    assert_whole(study)
    if seconds or status.usage.set_aside:  # Else the good node may have finished first.
        assert list(status.usage.set_aside) == ["bad"]
        assert "A worker on bad is set aside" in caplog.text
        assert "a worker on bad" in repr(study.status())


def test_a_node_that_goes_bad_midway_fails_no_run_and_real_failures_stay(nodes, study, tmp_path):
    log = tmp_path / "calls"

    def model(a, b):
        if on_the_bad_node() and len(lines(log)) > 40:
            raise OSError("the scratch disk is full")
        time.sleep(0.02)
        return a if a <= 0.9 else 1 / 0

    status = study.run(logged(model, log), client=nodes[0])
    assert_whole(study, fails_above=0.9)
    assert list(status.reasons) == ["ZeroDivisionError: division by zero"]
    assert "scratch disk" in status.usage.set_aside["bad"]
    assert {"good"} <= set(study.failures().host) <= {"good", "bad"}


@pytest.mark.parametrize(("limit", "extra"), [(0.9, 4), (0.5, 10), (0.1, 20)])
def test_failures_of_the_model_itself_cost_few_more_runs(limit, extra, nodes, study, tmp_path):
    model = logged(lambda a, b: time.sleep(0.005) or (a if a <= limit else None), tmp_path / "log")
    status = study.run(model, repeats=0, stop_early=False, client=nodes[0])
    assert_whole(study, fails_above=limit)
    assert status.usage.set_aside == {}
    assert len(lines(tmp_path / "log")) <= 128 + extra


def test_a_service_that_is_down_for_a_while_sets_no_node_aside(nodes, study, tmp_path):
    log = tmp_path / "calls"

    def model(a, b):
        time.sleep(0.02)
        return a if not 30 < len(lines(log)) < 70 else None

    status = study.run(logged(model, log), client=nodes[0])
    assert (status.usage.set_aside, status.pending) == ({}, 0)


class Loaded:
    """A model that misbehaves on the bad node as soon as it is unpickled."""

    def __init__(self, misbehave):
        self.misbehave = misbehave

    def __setstate__(self, state):
        if on_the_bad_node():
            state["misbehave"]()

    def __call__(self, a, b):
        time.sleep(0.01)
        return a


def test_a_node_that_cannot_load_the_model_is_set_aside(nodes, study):
    status = study.run(Loaded(lambda: __import__("solver")), client=nodes[0])
    assert_whole(study)
    assert "No module named 'solver'" in status.usage.set_aside["bad"]


def test_a_worker_that_hangs_while_loading_holds_no_run(nodes, study):
    study.run(Loaded(lambda: time.sleep(3600)), client=nodes[0])
    assert_whole(study)


def test_a_worker_that_hangs_in_its_first_run_gives_it_up(nodes, study, monkeypatch):
    monkeypatch.setattr(workers_known, "_HUNG_SECONDS", 2)
    status = study.run(
        lambda a, b: time.sleep(3600 if on_the_bad_node() else 0.02) or a, client=nodes[0]
    )
    assert_whole(study)
    assert "far longer" in status.usage.set_aside["bad"]


@pytest.mark.parametrize("after", [0, 40])
def test_a_paused_worker_holds_no_run(after, nodes, study, tmp_path):
    client, workers = nodes

    def become(status):
        client.run(
            lambda dask_worker: setattr(dask_worker, "status", status),
            workers=[workers["bad"].address],
        )

    def pause():
        wait_until(lambda: len(lines(tmp_path / "calls")) >= after)
        become(Status.paused)

    pausing = threading.Thread(target=pause)
    pausing.start()
    try:
        study.run(logged(lambda a, b: time.sleep(0.02) or a, tmp_path / "calls"), client=client)
    finally:
        pausing.join()
        become(Status.running)
    assert_whole(study)


def test_a_bad_node_that_joins_late_kills_no_healthy_run(study, tmp_path):
    log, go = tmp_path / "calls", tmp_path / "go"
    inner = Loaded(lambda: 1 / 0)

    def model(a, b):
        if len(lines(log)) == 30:
            wait_until(go.exists)
        return inner(a, b)

    with plain_cluster() as (client, start), ThreadPoolExecutor(1) as pool:
        start("good")
        running = pool.submit(study.run, logged(model, log), repeats=0, client=client)
        wait_until(lambda: len(lines(log)) == 30)
        start("bad")
        wait_until(lambda: any(b"Broken" in event[1] for _, event in told(client)))
        go.touch()
        assert list(running.result().usage.set_aside) == ["bad"]
    assert_whole(study)
    assert len(lines(log)) == 128


def told(client):
    topics = client.get_events()
    return [e for topic in topics if topic.startswith("sobol-dask") for e in topics[topic]]


def test_our_own_worker_that_is_set_aside_is_replaced(study):
    with local_client(2) as client:
        before = client.run(os.getpid)
        bad = min(before.values())
        study.run(
            lambda a, b: None if os.getppid() == bad else time.sleep(0.02) or a, client=client
        )
        assert_whole(study)
        wait_until(lambda: len(set(client.nthreads()) - set(before)) == 1)
        assert bad not in client.run(os.getpid).values()


def test_a_suspect_run_is_confirmed_while_the_other_workers_work(store, tmp_path):
    study, log = sd.Study.create(store, uniforms("a", "b"), 2, seed=0), tmp_path / "calls"
    slow, fatal = (
        (run.a.item(), run.b.item())
        for run in (study.samples.isel(arm=arm, sample=1) for arm in (2, 3))
    )
    url = study.store

    def model(a, b):
        time.sleep(0.6)
        if (a, b) == fatal:
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(60)
        if (a, b) == slow:  # It ends only once the other has been judged.
            wait_until(lambda: sd.Study.open(url).status().failed, seconds=300)
        return a

    with local_client(3) as client:
        study.plan(lambda a, b: time.sleep(0.6) or a, client=client)
        status = study.run(logged(model, log), allow_model_change=True, repeats=0, client=client)
    assert (status.done, list(study.failures().index)) == (7, ["s1a3"])
    assert status.usage.lost >= 7


def test_the_workers_of_one_bad_node_do_not_vouch_for_each_other(store, tmp_path):
    log = tmp_path / "calls"

    def model(a, b):
        if on_the_bad_node() and len(lines(log)) > 30:
            raise OSError("the scratch disk is gone")
        time.sleep(0.06)
        if a > 0.5:
            raise RuntimeError("the solver stopped")
        return a

    study = sd.Study.create(store, uniforms("a", "b"), 96, paired=0, seed=0)
    with plain_cluster() as (client, start):
        for node in ("good", "bad", "bad", "bad"):
            start(node)
        status = study.run(logged(model, log), client=client, repeats=0)
    assert_whole(study, fails_above=0.5)
    assert list(status.usage.set_aside) == ["bad"]
