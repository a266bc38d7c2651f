"""Read every chunk, name the damaged ones, and put just their runs back in the queue."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import islice, starmap
from typing import TypeVar

import numpy as np

from sobol_dask.design import DONE, PENDING, run_id
from sobol_dask.errors import StoreError
from sobol_dask.models.forms import Role
from sobol_dask.store import laws, runs, structure
from sobol_dask.store.snapshot import (
    CODES,
    DURATION,
    REASON,
    SPARE,
    STATUS,
    UNIT,
    Block,
    DamagedChunkError,
    Snapshot,
    is_unwritten,
)

T = TypeVar("T")
_THREADS = 4


@dataclass(frozen=True)
class Damage:
    """A chunk's file within the store, what is wrong with it, and the runs that it takes along."""

    chunk: str
    problem: str
    runs: tuple[str, ...] = ()


def verify(snapshot: Snapshot, *, requeue: bool) -> list[Damage]:
    files = laws.check(snapshot.location, snapshot.design, mend=requeue)
    found = [
        *starmap(Damage, files),
        *_check_base(snapshot, requeue),
        *_check_labels(snapshot, requeue),
    ]
    if snapshot.layout:
        blocks = runs.blocks_where(snapshot, np.ones(snapshot.shape, dtype=bool))
        with ThreadPoolExecutor(_THREADS) as pool:
            while some := list(islice(blocks, 256)):
                for damage in pool.map(partial(_check_block, snapshot, requeue), some):
                    found += damage
    return found


def _check_base(snapshot: Snapshot, requeue: bool) -> list[Damage]:
    """Base points are mended from their twin array, or drawn again and checked against it."""
    damaged = []
    for key in (UNIT, CODES):
        for chunk, region in snapshot.chunks_in(key, (slice(None), slice(snapshot.n))):
            samples = slice(region[1].start, min(region[1].stop, snapshot.n))
            try:
                snapshot.base(key, samples)
            except DamagedChunkError as error:
                damaged.append((key, samples, Damage(chunk, error.problem)))
    if damaged and requeue:
        unit = snapshot.design.unit_points(snapshot.n)
        drawn = {UNIT: unit, CODES: snapshot.design.codes(unit)}
        for key, points in drawn.items():
            for lost, _, damage in damaged:
                if lost == key:
                    snapshot.location.delete(damage.chunk)
            stored = snapshot.read(key, (slice(None), slice(snapshot.n)))
            slack = 1e-12 * np.abs(points).max(axis=(0, 1))
            if not (np.isnan(stored) | (np.abs(stored - points) <= slack)).all():
                raise StoreError(f"{key} cannot be drawn again here. Restore it from a copy.")
        for key, samples, _ in damaged:
            snapshot.write(key, (slice(None), samples), drawn[key][:, samples])
    return [damage for *_, damage in damaged]


def _check_labels(snapshot: Snapshot, requeue: bool) -> list[Damage]:
    found = [
        damage for key in ("arm", "subset", "sample") for damage in _check_whole(snapshot, key)
    ]
    if found and requeue:
        for damage in found:
            snapshot.location.delete(damage.chunk)
        structure.write_labels(snapshot)
    layout = snapshot.layout
    spared = (
        [*map(layout.keys.get, layout.coords), *map(layout.mask_key, layout.masked)]
        if layout
        else []
    )
    for key in map(str, spared):
        for damage in _check_whole(snapshot, key):
            found.append(damage)
            if requeue:
                _restore_from_spare(snapshot, key, damage.chunk)
    return found


def _restore_from_spare(snapshot: Snapshot, key: str, chunk: str) -> None:
    if list(_check_whole(snapshot, f"{SPARE}/{key}")):
        raise StoreError(f"Chunk {chunk} and its spare are both damaged. Restore it from a copy.")
    snapshot.location.put(chunk, snapshot.location.get(f"{SPARE}/{chunk}") or b"")


def _check_whole(snapshot: Snapshot, key: str) -> Iterator[Damage]:
    for chunk, region in snapshot.chunks_in(key):
        try:
            snapshot.read(key, region)
        except DamagedChunkError as error:
            yield Damage(chunk, error.problem)
        else:
            if snapshot.location.get(chunk) is None:
                yield Damage(chunk, "is missing")


def _check_block(snapshot: Snapshot, requeue: bool, block: Block) -> list[Damage]:
    layout, region = snapshot.fixed_layout, snapshot.region_of(block)
    ids = np.array([run_id(block.arm, s) for s in range(region[1].start, region[1].stop)])
    found, unreadable = [], []

    def read(get: Callable[[], T], at_stake: np.ndarray) -> T | None:
        try:
            return get()
        except DamagedChunkError as error:
            found.append(Damage(error.chunk, error.problem, tuple(ids[at_stake].tolist())))
            unreadable.append(error.chunk)
            return None

    def note_lost(chunk: str, lost: np.ndarray) -> None:
        if lost.any():
            found.append(Damage(chunk, snapshot.why_empty(chunk), tuple(ids[lost].tolist())))

    status = read(lambda: snapshot.read(STATUS, region)[0], np.ones(len(ids), dtype=bool))
    done = np.zeros(len(ids), dtype=bool) if status is None else status == DONE
    for key in (DURATION, REASON):
        read(partial(snapshot.read, key, region), np.zeros_like(done))
    for name, output in layout.arrays.items():
        key = layout.keys[name]
        if output.role == Role.CUT:
            read(partial(snapshot.read, key, region), np.zeros_like(done))
        elif output.ragged:
            if held := read(partial(snapshot.curves_in, name, block), done):
                note_lost(held[0], done & [run is None for run in held[1][: len(ids)]])
        else:
            for chunk, part in snapshot.chunks_in(key, region):
                if (
                    values := read(partial(snapshot.read, key, region + part[2:]), done)
                ) is not None:
                    note_lost(chunk, done & is_unwritten(values).reshape(len(ids), -1).any(axis=1))
    if found and requeue:
        # The status goes first, so that no run is ever marked done without its values.
        if status is not None:
            status[np.isin(ids, [run for damage in found for run in damage.runs])] = PENDING
            snapshot.write(STATUS, region, status[None])
        for chunk in unreadable:
            snapshot.location.delete(chunk)
    return found
