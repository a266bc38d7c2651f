"""Who is asked about a worker's failures, and what is made of the answers, step by step."""

import pytest

from sobol_dask.evaluation.link import Seen
from sobol_dask.evaluation.messages import Lifetime, Ready
from sobol_dask.evaluation.pool import Pool
from sobol_dask.evaluation.triage import Triage
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.runner import Outcomes


def ended(reason):
    outcomes = Outcomes.blank(1, None)
    outcomes.fail(0, RunFailure(reason)) if reason else outcomes.succeed(0, {})
    return outcomes


def judged(*, proven, failures, works_elsewhere):
    """One of a bad node's idle workers fails, beside a busy one whose last run failed honestly.

    Give the runs that were stored as failed for the node's reason, and the hosts set aside.
    """
    pool, stored = Pool(1, None), {}
    pool.update({f"tcp://{name}": Seen(1, 1) for name in ("bad:1", "bad:2", "bad:3", "good:1")}, 0)
    for address, worker in pool.workers.items():
        pool.hear_ready(Ready(address, worker.host, Lifetime()), 0)
        worker.proven = proven
    suspect, good = pool.workers["tcp://bad:1"], pool.workers["tcp://good:1"]
    suspect.streak, good.streak, good.running = failures, 1, {0}
    triage = Triage(pool, store=stored.update, requeue=lambda runs: None)
    doubted = {(0, sample): ended("no disk") for sample in range(failures)}
    triage.hear(suspect, succeeded=False, doubted=doubted, now=0)
    for _ in range(10):
        for case, run, by in list(triage.trials(more_to_come=False, seconds=0, now=0)):
            honest = None if run[1] in works_elsewhere else "diverged"
            triage.hear_trial(case, run, by, ended(honest if by is good else "no disk"), 0)
    assert not triage.open
    blamed = [run for run, one in stored.items() if "no disk" in str(one.failures)]
    return blamed, [worker.host for worker in pool.workers.values() if worker.aside]


@pytest.mark.parametrize("proven", [True, False])
@pytest.mark.parametrize("works_elsewhere", [{0}, {2}])
def test_only_another_node_is_asked_and_a_failure_of_another_kind_clears_nobody(
    proven, works_elsewhere
):
    assert judged(proven=proven, failures=3, works_elsewhere=works_elsewhere) == ([], ["bad"])


def test_the_last_failure_of_a_worker_that_has_done_well_stands_without_a_trial():
    assert judged(proven=True, failures=1, works_elsewhere={0}) == ([(0, 0)], [])
