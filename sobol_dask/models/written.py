"""Notice the files that a model overwrites, since runs side by side may be sharing them.

Python reports each file that it opens. What compiled code and programs write shows only in the
working folder, which is looked over around a process's first few runs.
"""

import contextlib
import os
import sys
from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sobol_dask.models.attempt import current

_MOST_PATHS = 64
_MOST_ENTRIES = 500
_WATCHED_RUNS = 8
_DEVICES = ("/dev/", "/proc/", "/sys/")
# Libraries' caches and locks are made to be shared, and people edit these while a study runs.
_HARMLESS = ("/__pycache__/", "/.cache/", "/.config/", "-packages/")
_HARMLESS_ENDINGS = (".lock", ".ipynb")


class WrittenFiles:
    """There is one in a model's process, since Python never removes its hook."""

    def __init__(self) -> None:
        self._folder = Path.cwd()
        self._paths: set[str] = set()
        self._unreported: list[str] = []
        self._rewrites: Counter[str] = Counter()
        self._runs = 0
        self._listing: dict[str, os.stat_result] = {}
        sys.addaudithook(self._hear)

    def before_run(self) -> None:
        self._runs += 1
        if self._runs == 1:
            self._listing = dict(_files_in(self._folder))

    def after_run(self) -> None:
        if current.used:  # The run had a folder of its own.
            self._runs += _WATCHED_RUNS
        if self._runs > _WATCHED_RUNS:
            return
        before, self._listing = self._listing, dict(_files_in(self._folder))
        for path, now in self._listing.items():
            # A file that only grows is a log. One that changes now and then is somebody else's.
            was = before.get(path)
            if was and was.st_mtime_ns != now.st_mtime_ns and now.st_size <= was.st_size:
                self._rewrites[path] += 1
                if self._rewrites[path] >= max(2, self._runs / 3):
                    self._add(path)

    def news(self) -> list[str]:
        paths, self._unreported = self._unreported, []
        return paths

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open":
            return
        path, _, flags = arguments
        writes = flags & (os.O_WRONLY | os.O_RDWR) and not flags & (os.O_APPEND | os.O_EXCL)
        if writes and not isinstance(path, int) and len(self._paths) < _MOST_PATHS:
            with contextlib.suppress(OSError, TypeError, ValueError):
                file = Path(os.fsdecode(path)).absolute()
                if not file.is_dir():  # That is how a file with no name is opened.
                    self._add(str(file))

    def _add(self, path: str) -> None:
        own = current.folders and path.startswith(current.folders.root + "/")
        harmless = path.endswith(_HARMLESS_ENDINGS) or any(part in path for part in _HARMLESS)
        if not (own or harmless or path.startswith(_DEVICES) or path in self._paths):
            self._paths.add(path)
            self._unreported.append(path)


def _files_in(top: Path) -> Iterator[tuple[str, os.stat_result]]:
    """List the nearest files first, without hidden ones and stores."""
    folders, room = deque([top]), _MOST_ENTRIES
    while folders and room:
        with contextlib.suppress(OSError), os.scandir(folders.popleft()) as entries:
            for entry in entries:
                if not (room := room - 1):
                    return
                with contextlib.suppress(OSError):
                    if entry.name.startswith("."):
                        continue
                    if not entry.is_dir(follow_symlinks=False):
                        yield entry.path, entry.stat()
                    elif not Path(entry.path, "zarr.json").exists():
                        folders.append(Path(entry.path))
