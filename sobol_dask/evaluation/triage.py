"""Tell a bad node from a bad run.

A failure is believed once its worker has succeeded with a later run, which costs nothing. A worker
that only fails is given no more runs while one of them is tried elsewhere. If that fails too, the
model is at fault. If it succeeds, and then fails again where it did before, the node is.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from sobol_dask.design import run_id
from sobol_dask.errors import ModelError
from sobol_dask.evaluation.pool import Pool, Worker
from sobol_dask.models.runner import Outcomes
from sobol_dask.store.pilots import Run

_STREAK = 3
_MOST_FOR_CHANCE = 48
_AGREEMENT = 2.0  # A worker that has succeeded with other runs counts 1, and any other a half.
_WAIT_SECONDS = 60.0  # For another worker to ask.
_DYING_SECONDS = 10.0


@dataclass(eq=False)
class Case:
    """The failures of one worker since its last success."""

    worker: Worker
    failures: dict[Run, Outcomes] = field(default_factory=dict)
    updated: float = 0.0
    asked: set[Worker] = field(default_factory=set)
    tried: set[Run] = field(default_factory=set)  # In vain, on a worker with no success yet.
    agreement: float = 0.0
    on_trial: Run | None = None
    disproved: Run | None = None  # It succeeded elsewhere, and is to be tried here again.
    told: bool = False

    @property
    def untried(self) -> list[Run]:
        return [run for run in self.failures if run not in self.tried]


class Triage:
    def __init__(
        self,
        pool: Pool,
        *,
        store: Callable[[dict[Run, Outcomes]], None],
        requeue: Callable[[list[Run]], None],
    ) -> None:
        self._pool, self._store, self._requeue = pool, store, requeue
        self._cases: dict[Worker, Case] = {}
        self._tolerance = _STREAK
        self._any_success = self._model_is_broken = False

    @property
    def open(self) -> bool:
        return bool(self._cases)

    def tolerance(self) -> float:
        """Give the failures in a row at which a worker stops. It grows if the model fails often."""
        return math.inf if self._model_is_broken else self._tolerance

    def hear(
        self, worker: Worker, *, succeeded: bool, doubted: dict[Run, Outcomes], now: float
    ) -> None:
        if succeeded:
            self._any_success, self._model_is_broken = True, False
            if worker in self._cases:
                self._believe(self._cases[worker])
        if doubted and worker.aside:
            self._requeue(list(doubted))
        elif doubted:
            case = self._cases.setdefault(worker, Case(worker))
            case.failures |= doubted
            case.updated = now

    def free_the_blameless(self) -> None:
        """A worker may have stopped for failures that were stored unquestioned."""
        for worker in self._pool.workers.values():
            if worker.streak >= self._tolerance and worker.usable and worker not in self._cases:
                self._tolerance = 2 * worker.streak

    def hear_of_death(self, worker: Worker, now: float) -> None:
        """Whatever ended a worker may have made its last runs fail."""
        if (case := self._cases.get(worker)) and now < case.updated + _DYING_SECONDS:
            self._dismiss(case)

    def trials(
        self, *, more_to_come: bool, seconds: float, now: float
    ) -> Iterator[tuple[Case, Run, Worker]]:
        """Close the cases that need no trial, and yield the runs to try, each with its worker."""
        pool = self._pool
        for case in [case for case in self._cases.values() if not case.on_trial]:
            worker = case.worker
            present = worker.address in pool.workers and worker.usable
            stopped = worker.streak >= self._tolerance
            if worker.aside or (case.disproved and not present):
                self._dismiss(case)
            elif case.disproved:
                case.on_trial = case.disproved
                yield case, case.disproved, worker
            elif self._model_is_broken:
                self._believe(case)
            elif not stopped and present and (more_to_come or worker.running):
                continue
            elif self._is_trusted(worker):
                self._believe(case)
            elif witness := self._witness(case, seconds, now):
                choices = case.untried or case.failures
                case.on_trial = min(choices, key=lambda run: case.failures[run].seconds[0])
                yield case, case.on_trial, witness
            elif not self._waits_for_a_witness(case, now):
                self._acquit(case)

    def hear_trial(
        self, case: Case, run: Run, by: Worker | None, outcomes: Outcomes | None, now: float
    ) -> None:
        case.on_trial = None
        if self._cases.get(case.worker) is not case:
            return
        if by is None or outcomes is None:
            case.agreement += 0.25  # So that a run which kills its witnesses is not tried for ever.
            if case.disproved and case.agreement >= _AGREEMENT:
                self._dismiss(case)
        elif case.disproved:
            self._judge(case, run, outcomes, now)
        elif not outcomes.failures:
            case.disproved = run
            del case.failures[run]
            self._store({run: outcomes})
            self._requeue(list(case.failures))
            case.failures.clear()
        elif by.proven:
            # A run that fails everywhere, but otherwise here, says nothing about this worker.
            case.agreement += _kind(case.failures.pop(run)) == _kind(outcomes)
            self._store({run: outcomes})
        elif _kind(case.failures[run]) != _kind(outcomes) and len(case.untried) > 1:
            case.tried.add(run)  # It says nothing either, but one of the others may.
        else:
            case.asked.add(by)
            case.agreement += 0.5
        if not case.disproved and (case.agreement >= _AGREEMENT or not case.failures):
            self._acquit(case)

    def close(self) -> None:
        """At an interruption, keep the failures that would not have been questioned."""
        for case in list(self._cases.values()):
            if self._is_trusted(case.worker):
                self._believe(case)

    def _is_trusted(self, worker: Worker) -> bool:
        """Tell whether a worker's last failures stand with no success after them."""
        suspect = worker.streak >= _STREAK or worker.host in self._pool.set_aside_hosts
        return worker.proven and not suspect

    def _judge(self, case: Case, run: Run, outcomes: Outcomes, now: float) -> None:
        if failure := outcomes.failures.get(0):
            text = f"Run {run_id(*run)} succeeds on another worker, and fails on this: {failure}"
            self._pool.set_aside(case.worker, ModelError(text), now)
        else:  # The model fails now and then, or a service was down for a while.
            self._tolerance = max(self._tolerance, min(2 * self._tolerance, _MOST_FOR_CHANCE))
        self._dismiss(case)

    def _witness(self, case: Case, seconds: float, now: float) -> Worker | None:
        others = [w for w in self._pool.able(seconds, now) if w is not case.worker]
        # The workers of one node share its faults, and would vouch for each other.
        others = [w for w in others if w.host != case.worker.host] or others
        # Workers that are failing themselves are asked only if all are.
        others = [w for w in others if w.proven or not w.streak] or others

        def rank(worker: Worker) -> tuple[object, ...]:
            busy = worker.load >= worker.slots
            bad_host = worker.host in self._pool.set_aside_hosts
            return (
                bad_host,
                not worker.proven,
                bool(worker.streak),
                busy,
                worker.load,
                worker.active,
            )

        return min((w for w in others if w.proven or w not in case.asked), key=rank, default=None)

    def _waits_for_a_witness(self, case: Case, now: float) -> bool:
        outnumbered = self._any_success and not case.worker.proven
        waits = self._pool.expects_more(now) or outnumbered
        if waits and not case.told and now > case.updated + 5:
            case.told = True
            reason = next(iter(case.failures.values())).failures[0].reason
            logging.getLogger("sobol_dask").warning(
                "The last runs on %s all failed (%s). Waiting for another worker to try one.",
                *(case.worker.host, reason),
            )
        return waits and now < case.updated + _WAIT_SECONDS

    def _acquit(self, case: Case) -> None:
        if case.worker.streak >= self._tolerance:
            self._tolerance = 2 * case.worker.streak
            self._model_is_broken = not self._any_success
        self._believe(case)

    def _believe(self, case: Case) -> None:
        del self._cases[case.worker]
        self._store(case.failures)

    def _dismiss(self, case: Case) -> None:
        del self._cases[case.worker]
        self._requeue(list(case.failures))


def _kind(outcomes: Outcomes) -> str:
    return "".join(c for c in outcomes.failures[0].reason if not c.isdigit())
