"""Paths and URLs that results and reports are written to, replaced only by a finished file."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import fsspec

from sobol_dask.errors import StoreError
from sobol_dask.store import Location

PathOrUrl = str | os.PathLike[str]


def is_url(path: str) -> bool:
    return "://" in path


def resolved(where: PathOrUrl) -> str:
    """An absolute path, which means the same to a worker and after a change of folder."""
    path = Location.of(where).url
    # fsspec would read these as a pattern, and delete whatever matches.
    if is_url(path) and set(path) & set("*[]"):
        raise StoreError(f"A result's URL cannot hold *, [ or ]. Rename {path}.")
    return path


def file_system(path: str) -> Any:
    if not is_url(path):
        return fsspec.filesystem("file")
    try:
        return fsspec.url_to_fs(path, use_listings_cache=False)[0]
    except (ImportError, ValueError) as error:
        raise StoreError(
            f"Cannot open {path}: {error}. For S3, install sobol-dask with the extra [s3]."
        ) from None


@contextmanager
def explained(verb: str, path: str) -> Iterator[None]:
    """Turn a failure of the disk or the object store into a message."""
    if is_url(path):
        with Location.of(path).access(verb):
            yield
        return
    try:
        yield
    except OSError as error:
        raise StoreError(f"Cannot {verb} {path}: {error.strerror or error}.") from error


@contextmanager
def replacing(where: PathOrUrl) -> Iterator[str]:
    """Give a name to write under, and move that to ``where`` once all is written."""
    path = resolved(where)
    draft, files = f"{path}.{secrets.token_hex(4)}.partial", file_system(path)
    with explained("write", path):
        if not is_url(path):
            Path(path).parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
        except BaseException:
            with suppress(OSError):
                files.rm(draft, recursive=True)
            raise
        if files.isdir(path):
            files.rm(path, recursive=True)
        if is_url(path):
            _move_objects(files, draft, path)
        else:
            Path(draft).replace(path)


def _move_objects(files: Any, source: str, target: str) -> None:
    """An object store has no folders to rename, only keys to copy."""
    prefix, keys = files.info(source)["name"], files.find(source)
    files.copy(keys, [target + key.removeprefix(prefix) for key in keys], on_error="raise")
    files.rm(keys)
