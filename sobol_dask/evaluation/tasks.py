"""What runs on the workers. Each task looks at the store first, so a second go costs nothing."""

import asyncio
import socket
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed import get_worker
from numpy.typing import NDArray

from sobol_dask.design import PENDING, run_id
from sobol_dask.evaluation.plugin import ModelPlugin, PluginKey
from sobol_dask.evaluation.repeats import RepeatTask
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.runner import Outcomes
from sobol_dask.store import Block, pilots, runs
from sobol_dask.store.snapshot import CODES

# A task starts no run after this long. It stores what it has, and the driver sends it again. So
# runs that turn out far slower than the pilot's are still stored one by one.
SLICE_SECONDS = 8.0

WORKER_DIED = RunFailure(
    "the worker died every time that it made this run",
    "It was tried alone. The run may need more memory or wall time than a worker has.",
)


async def check(plugin_key: PluginKey, dask_worker: Any) -> None:
    """Make sure that this worker sees the driver's store and can load the model."""
    plugin = ModelPlugin.at(dask_worker, plugin_key)

    def load() -> None:
        with plugin.runner() as runner:
            runner.load()

    await asyncio.gather(asyncio.to_thread(plugin.snapshot), asyncio.to_thread(load))


@dataclass(frozen=True)
class PilotNote:
    status: int
    seconds: float
    warm: bool


@dataclass(frozen=True)
class PilotTask:
    """Make one run while its output's form is still unknown, and leave it waiting in the store."""

    run: pilots.Run

    def __call__(self, plugin: ModelPlugin) -> PilotNote | None:
        snapshot, (arm, sample) = plugin.snapshot(), self.run
        if (pilot := pilots.load(plugin.location, self.run)) is None:
            arguments = snapshot.design.values(snapshot.base(CODES, slice(sample, sample + 1)), arm)
            with plugin.runner() as runner:
                warm = runner.warm
                outcomes = runner.run([run_id(arm, sample)], arguments, None)
            if np.isnan(seconds := float(outcomes.seconds[0])):
                return None
            pilot = pilots.PilotRun(outcomes.failures.get(0) or outcomes.fields, seconds, warm)
            plugin.require_claim()
            pilots.save(plugin.location, self.run, pilot)
        return PilotNote(pilot.status, pilot.seconds, pilot.warm)


@dataclass(frozen=True)
class BlockTask:
    """Advance one block, and return its status."""

    block: Block
    waiting: tuple[int, ...] = ()  # Samples whose pilot runs are to join the block first.
    most: int | None = None  # Make no more runs than this.
    blame: bool = False  # Record the next run as one that kills its worker.

    def __call__(self, plugin: ModelPlugin) -> NDArray[np.int8]:
        snapshot, block = plugin.snapshot(), self.block
        if self.waiting:
            plugin.require_claim()
            runs.absorb(snapshot, block, self.waiting, plugin.settings.interpolate)
        status = runs.status_of(snapshot, block)
        rows = np.flatnonzero(status == PENDING)[: self.most]
        if not len(rows):
            return status
        if self.blame:
            outcomes = Outcomes.blank(1, snapshot.schema)
            outcomes.fail(0, WORKER_DIED)
        else:
            samples = snapshot.samples_of(block)
            with plugin.runner() as runner:
                outcomes = runner.run(
                    [run_id(block.arm, sample) for sample in (rows + samples.start).tolist()],
                    snapshot.design.values(snapshot.base(CODES, samples)[:, rows], block.arm),
                    snapshot.schema,
                    usual_seconds=snapshot.fixed_layout.seconds,
                    deadline=time.monotonic() + SLICE_SECONDS,
                )
        plugin.require_claim()
        return runs.save(snapshot, block, rows, outcomes)


Task = PilotTask | BlockTask | RepeatTask


@dataclass(frozen=True)
class Reply:
    result: Any
    host: str
    written: list[str]


def perform(task: Task, plugin_key: PluginKey) -> Reply:
    plugin = ModelPlugin.at(get_worker(), plugin_key)
    return Reply(task(plugin), socket.gethostname(), plugin.written())
