"""Keep each worker's cores busy, with no more tasks in flight than there is room for."""

from __future__ import annotations

import asyncio
import contextlib
import enum
import functools
import itertools
import queue
import re
import time
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.comm import get_address_host

from sobol_dask.errors import ClusterError, SobolDaskError
from sobol_dask.evaluation import tasks
from sobol_dask.evaluation.plugin import ModelPlugin, PluginKey

_REFRESH_SECONDS = 0.5
_STOP_SECONDS = 10.0
_DEATHS = 4  # Wall time and pre-emption take workers too, so a few deaths prove nothing.


class Lost(enum.Enum):
    """What a task gives in place of a result."""

    ONCE = "its worker went away"
    EVERY_TIME = "its worker died several times in a row"


@dataclass(frozen=True, eq=False)
class _Flight:
    task: tasks.Task
    worker: str
    future: Future[Any]


class Dispatcher:
    """Pins each task to a free worker.

    Left to itself, dask would queue tasks on busy workers, blame them when the worker dies, and
    know nothing of a run's cores.
    """

    def __init__(self, client: Client, plugin: ModelPlugin, model_name: str) -> None:
        self._client, self._plugin = client, plugin
        self._plugin_key = PluginKey.of(plugin.location, plugin.token)
        self._label = re.sub(r"\W", "", model_name)[:40]
        self._serial = itertools.count()
        self._flying: set[_Flight] = set()
        self._landed: queue.SimpleQueue[tuple[_Flight, Any]] = queue.SimpleQueue()
        self._deaths: Counter[tasks.Task] = Counter()
        self._free: list[str] = []
        self._refreshed = -_REFRESH_SECONDS
        self._depth = 1
        self._checked = False
        self._demand: Future[Any] | None = None
        self.slots = 0

    def __enter__(self) -> Dispatcher:
        try:
            self._client.register_plugin(self._plugin, name=self._plugin_key.name)
        except OSError:  # A worker died just now. The scheduler has the plugin for the next.
            self._require_client()
        except BaseException as error:
            self.__exit__()
            if isinstance(error, Exception):
                raise ClusterError(
                    f"The workers cannot take this study ({error!r}). Check that they have the "
                    "same version of sobol-dask as the driver."
                ) from None
            raise
        return self

    def __exit__(self, *_: object) -> None:
        """Stop the running tasks, which first store the runs that they have finished."""
        self._demand = None
        with contextlib.suppress(Exception):
            self._require_client()
            with contextlib.suppress(OSError):
                self._client.unregister_worker_plugin(self._plugin_key.name)
            deadline = time.monotonic() + _STOP_SECONDS
            while self._flying and time.monotonic() < deadline:
                self._refresh(check=False)
                self._next_landed()
            self._client.cancel([flight.future for flight in self._flying])

    @property
    def in_flight(self) -> int:
        return len(self._flying)

    def has_room(self, depth: int) -> bool:
        """Tell whether some slot has fewer tasks than `depth`."""
        if depth != self._depth:
            self._depth, self._refreshed = depth, -_REFRESH_SECONDS
        self._refresh(check=True)
        return bool(self._free)

    def submit(self, task: tasks.Task) -> None:
        worker = self._free.pop()
        kind = "pilot" if isinstance(task, tasks.PilotTask) else "run"
        key = f"{kind} {self._label}-{self._plugin_key.token}", next(self._serial)
        future = self._client.submit(
            tasks.perform, task, self._plugin_key, key=key, workers=[worker]
        )
        self._flying.add(flight := _Flight(task, worker, future))
        # Gathering in the background, the driver never blocks on a result that died with a worker.
        loop: Any = self._client.loop
        loop.add_callback(self._gather, flight)

    def wait(self) -> tuple[tasks.Task, Any] | None:
        """Return a task that ended, with its result or `Lost`; or None after a moment."""
        if (landed := self._next_landed()) is None:
            return None
        task, result = landed
        if isinstance(result, CancelledError | asyncio.CancelledError):
            self._require_client()
            return task, Lost.ONCE
        if result is Lost.ONCE or isinstance(result, KilledWorker):
            self._deaths[task] += 1
            if self._deaths[task] < _DEATHS:
                return task, Lost.ONCE
            result = Lost.EVERY_TIME
        if isinstance(result, BaseException):
            raise result
        del self._deaths[task]
        return task, result

    def _next_landed(self) -> tuple[tasks.Task, Any] | None:
        try:
            flight, result = self._landed.get(timeout=0.1)
        except queue.Empty:
            return None
        if flight not in self._flying:  # It was given up for lost already.
            return None
        self._flying.remove(flight)
        if result is Lost.ONCE:
            flight.future.cancel()
        else:
            flight.future.release()
            self._free.append(flight.worker)
        return flight.task, result

    async def _gather(self, flight: _Flight) -> None:
        try:
            result = await self._client.gather(flight.future, asynchronous=True)
        except (Exception, asyncio.CancelledError) as error:
            result = error
        self._landed.put((flight, result))

    def _refresh(self, *, check: bool) -> None:
        if time.monotonic() < self._refreshed + _REFRESH_SECONDS:
            return
        self._require_client()
        try:
            threads = self._client.nthreads()
        except OSError:
            return
        for flight in self._flying:
            if flight.worker not in threads:
                self._landed.put((flight, Lost.ONCE))
        slots = slots_of(threads, self._plugin.settings.cores)
        taken = Counter(flight.worker for flight in self._flying)
        self.slots, self._free = len(slots), []
        for worker in slots * self._depth:
            taken[worker] -= 1
            if taken[worker] < 0:
                self._free.append(worker)
        self._free.reverse()
        # An adaptive cluster starts its first worker only when a task is waiting.
        self._demand = None if threads else self._demand or self._client.submit(int, pure=False)
        if check and threads and not self._checked:
            self._check_workers()
        self._refreshed = time.monotonic()

    def _check_workers(self) -> None:
        """Workers that join later make the same checks in their first task."""
        self._checked = True
        answers = self._client.run(tasks.check, self._plugin_key, on_error="return")
        for answer in answers.values():
            if isinstance(answer, SobolDaskError):
                raise answer

    def _require_client(self) -> None:
        if self._client.status != "running":
            raise ClusterError(
                "The connection to the scheduler is closed. Every stored run is safe: run the same "
                "call again with a live client."
            )


def slots_of(threads: Mapping[str, int], cores: int) -> list[str]:
    """Name a worker for each run that fits at once. Small workers of one host pool their cores."""
    slots: list[str] = []
    spare: Counter[str] = Counter()
    for worker in sorted(threads):
        host = _host(worker)
        count, spare[host] = divmod(spare[host] + threads[worker], cores)
        slots += [worker] * count
    # Where no host has that many cores, one run on each is the nearest to what was asked.
    return slots or list({_host(worker): worker for worker in threads}.values())


_host = functools.lru_cache(maxsize=2**14)(get_address_host)
