"""Decide which task goes next, and what each answer means, until no run is pending."""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace

import numpy as np

from sobol_dask.design import DONE, FAILED, run_id
from sobol_dask.errors import ClusterError, StoreError
from sobol_dask.evaluation.dispatcher import Answer, Dispatcher, Order
from sobol_dask.evaluation.findings import Findings
from sobol_dask.evaluation.ledger import Ledger
from sobol_dask.evaluation.losses import too_long
from sobol_dask.evaluation.messages import Cut, Reply
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.evaluation.pilot import Pilot
from sobol_dask.evaluation.pool import Worker
from sobol_dask.evaluation.repeats import CANDIDATES, candidates_for
from sobol_dask.evaluation.stopping import EarlyStop, stopped_early
from sobol_dask.evaluation.tasks import BlockTask, PilotTask, RepeatTask, TrialTask
from sobol_dask.evaluation.triage import Case, Triage
from sobol_dask.evaluation.usage import Usage
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.runner import Outcomes
from sobol_dask.models.schema import Coordinate
from sobol_dask.store import Block, Claim
from sobol_dask.store.patience import StoreFullError, patiently
from sobol_dask.store.pilots import Run
from sobol_dask.store.runs import PilotNote
from sobol_dask.store.snapshot import DamagedChunkError

_FIRST_RUNS = 20
_SUSPECT_DEATHS = 3

WORKER_DIED = RunFailure(
    "the worker died every time that it made this run",
    "It was tried alone. The run may need more memory or wall time than a worker has.",
)


class TaskQueue:
    def __init__(
        self,
        ledger: Ledger,
        dispatcher: Dispatcher,
        claim: Claim,
        options: RunOptions,
        given: Mapping[str, Coordinate],
        *,
        pilot_only: bool,
    ) -> None:
        snapshot, history = ledger.snapshot, ledger.snapshot.history
        self.findings = Findings(snapshot, claim)
        self._stored_seconds = 0.0
        self._ledger, self._dispatcher, self._pool = ledger, dispatcher, dispatcher.pool
        self._claim, self._options, self._pilot_only = claim, options, pilot_only
        self._pilot = None if snapshot.layout else Pilot(snapshot, options, given)
        self._triage = Triage(self._pool, store=self._store, requeue=self._requeue)
        dispatcher.tolerance, dispatcher.on_survey = self._triage.tolerance, self._review
        self._line: deque[Order] = deque()
        self._suspects: set[Block] = set()  # Their workers kept dying; their runs go one by one.
        self._needs: dict[Hashable, float] = {}  # Of those that a job's end has cut short.
        self._too_long: list[Cut] = []
        self._successes, self._longest = 0, 0.0
        self._repeats = 0 if pilot_only else options.repeats - history.get("repeats", 0)
        # Runs that were made elsewhere, or by an earlier model, would differ for that reason.
        mixed = history.get("ingested") or len(history["models"]) > 1
        self._foreign = ledger.status == DONE if mixed else np.zeros((), bool)
        self._repeat_at = int(self._foreign.sum()) + CANDIDATES * self._repeats
        # The arms of one sample fail together, so blocks need a wider window than the pilot.
        window = max(_FIRST_RUNS, 10 * len(snapshot.arms)) if snapshot.layout else _FIRST_RUNS
        # Runs that failed before are likely to fail again, and say nothing about the rest.
        retrying = options.retry_failed and snapshot.layout is not None
        window *= options.stop_early and not retrying
        self._early_stop = EarlyStop(window, ledger.progress.failed)
        if snapshot.layout and snapshot.layout.seconds:
            dispatcher.expect(snapshot.layout.seconds)

    def run(self, tick: Callable[[], None]) -> None:
        try:
            while self._step():
                tick()
        except BaseException:
            self._stop()
            raise
        if self._too_long:
            raise self._cannot_fit()

    def usage(self) -> Usage:
        return Usage(
            paid_seconds=self._pool.paid_until(self._dispatcher.now()),
            stored_seconds=self._stored_seconds,
            lost=self._dispatcher.losses.count,
            set_aside=self._pool.set_aside_hosts,
        )

    def _step(self) -> bool:
        dispatcher, ledger = self._dispatcher, self._ledger
        dispatcher.survey(ledger.tasks_to_come + len(self._line))
        if self._pilot and not self._triage_decides() and self._pilot.voters() is not None:
            self._end_pilot(self._pilot)
        if self._early_stop.is_due(ledger.progress.failed):
            raise patiently(lambda: stopped_early(ledger.snapshot))
        self._line_up_repeats()
        while dispatcher.has_room(self._task_seconds()) and (order := self._next_order()):
            dispatcher.submit(order)
        if not (self._pilot or self._busy() or self._line or self._repeats > 0):
            return False
        if answer := dispatcher.wait():
            self._hear(answer)
            if self._triage.open:
                self._hold_trials()
        return True

    def _busy(self) -> bool:
        return bool(self._dispatcher.in_flight or self._triage.open or self._ledger.has_blocks())

    def _triage_decides(self) -> bool:
        """With no success yet, whether there will be one depends on the failures in doubt."""
        return self._triage.open and not self._ledger.progress.done

    def _task_seconds(self) -> float | None:
        """Give a task's length, or None when no task should wait for a worker."""
        pool, layout = self._pool, self._ledger.snapshot.layout
        if layout:
            # Our own workers need no backlog to grow, and the last tasks go to those that are free.
            ending = pool.supervised and self._ledger.tasks_to_come <= 2 * pool.slots
            return None if ending else layout.rows * layout.seconds
        # A queue of pilot runs is for an adaptive cluster to see, and not for cheap runs.
        wanted = self._pilot and not (pool.supervised or self._pilot_only or self._pilot.is_cheap())
        return math.inf if wanted else None

    def _end_pilot(self, pilot: Pilot) -> None:
        self._pilot = None
        if not pilot.voters():
            if self._too_long:
                raise self._cannot_fit()
            if self._options.stop_early:
                raise patiently(lambda: stopped_early(self._ledger.snapshot))
            self._repeats = 0
            return
        self._ledger.start_blocks(self._claim.write(lambda: pilot.lay_out(self._pool.slots)))

    def _line_up_repeats(self) -> None:
        """Repeat early, so that a noisy model is found out before the study is paid for."""
        ledger = self._ledger
        if self._repeats <= 0 or self._pilot:
            return
        if ledger.progress.done < self._repeat_at and self._busy():
            return
        stored = ledger.settled() & ~self._foreign
        if stored.sum() < CANDIDATES * self._repeats and self._busy():
            self._repeat_at = ledger.progress.done + 1
            return
        for candidates in candidates_for(stored, self._repeats):
            self._line.append(Order(RepeatTask(candidates), subject=candidates))
        self._repeats = 0

    def _next_order(self) -> Order | None:
        if self._line:
            return self._line.popleft()
        order = None
        if self._pilot and (run := self._pilot.next_run()):
            self._ledger.take(run)
            order = Order(PilotTask(run), subject=run, seconds=self._needs.pop(run, 0.0))
        elif not self._pilot and (block := self._ledger.lend()):
            alone = block in self._suspects
            task = self._ledger.task_for(block, most=1 if alone else None)
            order = Order(task, subject=block, seconds=self._needs.pop(block, 0.0), alone=alone)
        if order:
            self._early_stop.sent(order.subject)
        return order

    def _hear(self, answer: Answer) -> None:
        order, worker, reply = answer.order, answer.worker, answer.reply or Reply()
        task, now = order.task, self._dispatcher.now()
        for run in (*reply.doubted, *reply.unstored):
            self._ledger.take(run)
        if reply.cut and isinstance(task, PilotTask | BlockTask):
            self._hear_cut(order, reply.cut)
        if isinstance(task, TrialTask):
            assert isinstance(order.subject, Case)
            self._triage.hear_trial(order.subject, task.run, worker, reply.result, now)
        elif isinstance(task, RepeatTask):
            self._hear_repeat(order, reply)
        elif isinstance(task, PilotTask):
            self._hear_pilot(order, task.run, reply)
        else:
            self._hear_block(task, reply, lost=answer.reply is None)
        self._store(reply.unstored)
        if worker:
            self._stored_seconds += reply.stored_seconds
            self._successes += len(reply.successes)
            self._longest = max([self._longest, *reply.successes])
            self._triage.hear(
                worker, succeeded=bool(reply.successes), doubted=reply.doubted, now=now
            )
            self.findings.add_written(worker.host, reply.written, side_by_side=self._pool.slots > 1)
            if reply.error:
                self._hear_error(worker, reply.error, now)

    def _hear_pilot(self, order: Order, run: Run, reply: Reply) -> None:
        note: PilotNote | None = reply.result
        if note:
            self._ledger.in_pilot_file(run, note.status)
        elif run in reply.doubted:
            note = PilotNote(FAILED, 0.0, warm=False)
        elif run in reply.unstored:  # The driver is about to store it.
            self._early_stop.ended(run, done=1, failed=0)
            return
        elif not any(cut.run == run for cut in self._too_long):
            if self._pilot and self._dispatcher.deaths[run] < _SUSPECT_DEATHS:
                self._line.append(replace(order, seconds=self._needs.pop(run, order.seconds)))
                return
            self._ledger.requeue(run)  # It is left to its block.
        done = note is not None and note.status == DONE
        self._early_stop.ended(run, done=done, failed=not done)
        if self._pilot:
            self._pilot.record(run, note)

    def _hear_block(self, task: BlockTask, reply: Reply, *, lost: bool) -> None:
        ledger, block, deaths = self._ledger, task.block, self._dispatcher.deaths
        before = ledger.progress.done, ledger.progress.failed
        ledger.give_back(task, reply.result)
        done, failed = ledger.progress.done - before[0], ledger.progress.failed - before[1]
        if reply.result is not None:
            self._early_stop.ended(block, done=done, failed=failed + len(reply.doubted))
        if not lost or task.most == 0:
            return
        if task.most != 1 and deaths[block] >= _SUSPECT_DEATHS:
            # A neighbour on the same worker may be at fault. Only a run that does it alone fails.
            self._suspects.add(block)
            deaths[block] = 1
        elif task.most == 1 and deaths[block] > self._dispatcher.losses.deaths_that_convict():
            self._suspects.remove(block)
            del deaths[block]
            self._dispatcher.losses.task_ended(first_attempt=False)
            outcomes = Outcomes.blank(1, None)
            outcomes.fail(0, WORKER_DIED)
            self._store({ledger.first_run_of(task): outcomes})
        ledger.let_another_pass(block)

    def _hear_repeat(self, order: Order, reply: Reply) -> None:
        repeat, deaths = reply.result, self._dispatcher.deaths
        if repeat and (repeat.made or order.urgent):
            self.findings.add_repeat(repeat)
        elif deaths[order.subject] < _SUSPECT_DEATHS and not reply.cut:
            self._line.append(replace(order, urgent=bool(repeat)))

    def _hear_cut(self, order: Order, cut: Cut) -> None:
        """Expiry is no fault of the run, which next gets a worker with more time."""
        if not cut.had_whole_job:
            self._needs[order.subject] = 2 * cut.seconds if cut.expired else 0.0
            return
        self._ledger.take(cut.run)
        self._too_long.append(cut)
        if len(self._too_long) > self._successes:
            raise self._cannot_fit()

    def _cannot_fit(self) -> ClusterError:
        names = ", ".join(run_id(*cut.run) for cut in self._too_long[:5])
        seconds = min(cut.seconds for cut in self._too_long)
        return too_long(f"{len(self._too_long):,} run(s), such as {names},", seconds, seconds)

    def _hear_error(self, worker: Worker, error: BaseException, now: float) -> None:
        """Stop for what is wrong with the store. Anything else is wrong with that worker."""
        if isinstance(error, StoreFullError | DamagedChunkError):
            raise error
        patiently(self._claim.check)
        self._pool.set_aside(worker, error, now)

    def _review(self, left: list[Worker]) -> None:
        """Act on the state of the workers, which the dispatcher has just surveyed."""
        dispatcher, pool, progress = self._dispatcher, self._pool, self._ledger.progress
        self._claim.raise_if_lost()
        for worker in left:
            if not worker.released:
                self._triage.hear_of_death(worker, dispatcher.now())
        self._triage.free_the_blameless()
        self._hold_trials()
        self._halt_hung_workers()
        layout = self._ledger.snapshot.layout
        untried = progress.pending and not (self._successes or self._pilot_only)
        if layout and untried and layout.seconds > (life := pool.longest_life()):
            raise too_long("The runs", layout.seconds, life)
        progress.workers = pool.slots
        progress.lost, progress.cause = dispatcher.losses.count, dispatcher.losses.cause

    def _more_to_come(self) -> bool:
        piloting = self._pilot is not None and not self._pilot.exhausted
        return piloting or bool(self._line) or self._ledger.has_blocks() or self._dispatcher.waiting

    def _hold_trials(self) -> None:
        dispatcher, raw = self._dispatcher, self._ledger.snapshot.layout is None
        for case, run, worker in self._triage.trials(
            more_to_come=self._triage.open and self._more_to_come(),
            seconds=dispatcher.run_seconds,
            now=dispatcher.now(),
        ):
            dispatcher.submit(Order(TrialTask(run, raw), subject=case, on=worker, urgent=True))

    def _halt_hung_workers(self) -> None:
        for worker in self._pool.set_aside_the_hung(self._longest, self._dispatcher.now()):
            self._dispatcher.halt(worker)

    def _store(self, outcomes: Mapping[Run, Outcomes]) -> None:
        self._stored_seconds += sum(float(one.seconds[0]) for one in outcomes.values())
        for run, note in self._ledger.store(outcomes).items():
            if self._pilot:
                self._pilot.record(run, note)

    def _requeue(self, requeued: list[Run]) -> None:
        self._early_stop.restart(self._ledger.progress.failed)
        for run in requeued:
            if self._pilot:
                self._pilot.put_back(run)
            self._ledger.requeue(run)

    def _stop(self) -> None:
        """Whatever ends the call, store the runs that have ended and are not stored yet."""
        answers = self._dispatcher.stop()
        self._claim.give_up_waiting()
        with contextlib.suppress(StoreError):
            for answer in answers:
                reply = answer.reply or Reply()
                if isinstance(answer.order.task, BlockTask):
                    self._ledger.give_back(answer.order.task, reply.result)
                self._store(reply.unstored)
                if worker := answer.worker:
                    succeeded = bool(reply.successes)
                    self._triage.hear(worker, succeeded=succeeded, doubted=reply.doubted, now=0.0)
            self._triage.close()
