"""Which runs remain, in blocks of which only one task at a time may write each."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sobol_dask.design import DONE, FAILED, PENDING, UNPLANNED
from sobol_dask.evaluation.progress import Progress
from sobol_dask.evaluation.tasks import BlockTask
from sobol_dask.models.runner import Outcomes
from sobol_dask.store import Block, Claim, Snapshot, pilots, runs
from sobol_dask.store.patience import patiently
from sobol_dask.store.pilots import Run

# Where a run is, beside its status.
_IN_BLOCK, _IN_PILOT_FILE, _TAKEN = 0, 1, 2


class Ledger:
    def __init__(
        self, snapshot: Snapshot, status: NDArray[np.int8], claim: Claim, *, makes_runs: bool
    ) -> None:
        self.snapshot, self.status, self._claim, self._makes_runs = (
            snapshot,
            status,
            claim,
            makes_runs,
        )
        done, failed = (int((status == code).sum()) for code in (DONE, FAILED))
        self.progress = Progress(snapshot.total, done, failed)
        self._place = np.zeros(status.shape, np.int8)
        for run in patiently(lambda: pilots.waiting(snapshot.location)):
            self._place[run] = _IN_PILOT_FILE
        self._fresh: Iterator[Block] = iter(())
        self._fresh_count = 0
        self._line: dict[Block, None] = {}  # Begun, and so ahead of the fresh ones.
        self._recent: set[Block] = set()  # Written in this call, and not finished.
        self._lent: set[Block] = set()
        self._unwritten: dict[Block, dict[Run, Outcomes]] = {}  # Until the block is back.
        if snapshot.layout:
            self.start_blocks(snapshot)

    @property
    def tasks_to_come(self) -> int:
        return (
            len(self._line) + self._fresh_count if self.snapshot.layout else self.progress.pending
        )

    def start_blocks(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        wanted = ((self.status == PENDING) & self._makes_runs) | (self._place == _IN_PILOT_FILE)
        self._fresh_count = sum(1 for _ in runs.blocks_where(snapshot, wanted))
        self._fresh = runs.blocks_where(snapshot, wanted)

    def has_blocks(self) -> bool:
        """Look ahead for a block that can start."""
        while not self._line and (block := next(self._fresh, None)) is not None:
            self._fresh_count -= 1
            self._line_up(block)
        return bool(self._line)

    def lend(self) -> Block | None:
        """Give the next block, which nobody else writes until it is given back."""
        if not self.has_blocks():
            return None
        block = next(iter(self._line))
        del self._line[block]
        self._lent.add(block)
        return block

    def task_for(self, block: Block, most: int | None) -> BlockTask:
        region = self.snapshot.region_of(block)
        place, status, start = self._place[region][0], self.status[region][0], region[1].start
        return BlockTask(
            block,
            waiting=tuple((np.flatnonzero(place == _IN_PILOT_FILE) + start).tolist()),
            skip=tuple((np.flatnonzero(place == _TAKEN) + start).tolist()),
            most=most if self._makes_runs else 0,
            ended=int((np.isin(status, (DONE, FAILED)) & (place == _IN_BLOCK)).sum()),
            recent=block in self._recent,
        )

    def give_back(self, task: BlockTask, status: NDArray[np.int8] | None) -> None:
        block = task.block
        self._lent.remove(block)
        self._recent.add(block)
        if status is not None:
            for sample in task.waiting:
                self._place[block.arm, sample] = _IN_BLOCK
            self._update(block, status)
        if outcomes := self._unwritten.pop(block, None):
            self._write(block, outcomes)
        self._line_up(block)

    def let_another_pass(self, block: Block) -> None:
        """Put a block behind a fresh one, which shows whether the workers can finish anything."""
        if block in self._line:
            del self._line[block]
            self.has_blocks()
            self._line[block] = None

    def first_run_of(self, task: BlockTask) -> Run:
        arm, samples = task.block.arm, self.snapshot.samples_of(task.block)
        pending = np.flatnonzero(self.status[arm, samples] == PENDING) + samples.start
        return arm, int(np.setdiff1d(pending, task.skip)[0])

    def take(self, run: Run) -> None:
        """Keep a run out of its block's tasks, until it is stored or requeued."""
        if self._place[run] != _IN_PILOT_FILE:
            self._place[run] = _TAKEN

    def requeue(self, run: Run) -> None:
        if self._place[run] == _TAKEN:
            self._place[run] = _IN_BLOCK
        if self.snapshot.layout:
            self._line_up(self.snapshot.block_of(run))

    def in_pilot_file(self, run: Run, status: int) -> None:
        self._place[run] = _IN_PILOT_FILE
        self._count(self.status[run], np.int8(status))
        self.status[run] = status
        self.requeue(run)

    def store(self, outcomes: Mapping[Run, Outcomes]) -> dict[Run, runs.PilotNote]:
        """Write runs from the driver. Return those that went to pilot files."""
        notes, blocks = {}, dict[Block, dict[Run, Outcomes]]()
        for run, one in outcomes.items():
            if self.snapshot.layout and not one.fields:
                self.take(run)
                blocks.setdefault(self.snapshot.block_of(run), {})[run] = one
                continue
            notes[run] = self._claim.write(
                partial(runs.save_pilot, self.snapshot.location, run, one)
            )
            self.in_pilot_file(run, notes[run].status)
        for block, members in blocks.items():
            if block in self._lent:
                self._unwritten.setdefault(block, {}).update(members)
            else:
                self._write(block, members)
        return notes

    def settled(self) -> NDArray[np.bool_]:
        """Flag the runs that are done and in their blocks."""
        return (self.status == DONE) & (self._place == _IN_BLOCK)

    def _write(self, block: Block, members: Mapping[Run, Outcomes]) -> None:
        snapshot = self.snapshot
        rows = np.array([sample for _, sample in members]) - snapshot.samples_of(block).start
        joined = Outcomes.joined(list(members.values()), snapshot.schema)
        task = self.task_for(block, most=0)
        patiently(lambda: runs.status_of(snapshot, block, at_least=task.ended))
        status = self._claim.write(task.settled(lambda: runs.save(snapshot, block, rows, joined)))
        for run in members:
            self._place[run] = _IN_BLOCK
        self._update(block, status)

    def _to_make(self, block: Block) -> NDArray[np.bool_]:
        region = self.snapshot.region_of(block)
        return ((self.status[region] == PENDING) & (self._place[region] == _IN_BLOCK))[0]

    def _line_up(self, block: Block) -> None:
        if block in self._lent:
            return
        waiting = (self._place[self.snapshot.region_of(block)] == _IN_PILOT_FILE).any()
        if waiting or (self._makes_runs and self._to_make(block).any()):
            self._line[block] = None

    def _update(self, block: Block, status: NDArray[np.int8]) -> None:
        region = self.snapshot.region_of(block)
        before = self.status[region][0]
        after = np.where(
            (self._place[region][0] == _IN_PILOT_FILE) | (before == UNPLANNED), before, status
        )
        self._count(before, after)
        self.status[region] = after
        if not (after == PENDING).any():
            self._recent.discard(block)

    def _count(self, before: NDArray[np.int8] | np.int8, after: NDArray[np.int8] | np.int8) -> None:
        self.progress.add(*(int(np.sum(after == s) - np.sum(before == s)) for s in (DONE, FAILED)))
