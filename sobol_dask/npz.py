"""Named arrays as the bytes of a NumPy archive."""

import io
import threading
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy reads a header with `ast`, which in early releases of Python 3.11 and 3.12 raises
# SystemError if two threads are in it: https://github.com/python/cpython/issues/106905
_ONE_THREAD = threading.Lock()


def packed(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def unpacked(data: bytes) -> dict[str, NDArray[Any]]:
    """Undo `packed`. A damaged archive gives no arrays."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # Each member is read to its end, or its checksum would not be looked at.
            names = archive.namelist()
            return {name.removesuffix(".npy"): _array(archive.read(name)) for name in names}
    except (ValueError, KeyError, OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return {}


def _array(data: bytes) -> NDArray[Any]:
    with _ONE_THREAD:
        return np.load(io.BytesIO(data), allow_pickle=False)
