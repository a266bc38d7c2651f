"""Write and read a saved result so that damage is found, and is called by its name."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sobol_dask.errors import StoreError
from sobol_dask.result.encoding import OPEN_OPTIONS, decode
from sobol_dask.result.paths import explained

ZARR: dict[str, Any] = {"zarr_format": 3, "consolidated": False}


def checksummed(stored: xr.Dataset) -> dict[str, Any]:
    """Options for `to_zarr`. Indices hardly compress, so they get a checksum instead."""
    encoding = {name: {"compressors": [{"name": "crc32c"}]} for name in stored.variables}
    return {"encoding": encoding, "write_empty_chunks": True, **ZARR}


def read_zarr(path: str, group: str, whole: bool) -> xr.Dataset:
    store = xr.backends.ZarrStore.open_group(path, group=group, **ZARR)
    for name, array in store.zarr_group.arrays() if whole else ():
        if array.nchunks_initialized < array.nchunks:
            raise FileNotFoundError(f"a chunk of {group}/{name} is missing")
    stored = xr.open_dataset(store, chunks=None, cache=False, **OPEN_OPTIONS)
    for name, variable in stored.variables.items():
        if name not in stored.indexes and variable.ndim:
            chunks, meta = (
                variable.encoding["chunks"],
                np.empty((0,) * variable.ndim, variable.dtype),
            )
            reader = _Checked(path, variable.copy(deep=False))
            variable.data = da.from_array(reader, chunks, name=False, fancy=False, meta=meta)
    return decode(stored)


class _Checked:
    """An array in a saved result, which may turn out to be damaged only when it is read."""

    def __init__(self, path: str, variable: xr.Variable) -> None:
        self._path, self._variable = path, variable
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, index: Any) -> Any:
        with explained("read", self._path), calling_it_damaged(self._path):
            return self._variable[index].values


@contextmanager
def calling_it_damaged(path: str) -> Iterator[None]:
    """A library that meets damage may raise anything."""
    try:
        yield
    except Exception as error:
        of_the_disk = isinstance(error, OSError) and error.errno not in (None, errno.ENOENT)
        remote = type(error).__module__.startswith(("botocore", "aio"))
        if of_the_disk or remote or isinstance(error, StoreError | MemoryError):
            raise
        raise StoreError(f"The result at {path} is damaged ({error}). Analyse again.") from error
