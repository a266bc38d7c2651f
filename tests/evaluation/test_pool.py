"""The driver's judgement of its workers, step by step."""

from types import SimpleNamespace

import pytest

from sobol_dask import ClusterError
from sobol_dask.clusters.supervisor import Supervisor
from sobol_dask.evaluation.link import Seen
from sobol_dask.evaluation.messages import Lifetime, Ready
from sobol_dask.evaluation.pool import Pool


def break_in_turn(*, beside):
    """Each worker loads, and breaks once its successor is there. Those `beside` stay sound."""
    pool = Pool(1, Supervisor(SimpleNamespace(queued=False, interval=0), 2, "scheduler"))
    for now in range(10):
        present = [f"tcp://node:{port}" for port in (now, now + 1, *beside)]
        pool.update(dict.fromkeys(present, Seen(1, 1)), now)
        pool.hear_ready(Ready(present[0], "node", Lifetime()), now)
        pool.set_aside(pool.workers[present[0]], ClusterError("It sees no store."), now + 0.5)
        pool.tend(tasks=10, seconds=1, now=now + 0.5)
    return pool


def test_replacements_that_all_break_end_the_study_with_the_cause():
    with pytest.raises(ClusterError, match="sees no store"):
        break_in_turn(beside=[])


def test_they_do_not_end_it_while_another_worker_is_sound():
    assert break_in_turn(beside=[99]).set_aside_hosts == {"node": "It sees no store."}
