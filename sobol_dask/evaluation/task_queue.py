"""Decide which task goes next, and what each result means, until no run is pending."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.design import DONE, FAILED, PENDING
from sobol_dask.evaluation.dispatcher import Dispatcher, Lost
from sobol_dask.evaluation.findings import Findings
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.evaluation.pilot import Pilot, rows_for
from sobol_dask.evaluation.progress import Progress
from sobol_dask.evaluation.repeats import CANDIDATES, Repeat, RepeatTask, repeat_tasks
from sobol_dask.evaluation.stopping import EarlyStop, stopped_early
from sobol_dask.evaluation.tasks import BlockTask, PilotNote, PilotTask, Reply, Task
from sobol_dask.models.schema import Coordinate
from sobol_dask.store import Block, Snapshot, pilots, runs, structure

_FIRST_RUNS = 20
_SHORT_TASK_SECONDS = 5.0


class TaskQueue:
    def __init__(
        self,
        snapshot: Snapshot,
        status: NDArray[np.int8],
        options: RunOptions,
        given: Mapping[str, Coordinate],
        findings: Findings,
        *,
        pilot_only: bool,
    ) -> None:
        self.snapshot = snapshot
        done, failed = (int((status == code).sum()) for code in (DONE, FAILED))
        self.progress = Progress(snapshot.total, done, failed)
        self._status, self._options, self._given = status, options, given
        self._most = 0 if pilot_only else None
        self._pilot = None if snapshot.layout else Pilot(snapshot)
        self._piloting: set[pilots.Run] = set()
        self._waiting = set(pilots.waiting(snapshot.location))
        self._fresh: Iterator[Block] = iter(())
        self._again: deque[Task] = deque()  # Unfinished, and so first in line.
        self._held: set[Block] = set()  # Until their pilot runs have ended.
        self._suspects: deque[Task] = deque()  # Their workers kept dying; they run alone.
        self._findings = findings
        history = snapshot.history
        self._repeats = 0 if pilot_only else options.repeats - history.get("repeats", 0)
        # Runs that were made elsewhere, or by an earlier model, would differ for that reason.
        mixed = history.get("ingested") or len(history["models"]) > 1
        self._foreign = status == DONE if mixed else np.zeros((), bool)
        self._unabsorbed = set(self._waiting)
        # The arms of one sample fail together, so blocks need a wider window than the pilot.
        window = max(_FIRST_RUNS, 10 * len(snapshot.arms)) if snapshot.layout else _FIRST_RUNS
        # Runs that failed before are likely to fail again, and say nothing about the rest.
        retrying = options.retry_failed and snapshot.layout is not None
        self._early_stop = EarlyStop(window if options.stop_early and not retrying else 0)

    def run(self, dispatcher: Dispatcher, tick: Callable[[], None]) -> None:
        if self.snapshot.layout:
            self._start_blocks()
        while True:
            if self._pilot and (voters := self._pilot.voters()) is not None:
                self._end_pilot(self._pilot, bool(voters), dispatcher)
            self._line_up_repeats(dispatcher.in_flight)
            depth = self._depth(dispatcher.slots)
            while dispatcher.has_room(depth) and (task := self._next_task(dispatcher.in_flight)):
                if not isinstance(task, RepeatTask):
                    self._early_stop.sent(task)
                dispatcher.submit(task)
            if not (self._pilot or dispatcher.in_flight or self._has_blocks()):
                return
            if ended := dispatcher.wait():
                task, result = ended
                if isinstance(result, Reply):
                    side_by_side = dispatcher.slots > 1
                    self._findings.add_written(
                        result.host, result.written, side_by_side=side_by_side
                    )
                    result = result.result
                self._record(task, result)
            self.progress.workers = dispatcher.slots
            tick()

    def _end_pilot(self, pilot: Pilot, any_success: bool, dispatcher: Dispatcher) -> None:
        self._pilot = None
        if not any_success:
            if self._options.stop_early:
                raise stopped_early(self.snapshot)
            return
        seconds = pilot.seconds()
        rows = rows_for(
            seconds,
            runs=self.snapshot.total,
            slots=max(dispatcher.slots, 1),
            vectorized=self._options.vectorized,
        )
        schema = pilot.schema(self._given, self._options)
        present = Snapshot.open(self.snapshot.location)  # With any finding since the start.
        self.snapshot = structure.lay_out(present, schema, seconds=seconds, most_rows=rows)
        self._start_blocks()

    def _start_blocks(self) -> None:
        wanted = (self._status == PENDING) & (self._most is None)
        for run in self._waiting | self._piloting:
            wanted[run] = True
        self._fresh = runs.blocks_where(self.snapshot, wanted)

    def _line_up_repeats(self, in_flight: int) -> None:
        """Repeat early, so that a noisy model is found out before the study is paid for."""
        if self._repeats <= 0 or self.snapshot.layout is None:
            return
        stored = self.progress.done - len(self._unabsorbed) - int(self._foreign.sum())
        if stored < CANDIDATES * self._repeats and (in_flight or self._has_blocks()):
            return
        candidates = (self._status == DONE) & ~self._foreign
        for run in self._unabsorbed:
            candidates[run] = False
        self._again += repeat_tasks(candidates, self._repeats)
        self._repeats = 0

    def _depth(self, slots: int) -> int:
        """Queue a second short task to hide the round trip, until the last few are left."""
        layout, progress = self.snapshot.layout, self.progress
        if layout is None or self._options.cores != 1:
            return 1
        plenty = progress.total - progress.done - progress.failed > 3 * slots * layout.rows
        return 2 if plenty and layout.rows * layout.seconds < _SHORT_TASK_SECONDS else 1

    def _has_blocks(self) -> bool:
        """Look ahead for a block that can start, and put it in line."""
        while not self._again and (block := next(self._fresh, None)) is not None:
            self._line_up(block)
        return bool(self._again or self._suspects)

    def _line_up(self, block: Block) -> None:
        if any(self.snapshot.block_of(run) == block for run in self._piloting):
            self._held.add(block)
            return
        self._held.discard(block)
        waiting = {run for run in self._waiting if self.snapshot.block_of(run) == block}
        self._waiting -= waiting
        self._again.append(BlockTask(block, tuple(sample for _, sample in waiting), self._most))

    def _next_task(self, in_flight: int) -> Task | None:
        if self._pilot and not self._again:
            if run := self._pilot.next_run():
                self._piloting.add(run)
            return PilotTask(run) if run else None
        if self._has_blocks() and self._again:
            return self._again.popleft()
        return self._suspects.popleft() if self._suspects and not in_flight else None

    def _record(self, task: Task, result: Any) -> None:
        if result is None or result is Lost.ONCE:  # None comes from a worker that is closing.
            self._send_again(task)
            return
        if isinstance(task, RepeatTask):
            if isinstance(result, Repeat):
                self._findings.add_repeat(result)
            return
        if isinstance(task, PilotTask):
            counts = self._record_pilot(task.run, result)
        else:
            counts = self._record_block(task, result)
        if self._early_stop.is_due(task, *counts):
            raise stopped_early(self.snapshot)

    def _record_pilot(self, run: pilots.Run, result: PilotNote | Lost) -> tuple[int, int]:
        note = None if isinstance(result, Lost) else result
        status = note.status if note else PENDING
        self._piloting.remove(run)
        self._waiting.add(run)
        self._unabsorbed.add(run)
        self._update((slice(run[0], run[0] + 1), slice(run[1], run[1] + 1)), np.int8(status))
        if self._pilot:
            self._pilot.record(run, note)
        elif self.snapshot.block_of(run) in self._held:
            self._line_up(self.snapshot.block_of(run))
        return int(status == DONE), int(status != DONE)

    def _record_block(self, task: BlockTask, result: Any) -> tuple[int, int]:
        if result is Lost.EVERY_TIME:
            # A neighbour on the same worker may be at fault. Only a run that does it alone fails.
            self._send_again(replace(task, most=0 if task.most == 0 else 1, blame=task.most == 1))
            return 0, 0
        self._unabsorbed -= {(task.block.arm, sample) for sample in task.waiting}
        counts = self._update(self.snapshot.region_of(task.block), result)
        if task.most != 0 and (result == PENDING).any():
            self._send_again(BlockTask(task.block, most=task.most))
        return counts

    def _send_again(self, task: Task) -> None:
        alone = isinstance(task, BlockTask) and task.most == 1
        (self._suspects if alone else self._again).append(task)

    def _update(self, region: tuple[slice, ...], status: Any) -> tuple[int, int]:
        before = self._status[region].copy()
        self._status[region] = status
        after = self._status[region]
        done, failed = (int((after == s).sum() - (before == s).sum()) for s in (DONE, FAILED))
        self.progress.add(done, failed)
        return done, failed
