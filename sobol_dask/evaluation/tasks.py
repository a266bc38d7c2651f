"""What runs on the workers. Each task looks at the store first, so a second go costs nothing."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from distributed import get_worker
from numpy.typing import NDArray

from sobol_dask.design import PENDING, run_id
from sobol_dask.evaluation import repeats
from sobol_dask.evaluation.messages import Cut, Declined, Reply, Started, Terms
from sobol_dask.evaluation.plugin import ModelPlugin, PluginKey, portable
from sobol_dask.models.runner import Outcomes, Runner
from sobol_dask.store import Block, Snapshot, pilots, runs
from sobol_dask.store.patience import NotVisibleError
from sobol_dask.store.pilots import Run
from sobol_dask.store.snapshot import CODES, DamagedChunkError

T = TypeVar("T")

# A task starts no run after this long. It stores what it has, and the driver sends it again. So
# runs that turn out far slower than the pilot's are still stored one by one.
SLICE_SECONDS = 8.0
# A worker that declines is free again, and would otherwise empty dask's queue by declining.
_DECLINE_SECONDS = 0.5
_LOAD_SECONDS = 2.0


class Work:
    """One task's use of its worker, and the reply that comes of it."""

    def __init__(self, plugin: ModelPlugin, terms: Terms) -> None:
        self.plugin, self.reply, self._terms = plugin, Reply(), terms

    def make(
        self, runner: Runner, snapshot: Snapshot, arm: int, samples: Sequence[int], *, raw: bool
    ) -> Outcomes:
        """Make some runs. A `raw` run is left as the model returned it, for want of a schema."""
        plugin, first = self.plugin, samples[0]
        codes = plugin.patiently(lambda: snapshot.base(CODES, slice(first, samples[-1] + 1)))
        start, lifetime = time.monotonic(), plugin.lifetime
        outcomes = runner.run(
            [run_id(arm, sample) for sample in samples],
            snapshot.design.values(codes[:, np.array(samples) - first], arm),
            None if raw else snapshot.schema,
            usual_seconds=0.0 if raw else snapshot.fixed_layout.seconds,
            deadline=min(start + SLICE_SECONDS, lifetime.end - self._terms.seconds),
        )
        for row, failure in outcomes.failures.items():
            outcomes.failures[row] = runs.with_host(failure, plugin.host)
        if plugin.stop.is_set():
            # The signal that ends a job reaches the model too, and may be why it failed.
            for row in outcomes.trailing_failures():
                outcomes.pop(row)
            if len(unmade := np.flatnonzero(np.isnan(outcomes.seconds))):
                seconds = time.monotonic() - start - np.nansum(outcomes.seconds)
                expired = time.monotonic() >= lifetime.end
                whole = (
                    expired and start < lifetime.new_until and seconds > (lifetime.end - start) / 2
                )
                self.reply.cut = Cut(
                    (arm, samples[unmade[0]]), float(seconds), expired, bool(whole)
                )
        if len(seconds_each := outcomes.seconds[outcomes.succeeded()]):
            plugin.streak, plugin.longest = 0, max(plugin.longest, float(seconds_each.max()))
            self.reply.successes = seconds_each[:: -(-len(seconds_each) // 8)].tolist()
        return outcomes

    def store(
        self, outcomes: Outcomes, arm: int, samples: Sequence[int], save: Callable[[], T]
    ) -> T:
        """Save all but the failures since the last success, which the driver is to judge."""
        plugin, reply, trailing = self.plugin, self.reply, outcomes.trailing_failures()
        plugin.streak += len(trailing)
        if math.isfinite(plugin.tolerance):
            reply.doubted = {(arm, samples[row]): outcomes.pop(row) for row in trailing}
        try:
            result = plugin.write(save)
        except Exception:  # The driver then stores them.
            ended = np.flatnonzero(~np.isnan(outcomes.seconds)).tolist()
            reply.unstored = {(arm, samples[row]): outcomes.pop(row) for row in ended}
            raise
        reply.stored_seconds = float(np.nansum(outcomes.seconds))
        return result


@dataclass(frozen=True)
class PilotTask:
    """Make one run while its output's form is still unknown, and leave it waiting in the store."""

    run: Run

    def __call__(self, work: Work) -> runs.PilotNote | None:
        plugin, (arm, sample) = work.plugin, self.run
        if found := plugin.patiently(lambda: pilots.load(plugin.location, self.run)):
            return runs.PilotNote.of(found)
        with plugin.runner() as runner:
            warm = runner.warm
            outcomes = work.make(runner, plugin.snapshot(), arm, [sample], raw=True)

        def save() -> runs.PilotNote | None:
            ended = not np.isnan(outcomes.seconds[0])
            return (
                runs.save_pilot(plugin.location, self.run, outcomes, warm=warm) if ended else None
            )

        return work.store(outcomes, arm, [sample], save)


@dataclass(frozen=True)
class BlockTask:
    """Advance one block, and return its status."""

    block: Block
    waiting: tuple[int, ...] = ()  # Samples whose pilot runs are to join the block first.
    skip: tuple[int, ...] = ()  # Samples that are being seen to elsewhere.
    most: int | None = None  # Make no more runs than this.
    ended: int = 0  # Runs that the driver knows to be in the block.
    recent: bool = False  # Another host may have written the block a moment ago.

    def __call__(self, work: Work) -> NDArray[np.int8]:
        plugin, block = work.plugin, self.block
        snapshot = plugin.snapshot(laid_out=True)
        status = plugin.patiently(lambda: runs.status_of(snapshot, block, at_least=self.ended))
        if self.waiting:
            with suppress(NotVisibleError):  # Such a run is made again.
                plugin.patiently(lambda: self._see_pilots(snapshot, status))
            interpolate = plugin.settings.interpolate
            plugin.write(
                self.settled(lambda: runs.absorb(snapshot, block, self.waiting, interpolate))
            )
            status = plugin.patiently(lambda: runs.status_of(snapshot, block))
        start = snapshot.samples_of(block).start
        pending = np.flatnonzero(status == PENDING)
        rows = pending[~np.isin(pending + start, self.skip)][: self.most]
        if not len(rows):
            return status
        samples = (rows + start).tolist()
        with plugin.runner() as runner:
            outcomes = work.make(runner, snapshot, block.arm, samples, raw=False)
        save = self.settled(lambda: runs.save(snapshot, block, rows, outcomes))
        return work.store(outcomes, block.arm, samples, save)

    def settled(self, step: Callable[[], T]) -> Callable[[], T]:
        return fresh_from_elsewhere(step) if self.recent else step

    def _see_pilots(self, snapshot: Snapshot, status: NDArray[np.int8]) -> None:
        start = snapshot.samples_of(self.block).start
        due = {(self.block.arm, s) for s in self.waiting if status[s - start] == PENDING}
        if not all(pilots.load(snapshot.location, run) for run in due):
            raise NotVisibleError(
                f"Some of the pilot's runs are not seen in {snapshot.location.url}."
            )


@dataclass(frozen=True)
class TrialTask:
    """Make a run that failed on some worker, and return its outcome with nothing stored."""

    run: Run
    raw: bool

    def __call__(self, work: Work) -> Outcomes | None:
        plugin, (arm, sample) = work.plugin, self.run
        snapshot = plugin.snapshot(laid_out=not self.raw)
        with plugin.runner() as runner:
            outcomes = work.make(runner, snapshot, arm, [sample], raw=self.raw)
        return None if np.isnan(outcomes.seconds[0]) else outcomes


@dataclass(frozen=True)
class RepeatTask:
    """Make one of these stored runs again, in another process and with other runs behind it."""

    candidates: tuple[Run, ...]  # The earliest first.

    def __call__(self, work: Work) -> repeats.Repeat | None:
        plugin = work.plugin
        snapshot = plugin.snapshot(laid_out=True)
        with plugin.runner() as runner:
            foreign = [run for run in self.candidates if run_id(*run) not in runner.first_runs]
            if not foreign:
                runner.close()
            # An early run is compared with a process that has worked, and a late one with a new.
            # Of a vectorized model's runs, only the later were made in company.
            early = runner.warm and not plugin.settings.vectorized
            arm, sample = run = (foreign or self.candidates)[0 if early else -1]
            outcomes = work.make(runner, snapshot, arm, [sample], raw=False)
        if np.isnan(outcomes.seconds[0]):
            return None
        if outcomes.failures:  # A licence or a time limit may do that; it says nothing of values.
            return repeats.Repeat(made=False)
        compare = fresh_from_elsewhere(
            lambda: repeats.compare(snapshot, run, outcomes, self.candidates)
        )
        return plugin.patiently(compare)


def fresh_from_elsewhere(step: Callable[[], T]) -> Callable[[], T]:
    """Take a chunk that lacks its runs for one that this host's cache has not caught up with."""

    def attempt() -> T:
        try:
            return step()
        except DamagedChunkError as error:
            raise NotVisibleError(str(error)) from None

    return attempt


Task = PilotTask | BlockTask | TrialTask | RepeatTask


def perform(task: Task, terms: Terms, key: PluginKey) -> tuple[str, Reply]:
    """Return the worker's address and its reply, whatever happens."""
    worker = get_worker()
    if (plugin := ModelPlugin.at(worker, key)) is None:
        time.sleep(_DECLINE_SECONDS)
        return worker.address, Reply(declined=Declined.LOADING)
    work = Work(plugin, terms)
    reply, makes_runs = work.reply, getattr(task, "most", None) != 0
    try:
        with plugin.turn(alone=terms.alone):
            reply.declined = plugin.decline(terms if makes_runs else None, _LOAD_SECONDS)
            if not reply.declined:
                plugin.tell(Started(worker.address, terms.serial))
                reply.result = task(work)
    except Exception as error:
        if not plugin.stop.is_set():
            plugin.error = reply.error = portable(error)
    plugin.declines = plugin.declines + 1 if reply.declined or reply.error else 0
    time.sleep(min(0.02 * plugin.declines**2, _DECLINE_SECONDS))
    reply.streak, reply.written = plugin.streak, plugin.written()
    return worker.address, reply
