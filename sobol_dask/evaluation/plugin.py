"""What a worker keeps while a study runs: the model's processes, and the open store."""

import asyncio
import hashlib
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from distributed import WorkerPlugin

from sobol_dask.errors import ClusterError, StoreError
from sobol_dask.models.pickling import PickledModel
from sobol_dask.models.runner import Runner, RunSettings
from sobol_dask.store import Location, Snapshot
from sobol_dask.store.claim import current_token

_VISIBLE_SECONDS = 5.0  # A network file system may show a new file late.


@dataclass(frozen=True)
class PluginKey:
    """How a task finds its plugin. It is all that a task carries besides its own range."""

    name: str
    token: str

    @classmethod
    def of(cls, location: Location, token: str) -> "PluginKey":
        # One name for each store, so that a new driver's plugin evicts a dead driver's.
        return cls(f"sobol-dask-{hashlib.sha256(location.url.encode()).hexdigest()[:16]}", token)


class ModelPlugin(WorkerPlugin):
    """A plugin, since dask gives those to workers that join later, and tells them when to stop."""

    def __init__(
        self, location: Location, token: str, pickled: PickledModel, settings: RunSettings
    ):
        self.location, self.token, self.pickled, self.settings = location, token, pickled, settings
        self._driver = socket.gethostname(), os.getpid()

    def setup(self, worker: Any) -> None:
        if self._driver == (socket.gethostname(), os.getppid()):
            # Ctrl-C and a notebook's interrupt reach the driver's whole process group. They would
            # end a LocalCluster's workers for good, with their finished runs not yet stored.
            with suppress(OSError):
                os.setpgid(0, 0)
        self.stop = threading.Event()
        self._lock = threading.Lock()
        self._idle: list[Runner] = []
        self._written: list[str] = []
        self._snapshot: Snapshot | None = None

    async def teardown(self, worker: Any) -> None:
        with self._lock:
            self.stop.set()
            idle, self._idle = self._idle, []
        for runner in idle:
            await asyncio.to_thread(runner.close)

    @staticmethod
    def at(worker: Any, plugin_key: PluginKey) -> "ModelPlugin":
        plugin = worker.plugins.get(plugin_key.name)
        if plugin is None or plugin.token != plugin_key.token:
            raise ClusterError("Another driver has taken this study over, so this one stops.")
        return plugin

    def snapshot(self) -> Snapshot:
        """While the claim lasts, the manifest changes only once: when the layout is fixed."""
        if self._snapshot is None:
            self._require_same_store()
        if self._snapshot is None or self._snapshot.layout is None:
            self._snapshot = Snapshot.open(self.location)
        return self._snapshot

    def require_claim(self) -> None:
        if current_token(self.location) != self.token:
            raise StoreError(f"{self.location.url} was removed, or taken over by another driver.")

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        """Lend a model process to one thread, so that no two threads ever share a model."""
        with self._lock:
            runner = (
                self._idle.pop() if self._idle else Runner(self.pickled, self.settings, self.stop)
            )
        kept = False
        try:
            yield runner
            with self._lock:
                self._written += runner.written
                runner.written = []
                if kept := not self.stop.is_set():
                    self._idle.append(runner)
        finally:
            if not kept:
                runner.close()

    def written(self) -> list[str]:
        """Hand over the files that the model's processes have overwritten since the last call."""
        with self._lock:
            paths, self._written = self._written, []
        return paths

    def _require_same_store(self) -> None:
        deadline = time.monotonic() + _VISIBLE_SECONDS
        while current_token(self.location) != self.token:
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"A worker on {socket.gethostname()} does not see the same store as the driver "
                    f"at {self.location.url}: the folder is probably local to each node. Put the "
                    "store on a file system that all nodes share, or on S3."
                )
            time.sleep(0.25)
