"""Write a block of runs, and read back how they ended."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sobol_dask.design import DONE, FAILED, PENDING
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.outputs import doubts_of
from sobol_dask.models.runner import Outcomes
from sobol_dask.store import findings, pilots
from sobol_dask.store.location import Location
from sobol_dask.store.patience import NotVisibleError
from sobol_dask.store.snapshot import DURATION, REASON, STATUS, Block, Snapshot

_HOST = "\nIt ran on the host "


@dataclass(frozen=True)
class FailedRun:
    arm: int
    sample: int
    reason: str
    detail: str
    seconds: float
    host: str

    @classmethod
    def of(cls, run: pilots.Run, text: str, seconds: float) -> "FailedRun":
        text, _, host = text.rpartition(_HOST) if _HOST in text else (text, "", "")
        reason, _, detail = (text or "the reason was lost").partition("\n")
        return cls(*run, reason=reason, detail=detail.rstrip(), seconds=seconds, host=host)


def with_host(failure: RunFailure, host: str) -> RunFailure:
    return RunFailure(failure.reason, f"{failure.detail}{_HOST}{host}", failure.killed)


def status_of(snapshot: Snapshot, block: Block, *, at_least: int = 0) -> NDArray[np.int8]:
    """Read a block's status, in which so many runs are known to have ended."""
    status = snapshot.status(snapshot.region_of(block))[0]
    if at_least and np.isin(status, (DONE, FAILED)).sum() < at_least:
        raise NotVisibleError(f"Runs that were stored in {snapshot.location.url} are not seen.")
    return status


@dataclass(frozen=True)
class PilotNote:
    """What the driver needs to know of a pilot run."""

    status: int
    seconds: float
    warm: bool

    @classmethod
    def of(cls, pilot: pilots.PilotRun) -> "PilotNote":
        return cls(pilot.status, pilot.seconds, pilot.warm)


def save_pilot(
    location: Location, run: pilots.Run, outcomes: Outcomes, *, warm: bool = False
) -> PilotNote:
    result = outcomes.failures.get(0) or outcomes.fields
    pilot = pilots.PilotRun(result, float(outcomes.seconds[0]), warm)
    pilots.save(location, run, pilot)
    return PilotNote.of(pilot)


def status_with_pilots(snapshot: Snapshot) -> NDArray[np.int8]:
    # In this order, a pilot run that moves to its chunk meanwhile is seen at least once.
    waiting = pilots.waiting(snapshot.location)
    status = snapshot.status()
    for (arm, sample), code in waiting.items():
        if status[arm, sample] == PENDING:
            status[arm, sample] = code
    return status


def blocks_where(snapshot: Snapshot, wanted: NDArray[np.bool_]) -> Iterator[Block]:
    """Yield the blocks that hold a wanted run, all arms of the first samples first."""
    starts = np.arange(0, snapshot.n, snapshot.fixed_layout.rows)
    touched = np.logical_or.reduceat(wanted, starts, axis=1)
    for number in np.flatnonzero(touched.any(axis=0)):
        yield from (Block(int(arm), int(number)) for arm in np.flatnonzero(touched[:, number]))


def save(
    snapshot: Snapshot, block: Block, rows: NDArray[np.intp], outcomes: Outcomes
) -> NDArray[np.int8]:
    """Add outcomes to these rows of a block, and return its status.

    A run that is done stays as it is. The status is written last, so a write that is cut short
    leaves its runs pending.
    """
    region, status = snapshot.region_of(block), status_of(snapshot, block)
    ended = ~np.isnan(outcomes.seconds) & (status[rows] != DONE)
    if not ended.any():
        return status
    failed = ended & np.isin(np.arange(len(rows)), list(outcomes.failures))
    succeeded = ended & ~failed
    for name, new in outcomes.values.items() if succeeded.any() else ():
        if succeeded.sum() == len(status):
            values = new
        else:
            values = np.full((len(status), *new.shape[1:]), np.nan, new.dtype)
            if (status == DONE).any():
                values = snapshot.values(name, region, status[None])[0]
            values[rows[succeeded]] = new[succeeded]
        snapshot.write_values(name, region, values[None])
    findings.add(snapshot.location, outcomes.doubts)
    if failed.any():
        reasons = snapshot.read(REASON, region)
        for position in np.flatnonzero(failed).tolist():
            reasons[0, rows[position]] = str(outcomes.failures[position])
        snapshot.write(REASON, region, reasons)
    seconds = np.full((1, len(status)), np.nan, dtype=np.float32)
    if (status != PENDING).any():
        seconds = snapshot.read(DURATION, region)
    seconds[0, rows[ended]] = outcomes.seconds[ended]
    snapshot.write(DURATION, region, seconds)
    status[rows[succeeded]], status[rows[failed]] = DONE, FAILED
    snapshot.write_status(region, status[None])
    return status


def absorb(snapshot: Snapshot, block: Block, samples: Iterable[int], interpolate: bool) -> None:
    """Move waiting pilot runs into their block."""
    location, samples = snapshot.location, sorted(samples)
    outcomes = Outcomes.blank(len(samples), snapshot.schema)
    for position, sample in enumerate(samples):
        if (pilot := pilots.load(location, (block.arm, sample))) is None:
            continue
        try:
            if isinstance(pilot.result, RunFailure):
                raise pilot.result
            values = snapshot.schema.conform(pilot.result, interpolate)
            outcomes.succeed(position, values, pilot.seconds)
            outcomes.doubts |= doubts_of(pilot.result)
        except RunFailure as failure:
            outcomes.fail(position, RunFailure.of(failure), pilot.seconds)
    save(snapshot, block, np.array(samples) - snapshot.samples_of(block).start, outcomes)
    for sample in samples:
        pilots.discard(location, (block.arm, sample))


def waiting_by_block(snapshot: Snapshot) -> dict[Block, list[int]]:
    found: dict[Block, list[int]] = {}
    for arm, sample in pilots.waiting(snapshot.location):
        found.setdefault(snapshot.block_of((arm, sample)), []).append(sample)
    return found


def forget_failures(snapshot: Snapshot) -> None:
    """Make every failed run pending again."""
    failed = [run for run, code in pilots.waiting(snapshot.location).items() if code == FAILED]
    for run in failed:
        pilots.discard(snapshot.location, run)
    if snapshot.layout is None:
        return
    status = snapshot.status()
    for block in blocks_where(snapshot, status == FAILED):
        region = snapshot.region_of(block)
        snapshot.write(STATUS, region, np.where(status[region] == DONE, DONE, PENDING))


def failed_runs(snapshot: Snapshot) -> list[FailedRun]:
    found = {}
    for run, code in pilots.waiting(snapshot.location).items():
        pilot = pilots.load(snapshot.location, run) if code == FAILED else None
        if pilot and isinstance(pilot.result, RunFailure):
            found[run] = FailedRun.of(run, str(pilot.result), pilot.seconds)
    status = snapshot.status()
    for block in blocks_where(snapshot, status == FAILED) if snapshot.layout else ():
        region = snapshot.region_of(block)
        texts, seconds = (snapshot.read(key, region)[0] for key in (REASON, DURATION))
        for row in np.flatnonzero(status[region] == FAILED).tolist():
            run = block.arm, region[1].start + row
            found[run] = FailedRun.of(run, str(texts[row]), float(seconds[row]))
    return [found[run] for run in sorted(found, key=lambda run: run[::-1]) if status[run] != DONE]
