"""The runs of a ragged output. A block is one NumPy archive: their lengths, and their values."""

import io
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

GROUP = "_ragged"


def file_of(key: str, arm: int, block: int) -> str:
    return f"{key}/c.{arm}.{block}.npz"


def packed(runs: Sequence[Any], axis: int) -> bytes:
    """Join a block's runs along their ragged axis. What is no array is a run that is not there."""
    lengths = [run.shape[axis] if isinstance(run, np.ndarray) else 0 for run in runs]
    values = np.concatenate([run for run in runs if isinstance(run, np.ndarray)], axis)
    buffer = io.BytesIO()
    np.savez(buffer, lengths=np.array(lengths, np.int64), values=values)
    return buffer.getvalue()


def unpacked(data: bytes, axis: int) -> list[NDArray[Any]] | None:
    """Undo `packed`, with an empty array for no run. Give None if the checksum fails."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # Each member is read to its end, or its checksum would not be looked at.
            lengths, values = (
                np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
                for name in ("lengths", "values")
            )
    except (ValueError, KeyError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return None
    return np.split(values, np.cumsum(lengths)[:-1], axis)


def padded(runs: NDArray[np.object_], shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    """Put runs (arm, sample) into one array, with NaN after each one's end."""
    values = np.full(runs.shape + shape, np.nan, dtype)
    for index, run in np.ndenumerate(runs):
        if run is not None:
            values[index + tuple(map(slice, run.shape))] = run
    return values
