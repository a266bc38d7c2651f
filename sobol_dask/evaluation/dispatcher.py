"""Give dask a bounded backlog of tasks, and follow each until it has an answer.

dask places the tasks. The driver picks a worker only where dask lacks the facts: for runs of
several cores, beside a worker that must not be used, and for a task that needs a certain worker.
"""

import contextlib
import itertools
import math
from collections import Counter, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from sobol_dask.errors import ClusterError
from sobol_dask.evaluation.link import Link
from sobol_dask.evaluation.losses import Losses
from sobol_dask.evaluation.messages import Broken, Declined, Ended, Ready, Reply, Started, Terms
from sobol_dask.evaluation.pool import Pool, Worker
from sobol_dask.evaluation.progress import Progress
from sobol_dask.evaluation.tasks import Task

_STOP_SECONDS = 10.0
_SURVEY_SECONDS = 0.25
# An adaptive cluster sizes itself to clear the backlog in 5 s, so this lets it grow fourfold.
_BACKLOG_SECONDS = 20.0
_LEAST_BACKLOG, _MOST_BACKLOG = 64, 10_000


@dataclass(eq=False)
class Order:
    """A task with the wishes about where it runs. It may be sent several times."""

    task: Task
    subject: Hashable  # What its losses are counted for.
    on: Worker | None = None  # This worker, or none at all.
    seconds: float = 0.0  # More than other runs need.
    alone: bool = False
    urgent: bool = False
    pinned: Worker | None = None
    started: Worker | None = None

    @property
    def sample(self) -> Hashable:
        """What the tasks of all arms of the same samples have in common."""
        return self.subject[1:] if isinstance(self.subject, tuple) else self.subject


@dataclass(frozen=True)
class Answer:
    """With no reply, the task lost its worker, or the one that it was meant for declined."""

    order: Order
    worker: Worker | None = None
    reply: Reply | None = None


class Dispatcher:
    def __init__(self, link: Link, pool: Pool, losses: Losses, progress: Progress) -> None:
        self.pool, self.losses, self.now = pool, losses, link.now
        self.deaths: Counter[Hashable] = Counter()
        self.tolerance: Callable[[], float] = lambda: math.inf
        self.on_survey: Callable[[list[Worker]], None] = lambda left: None
        self._link, self._progress = link, progress
        self._serials = itertools.count()
        self._sent: dict[int, Order] = {}
        self._parked: deque[Order] = deque()  # For want of a worker that would take them.
        self._answers: deque[Answer] = deque()
        self._free: list[Worker] = []  # Once for each slot.
        self._stuck: set[int] = set()
        self._durations: deque[float] = deque(maxlen=512)
        self._surveyed = -math.inf
        self._most_workers = 0
        self.run_seconds = 0.0  # What a worker must have left to start a run.

    @property
    def in_flight(self) -> int:
        return len(self._sent) + len(self._parked) + len(self._answers)

    @property
    def waiting(self) -> bool:
        """Tell whether any task has yet to start."""
        return bool(self._parked) or any(not order.started for order in self._sent.values())

    def expect(self, seconds: float) -> None:
        self._durations.append(seconds)

    def has_room(self, task_seconds: float | None) -> bool:
        """With no `task_seconds`, tasks are wanted for the free slots only."""
        pool = self.pool
        if not pool.uniform:
            return bool(self._free)
        backlog = 0
        if task_seconds is not None and pool.supervised:
            backlog = pool.slots
        elif task_seconds is not None:
            backlog = math.ceil(pool.slots * max(_BACKLOG_SECONDS / max(task_seconds, 0.5), 2))
            backlog = min(max(backlog, _LEAST_BACKLOG), _MOST_BACKLOG)
        return len(self._sent) < max(pool.slots + backlog, 1)

    def submit(self, order: Order) -> None:
        now, pool, worker = self.now(), self.pool, order.on
        if worker is None and order.seconds > self.run_seconds:
            able = pool.able(order.seconds, now)
            worker = min(able, key=lambda each: each.load / each.slots, default=None)
        elif worker is None and (order.urgent or not pool.uniform):
            worker = self._take_free()
        if worker is None and (order.seconds > self.run_seconds or not pool.uniform):
            self._parked.append(order)
            return
        terms = Terms(
            serial=next(self._serials),
            seconds=max(order.seconds, self.run_seconds),
            tolerance=self.tolerance(),
            alone=order.alone,
            trial=order.on is not None,
        )
        order.pinned, order.started, self._sent[terms.serial] = worker, None, order
        if worker:
            worker.pinned.add(terms.serial)
        self._link.submit(
            order.task, terms, on=worker.address if worker else None, urgent=order.urgent
        )

    def halt(self, worker: Worker) -> None:
        self._link.halt(worker.address)

    def wait(self) -> Answer | None:
        """Return the answer to an order, or None after a moment."""
        if not self._answers and (event := self._link.receive()):
            now = self.now()
            if isinstance(event, Ready):
                self.pool.hear_ready(event, now)
                self._surveyed -= _SURVEY_SECONDS
            elif isinstance(event, Broken):
                worker = self.pool.get(event.worker, now)
                worker.host = event.host
                self.pool.set_aside(worker, event.error, now)
            elif isinstance(event, Started):
                self._hear_start(event, now)
            else:
                self._hear_end(event, now)
        return self._answers.popleft() if self._answers else None

    def survey(self, tasks_to_come: int) -> None:
        """Every so often, look at the workers and act on what has changed."""
        pool, now = self.pool, self.now()
        if now < self._surveyed + _SURVEY_SECONDS + len(pool.workers) / 500:
            return
        self._surveyed = now
        if (seen := self._link.workers(self._progress)) is None:
            return
        left = pool.update(seen, now)
        self._most_workers = max(self._most_workers, len(pool.workers))
        for worker in left:
            self._bury(worker, now)
        self._withdraw_from_paused()
        if self._durations:
            # A job that we release costs no more. Any other is paid for, so it may as well try.
            share = 0.95 if pool.pays_by_the_job else 0.75
            self.run_seconds = 1.05 * float(np.quantile(self._durations, share))
        tasks = self.in_flight + tasks_to_come
        shortest = min((order.seconds for order in self._parked), default=0.0)
        for worker in pool.tend(tasks=tasks, seconds=max(shortest, self.run_seconds), now=now):
            self.halt(worker)
        self._list_free(now)
        for _ in range(len(self._parked)):
            self.submit(self._parked.popleft())
        if not pool.supervised:
            held_back = 0 if pool.uniform else len(self._parked) + tasks_to_come
            self._link.ask_for(min(held_back, 16 + 2 * pool.slots) * pool.cores)
        self.on_survey(left)

    def stop(self) -> list[Answer]:
        """End the running tasks, which first store the runs that they have finished."""
        self._parked.clear()
        for serial in [serial for serial, order in self._sent.items() if not order.started]:
            self._withdraw(serial)
        answers, deadline = list(self._answers), self.now() + _STOP_SECONDS
        with contextlib.suppress(Exception):
            if self._sent:
                self._link.require_client()
                self._link.halt_all()
            while self._sent and self.now() < deadline:
                event = self._link.receive()
                if isinstance(event, Ended) and event.serial in self._sent:
                    order = self._withdraw(event.serial)
                    answers.append(Answer(order, order.started, event.reply))
                self._link.require_client()
        return answers

    def _hear_start(self, event: Started, now: float) -> None:
        if order := self._sent.get(event.serial):
            self._lose(event.serial)  # If it had started before, dask has sent it on from a death.
            worker = order.started = self.pool.get(event.worker, now)
            worker.running.add(event.serial)
            worker.ready = True
            worker.active = now

    def _hear_end(self, event: Ended, now: float) -> None:
        if event.serial not in self._sent:
            return
        if (reply := event.reply) is None:
            self._link.require_client()
            self._lose(event.serial)
            self._answers.append(Answer(self._withdraw(event.serial)))
            return
        order = self._withdraw(event.serial)
        if not event.worker:
            raise reply.error or ClusterError("A task came back from no worker.")
        worker = self.pool.get(event.worker, now)
        worker.streak = reply.streak
        if reply.declined:
            self._hear_decline(order, worker, reply.declined)
            return
        worker.active = now
        self._durations += reply.successes
        if reply.successes:
            self.pool.hear_success(worker)
        if reply.cut:
            worker.ending = True
            self.pool.count()
            if reply.cut.expired:
                self.losses.task_expired()
            else:
                self.losses.task_interrupted()
                worker.interrupted = True
        if reply.successes or not (reply.error or reply.cut):
            self.losses.task_ended(first_attempt=not self.deaths.pop(order.subject, 0))
        if not self.pool.uniform and worker.load < worker.slots:
            self._free.append(worker)
            if self._parked:
                self.submit(self._parked.popleft())
        self._answers.append(Answer(order, worker, reply))

    def _hear_decline(self, order: Order, worker: Worker, why: Declined) -> None:
        if why is Declined.ENDING and order.seconds <= self.run_seconds and not worker.ending:
            worker.ending = True
            self.pool.count()
        if order.on:
            self._answers.append(Answer(order))
        else:
            order.urgent = True
            self.submit(order)

    def _lose(self, serial: int) -> None:
        order = self._sent[serial]
        if worker := order.started:
            worker.running.discard(serial)
            self.losses.task_lost(order.sample, first_attempt=not self.deaths[order.subject])
            self.deaths[order.subject] += 1
            order.started = None

    def _bury(self, worker: Worker, now: float) -> None:
        """dask sends a dead worker's tasks on by itself, but for those that were pinned to it."""
        died_at_work = bool(worker.running) or worker.interrupted
        for serial in list(worker.running):
            self._lose(serial)
        for serial in list(worker.pinned):
            self._answers.append(Answer(self._withdraw(serial)))
        if (
            (worker.interrupted or not worker.released)
            and not worker.aside
            and (died_at_work or not worker.ready)
        ):
            age = now - worker.joined
            self.losses.worker_died(age, workers=self._most_workers)

    def _withdraw_from_paused(self) -> None:
        """dask gives a paused worker no more tasks, but leaves it those that it has."""
        paused = (worker for worker in self.pool.workers.values() if worker.seen.paused)
        held = {serial for worker in paused for serial in (*worker.seen.serials, *worker.pinned)}
        stuck = {s for s in held if s in self._sent and not self._sent[s].started}
        for serial in stuck & self._stuck:  # Twice in a row, so that no start is still on its way.
            self._answers.append(Answer(self._withdraw(serial)))
        self._stuck = stuck

    def _withdraw(self, serial: int) -> Order:
        order = self._sent.pop(serial)
        self._link.cancel(serial)
        for worker in filter(None, (order.pinned, order.started)):
            worker.pinned.discard(serial)
            worker.running.discard(serial)
        return order

    def _list_free(self, now: float) -> None:
        self._free = [
            worker
            for worker in self.pool.able(0.0, now)
            for _ in range(worker.slots - max(worker.load, len(worker.seen.serials)))
        ]
        for worker in self.pool.workers.values():
            worker.ending |= worker.ready and now >= worker.lifetime.end

    def _take_free(self) -> Worker | None:
        tolerance = self.tolerance()
        while self._free:
            worker = self._free.pop()
            if worker.usable and worker.load < worker.slots and worker.streak < tolerance:
                return worker
        return None
