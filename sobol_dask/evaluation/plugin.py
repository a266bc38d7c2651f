"""What a worker keeps while a study runs: the model's processes, and its record with them."""

import asyncio
import hashlib
import math
import os
import pickle
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from distributed import WorkerPlugin

from sobol_dask.clusters import job
from sobol_dask.errors import ClusterError, SobolDaskError, StoreError
from sobol_dask.evaluation.messages import Broken, Declined, Event, Lifetime, Ready, Terms, decline
from sobol_dask.models.pickling import PickledModel
from sobol_dask.models.runner import Runner, RunSettings
from sobol_dask.store import Snapshot
from sobol_dask.store.claim import current_token
from sobol_dask.store.patience import NotVisibleError, patiently
from sobol_dask.store.snapshot import CODES, STATUS

T = TypeVar("T")

_STARTING_SECONDS = 10.0


@dataclass(frozen=True)
class PluginKey:
    """How a task finds its plugin. It is all that a task carries besides its range and terms."""

    name: str
    token: str


class ModelPlugin(WorkerPlugin):
    """A plugin, since dask gives those to workers that join later, and tells them when to stop."""

    def __init__(
        self, snapshot: Snapshot, token: str, pickled: PickledModel, settings: RunSettings
    ) -> None:
        self.location, self.pickled, self.settings = snapshot.location, pickled, settings
        # One name for each store, so that a new driver's plugin evicts a dead driver's.
        digest = hashlib.sha256(self.location.url.encode()).hexdigest()[:16]
        self.key = PluginKey(f"sobol-dask-{digest}", token)
        self._shape = snapshot.shape, snapshot.total
        self._driver = socket.gethostname(), os.getpid()

    def setup(self, worker: Any) -> None:
        host, driver = self._driver
        self._local = host == socket.gethostname() and driver in (os.getpid(), os.getppid())
        if self._local and driver != os.getpid():
            # Ctrl-C and a notebook's interrupt reach the driver's whole process group. They would
            # end a LocalCluster's workers for good, with their finished runs not yet stored.
            with suppress(OSError):
                os.setpgid(0, 0)
        self._worker, self.host = worker, job.host_name()
        self.stop, self._prepared = threading.Event(), threading.Event()
        self._change = threading.Condition()
        self._idle: list[Runner] = []
        self.busy, self._alone = 0, False
        self._written: list[str] = []
        self._snapshot: Snapshot | None = None
        self._terms = Terms(serial=-1)
        self._expiry: threading.Timer | None = None
        self.error: BaseException | None = None
        self.lifetime = Lifetime()
        self.streak = self.declines = 0  # Failed runs in a row, and declined tasks.
        self.longest = 0.0
        starting = job.worker_age(worker) < _STARTING_SECONDS
        threading.Thread(target=self._prepare, args=[starting], daemon=True).start()

    async def teardown(self, worker: Any) -> None:
        self.halt()
        with self._change:
            idle, self._idle = self._idle, []
        for runner in idle:
            await asyncio.to_thread(runner.close)

    def halt(self) -> None:
        """End the runs under way. Their tasks store those that have finished, and return."""
        self.stop.set()
        self._prepared.set()
        if self._expiry:
            self._expiry.cancel()

    @staticmethod
    def at(worker: Any, key: PluginKey) -> "ModelPlugin | None":
        plugin = worker.plugins.get(key.name)
        return plugin if getattr(plugin, "key", None) == key else None

    def tell(self, event: Event) -> None:
        self._worker.log_event(self.key.name, (self.key.token, pickle.dumps(event)))

    def decline(self, terms: Terms | None, patience: float) -> Declined | None:
        """Judge a task, which makes no run if it has no terms. Raise if this worker is broken."""
        if not self._prepared.wait(patience):
            return Declined.LOADING
        if self.error:
            raise self.error
        if self.stop.is_set():
            return Declined.ENDING
        if terms is None:
            return None
        # A task may have waited long in dask's queue, so newer knowledge counts.
        self._terms = max(self._terms, terms, key=lambda each: each.serial)
        terms = replace(terms, seconds=max(terms.seconds, self.longest), tolerance=self.tolerance)
        return decline(terms, self.lifetime, self.streak, time.monotonic())

    @property
    def tolerance(self) -> float:
        return self._terms.tolerance

    def snapshot(self, *, laid_out: bool = False) -> Snapshot:
        """While the claim lasts, the manifest changes in one way that matters: it gets a layout."""
        if self._snapshot is None or (laid_out and self._snapshot.layout is None):
            self._snapshot = self.patiently(lambda: self._open(laid_out))
        return self._snapshot

    def patiently(self, step: Callable[[], T]) -> T:
        return patiently(step, self.stop)

    def write(self, step: Callable[[], T]) -> T:
        """Check the claim before each attempt, as another driver may have come meanwhile."""

        def claimed() -> T:
            if current_token(self.location) != self.key.token:
                raise StoreError(
                    f"{self.location.url} was removed, or taken over by another driver."
                )
            return step()

        return self.patiently(claimed)

    @contextmanager
    def turn(self, *, alone: bool) -> Iterator[None]:
        """Let tasks work side by side, but for one that must have the worker to itself."""
        with self._change:
            self._change.wait_for(lambda: not self._alone)
            self._alone = alone
            self._change.wait_for(lambda: not (alone and self.busy))
            self.busy += 1
        try:
            yield
        finally:
            with self._change:
                self.busy -= 1
                self._alone &= not alone
                self._change.notify_all()

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        """Lend a model process to one thread, so that no two threads ever share a model."""
        with self._change:
            idle = self._idle.pop() if self._idle else None
        runner, kept = idle or Runner(self.pickled, self.settings, self.stop), False
        try:
            yield runner
            with self._change:
                self._written += runner.written
                runner.written = []
                if kept := not self.stop.is_set():
                    self._idle.append(runner)
        finally:
            if not kept:
                runner.close()

    def written(self) -> list[str]:
        """Hand over the files that the model's processes have overwritten since the last call."""
        with self._change:
            paths, self._written = self._written, []
        return paths

    def _prepare(self, starting: bool) -> None:
        """Load in the background, so that a worker which hangs at it holds no task."""
        began = time.monotonic()
        try:
            with self.runner() as runner:
                runner.load()
            self.snapshot()
            # A worker on the driver's own machine ends when the driver does.
            age, left = job.age_and_time_left(self._worker, in_job=not self._local)
        except Exception as error:
            self.error = portable(error)
        if self.stop.is_set():
            return
        if self.error:
            self.tell(Broken(self._worker.address, self.host, self.error))
        else:
            now, lifetime = time.monotonic(), Lifetime()
            if math.isfinite(left):
                lifetime = Lifetime.of(now=0, age=age, left=left, just_started=starting)
                self._expiry = threading.Timer(lifetime.end, self.halt)
                self._expiry.daemon = True
                self._expiry.start()
            self.lifetime = lifetime.shifted(now)
            startup = max(age - (now - began), 0) * starting
            self.tell(Ready(self._worker.address, self.host, lifetime, startup))
        self._prepared.set()

    def _open(self, laid_out: bool) -> Snapshot:
        """Open the study once this host sees it as the driver does."""
        found = current_token(self.location) == self.key.token and Snapshot.find(self.location)
        if found and (found.shape, found.total) == self._shape and (found.layout or not laid_out):
            keys = [CODES, STATUS, *_output_keys(found)] if found.layout else [CODES]
            if all(_covers(found, key) for key in keys):
                return found
        raise NotVisibleError(
            f"A worker on {self.host} does not see the same store as the driver at "
            f"{self.location.url}: the folder is probably local to each node. Put the store on a "
            "file system that all nodes share, or on S3."
        )


def _output_keys(snapshot: Snapshot) -> list[str]:
    layout = snapshot.fixed_layout
    # A ragged output is files of its own, with no shape that could be out of date.
    return [layout.keys[name] for name, output in layout.arrays.items() if not output.ragged]


def _covers(snapshot: Snapshot, key: str) -> bool:
    """zarr drops what is written beyond the shape that an array had when it was opened."""
    if snapshot.location.get(f"{key}/zarr.json") is None:
        return False
    arms, n = snapshot.array(key).shape[:2]
    return bool(n >= snapshot.n and (key == CODES or arms >= snapshot.shape[0]))


def portable(error: BaseException) -> BaseException:
    """Give an error that the driver can unpickle, and that a user can read."""
    if isinstance(error, NotVisibleError):
        return ClusterError(str(error))
    if isinstance(error, SobolDaskError):
        return error.with_traceback(None)
    return ClusterError(f"A worker cannot make runs: {error!r}.")
