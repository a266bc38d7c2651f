"""The runs of a ragged output. A block is one NumPy archive: their lengths, and their values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask import npz

GROUP = "_ragged"


def file_of(key: str, arm: int, block: int) -> str:
    return f"{key}/c.{arm}.{block}.npz"


def packed(runs: Sequence[Any], axis: int) -> bytes:
    """Join a block's runs along their ragged axis. What is no array is a run that is not there."""
    lengths = [run.shape[axis] if isinstance(run, np.ndarray) else 0 for run in runs]
    values = np.concatenate([run for run in runs if isinstance(run, np.ndarray)], axis)
    return npz.packed({"lengths": np.array(lengths, np.int64), "values": values})


def unpacked(data: bytes, axis: int) -> list[NDArray[Any]] | None:
    """Undo `packed`, with an empty array for no run. Give None if the checksum fails."""
    arrays = npz.unpacked(data)
    if arrays.keys() != {"lengths", "values"}:
        return None
    return np.split(arrays["values"], np.cumsum(arrays["lengths"])[:-1], axis)


def padded(runs: NDArray[np.object_], shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """Put runs (arm, sample) into one array, with NaN after each one's end."""
    values = np.full(runs.shape + shape, np.nan, dtype)
    for index, run in np.ndenumerate(runs):
        if run is not None:
            values[index + tuple(map(slice, run.shape))] = run
    return values
