"""What a worker and the model's process share: a batch of runs, and memory for its results."""

import mmap
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.models.attempt import Folders
from sobol_dask.models.schema import Schema


@dataclass(frozen=True)
class Batch:
    """Runs to make in order. Without a schema it is one pilot run, which sends its fields back."""

    runs: Sequence[str]
    arguments: Mapping[str, NDArray[Any]]
    schema: Schema | None
    vectorized: bool
    interpolate: bool
    folders: Folders
    deadline: float  # No further run starts after this time.monotonic().


@dataclass(frozen=True)
class SharedArrays:
    """Views of the shared memory. What is written here survives a crash of the model."""

    started: NDArray[np.float64]  # time.monotonic(); NaN until the run starts
    seconds: NDArray[np.float64]  # NaN until the run has ended and its values are written
    values: Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Remainder:
    """What the shared memory cannot hold of a successful run, and is sent as a message."""

    ragged: Mapping[str, NDArray[Any]]
    doubts: set[str]


@dataclass(frozen=True)
class BatchEnd:
    written: list[str]  # Files that the model has overwritten, and that were not reported before.


class SharedMemory:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._map: mmap.mmap | None = None

    def arrays(self, batch: Batch) -> SharedArrays:
        outputs = batch.schema.outputs if batch.schema else {}
        outputs = {name: output for name, output in outputs.items() if not output.ragged}
        rows = len(batch.runs)
        parts = [((rows,), "float64")] * 2 + [((rows, *o.shape), o.dtype) for o in outputs.values()]
        sizes = [int(np.prod(shape)) * np.dtype(dtype).itemsize for shape, dtype in parts]
        offsets = np.cumsum([0, *(-(-size // 64) * 64 for size in sizes)]).tolist()
        if self._map is None or len(self._map) < offsets[-1]:
            if os.fstat(self._descriptor).st_size < offsets[-1]:
                os.ftruncate(self._descriptor, offsets[-1])
            self._map = mmap.mmap(self._descriptor, offsets[-1])
        started, seconds, *values = (
            np.ndarray(shape, dtype, self._map, offset)
            for (shape, dtype), offset in zip(parts, offsets, strict=False)
        )
        return SharedArrays(started, seconds, dict(zip(outputs, values, strict=True)))
