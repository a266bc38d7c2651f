"""Where a store is, in a folder or behind a URL, and its files as plain bytes."""

import errno
import os
import re
import time
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from sobol_dask.errors import SobolDaskError, StoreError
from sobol_dask.store.patience import StoreFullError, StoreUnavailableError

_REOPENINGS = 3


@dataclass(frozen=True)
class Location:
    url: str
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)  # May hold credentials.

    @classmethod
    def of(cls, store: object, options: Mapping[str, Any] | None = None) -> "Location":
        if not isinstance(store, str | os.PathLike) or not (url := os.fspath(store)):
            raise StoreError(
                f"A store is a folder's path or a URL, not a value of type {type(store).__name__}."
            )
        url = url.removeprefix("file://")
        if "://" not in url:
            return cls(str(Path(url).expanduser().resolve()))
        parts = urlsplit(url)
        if "@" in url or parts.query:
            raise StoreError(
                "A store's URL is shown in messages, so it cannot hold credentials or a query. Put "
                "them in the environment or in storage_options."
            )
        if parts.scheme == "memory":
            raise StoreError("Workers cannot share a store in memory. Give a folder's path.")
        # Other processes add files all the time, so a remembered listing would be wrong.
        return cls(url.rstrip("/"), {"use_listings_cache": False, **(options or {})})

    def __reduce__(self) -> tuple[Any, ...]:
        return Location, (self.url, self.options)

    @property
    def path(self) -> Path | None:
        return None if "://" in self.url else Path(self.url)

    @cached_property
    def store(self) -> Store:
        if self.path:
            return _Folder(self.path)
        try:
            return FsspecStore.from_url(self.url, storage_options=dict(self.options))
        except (ImportError, ValueError) as error:
            raise StoreError(
                f"Cannot open {self.url}: {error}. For S3, install sobol-dask with the extra [s3]."
            ) from None

    def get(self, key: str) -> bytes | None:
        with self.access("read"):
            if self.path:  # Opening a LocalStore would create a folder that is not there.
                try:
                    return _read_file(self.path / key)
                except (FileNotFoundError, NotADirectoryError):
                    return None
            found = sync(self.store.get(key, default_buffer_prototype()))
        return None if found is None else found.to_bytes()

    def put(self, key: str, data: bytes) -> None:
        """Replace a file atomically."""
        with self.access("write"):
            sync(self.store.set(key, default_buffer_prototype().buffer.from_bytes(data)))

    def replace(self, key: str, old: bytes | None, data: bytes) -> bool:
        """Write a file only if it is still as it was read, and tell whether it was.

        S3 does both in one step. Elsewhere, look again after any rival has had time to write.
        """
        files: Any = getattr(self.store, "fs", None)
        if files and "s3" in files.protocol:
            path = f"{self.url}/{key}"
            with self.access("write"):
                try:
                    tag = sync(files._info(path, refresh=True))["ETag"] if old else None
                    if self.get(key) != old:
                        return False
                    condition = {"IfMatch": tag} if tag else {"IfNoneMatch": "*"}
                    sync(files._pipe_file(path, data, **condition))
                except OSError as error:
                    cause = f"{error} {error.__cause__}"
                    if isinstance(error, FileExistsError) or re.search(
                        "Precondition|Conflict", cause
                    ):
                        return self.get(key) == data  # A repeat of our own request fails too.
                    if error.errno != errno.ENOSYS:
                        raise
                else:
                    return self.get(key) == data
        self.put(key, data)
        time.sleep(0 if self.path else 1)
        return self.get(key) == data

    def delete(self, key: str) -> None:
        with self.access("write"):
            sync(self.store.delete(key))

    def names(self, prefix: str = "") -> list[str]:
        async def gather(names: AsyncIterator[str]) -> list[str]:
            return [name async for name in names]

        with self.access("read"):
            return sync(gather(self.store.list_dir(prefix)))

    @contextmanager
    def access(self, verb: str) -> Iterator[None]:
        """Turn a failure of the disk or the object store into a message."""
        try:
            yield
        except SobolDaskError:
            raise
        except Exception as error:
            remote = type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp"))
            if not (remote or isinstance(error, OSError)):
                raise
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise StoreFullError(
                    f"The disk or the quota of {self.url} is full ({error}). Every stored run is "
                    "safe: make room, then run the same call again."
                ) from None
            kind = StoreUnavailableError if _may_pass(error) else StoreError
            raise kind(f"Cannot {verb} the store {self.url}: {str(error).rstrip('.')}.") from None


def _may_pass(error: Exception) -> bool:
    """A refusal stands, as does a mistake in the path or the options. All else may pass."""
    lasting = (
        PermissionError,
        FileNotFoundError,
        FileExistsError,
        NotADirectoryError,
        IsADirectoryError,
    )
    codes = (errno.EROFS, errno.EINVAL, errno.ENAMETOOLONG, errno.ENOSYS, errno.ELOOP)
    mistake = re.search("Credential|Param|Profile|Config|Invalid|Region|SSL", type(error).__name__)
    return not (isinstance(error, lasting) or getattr(error, "errno", None) in codes or mistake)


def _read_file(path: Path) -> bytes:
    """NFS fails the read of a file that another host has just replaced. Opening it again works."""
    for _ in range(_REOPENINGS):
        try:
            return path.read_bytes()
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
    return path.read_bytes()


class _Folder(LocalStore):
    """Reads as `_read_file` does."""

    async def get(self, *arguments: Any, **keywords: Any) -> Any:
        for _ in range(_REOPENINGS):
            try:
                return await super().get(*arguments, **keywords)
            except OSError as error:
                if error.errno != errno.ESTALE:
                    raise
        return await super().get(*arguments, **keywords)
