"""Keep each worker's cores busy, with no more tasks in flight than there is room for."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import itertools
import queue
import re
import time
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import CancelledError
from concurrent.futures import Future as Watch
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.comm import get_address_host

from sobol_dask.errors import ClusterError, SobolDaskError
from sobol_dask.evaluation import tasks
from sobol_dask.evaluation.station import Station, Ticket

_REFRESH_SECONDS = 0.5
_STOP_SECONDS = 10.0


class Dispatcher:
    """Places tasks itself: dask would queue them on busy workers, and blame them for a death."""

    def __init__(self, client: Client, station: Station, model_name: str) -> None:
        self._client, self._station = client, station
        self._ticket = Ticket.of(station.location, station.token)
        self._label = re.sub(r"\W", "", model_name)[:40]
        self._serial = itertools.count()
        self._flying: dict[Watch[Any], tuple[tasks.Task, Future[Any], str]] = {}
        self._landed: queue.SimpleQueue[Watch[Any]] = queue.SimpleQueue()
        self._slots: list[str] = []
        self._free: list[str] = []
        self._refreshed = -_REFRESH_SECONDS
        self._checked = False
        self.depth = 1  # Tasks for each slot. Two hide the round trip when tasks are short.

    def __enter__(self) -> "Dispatcher":
        try:
            self._client.register_plugin(self._station, name=self._ticket.name)
        except BaseException as error:
            self.__exit__()
            if isinstance(error, Exception):
                raise ClusterError(
                    f"The workers cannot take this study ({error!r}). Check that they are up, and "
                    "have the same version of sobol-dask as the driver."
                ) from None
            raise
        return self

    def __exit__(self, *_: object) -> None:
        """Stop the running tasks, which first store the runs that they have finished."""
        if self._client.status != "running":
            return
        with contextlib.suppress(Exception):
            self._client.unregister_worker_plugin(self._ticket.name)
        deadline = time.monotonic() + _STOP_SECONDS
        while self._flying and time.monotonic() < deadline:
            with contextlib.suppress(queue.Empty):
                self._flying.pop(self._landed.get(timeout=0.1), None)
        self._flying.clear()

    @property
    def slots(self) -> int:
        return len(self._slots)

    @property
    def in_flight(self) -> int:
        return len(self._flying)

    def has_room(self) -> bool:
        if time.monotonic() > self._refreshed + _REFRESH_SECONDS:
            self._refresh()
        return bool(self._free) and self.in_flight < self.slots * self.depth

    def submit(self, task: tasks.Task) -> None:
        worker = self._free.pop()
        kind = "pilot" if isinstance(task, tasks.PilotTask) else "run"
        future = self._client.submit(
            tasks.perform,
            task,
            self._ticket,
            key=(f"{kind} {self._label}-{self._ticket.token}", next(self._serial)),
            workers=[worker],
            allow_other_workers=True,
        )
        # Gathering in the background, the driver never blocks on a result that died with a worker.
        loop: Any = self._client.loop
        watch = asyncio.run_coroutine_threadsafe(self._gather(future), loop.asyncio_loop)
        self._flying[watch] = task, future, worker
        watch.add_done_callback(self._landed.put)

    def wait(self) -> tuple[tasks.Task, Any] | None:
        """Return a task that ended, with its result or KilledWorker; or None after a moment."""
        try:
            watch = self._landed.get(timeout=0.1)
        except queue.Empty:
            return None
        task, future, worker = self._flying.pop(watch)
        future.release()
        self._free.append(worker)
        result = watch.result()
        if isinstance(result, CancelledError | asyncio.CancelledError):
            self._require_client()
            return task, None
        if isinstance(result, BaseException) and not isinstance(result, KilledWorker):
            raise result
        return task, result

    async def _gather(self, future: Future[Any]) -> Any:
        try:
            return await self._client.gather(future, asynchronous=True)
        except (Exception, asyncio.CancelledError) as error:
            return error

    def _refresh(self) -> None:
        self._require_client()
        try:
            threads = self._client.nthreads()
        except OSError:
            self._require_client()
            return
        self._slots = slots_of(threads, self._station.settings.cores)
        taken = Counter(worker for *_, worker in self._flying.values())
        self._free = []
        for worker in self._slots * self.depth:
            taken[worker] -= 1
            if taken[worker] < 0:
                self._free.append(worker)
        self._free.reverse()
        if threads and not self._checked:
            self._check_workers()
        self._refreshed = time.monotonic()

    def _check_workers(self) -> None:
        """Workers that join later make the same checks in their first task."""
        self._checked = True
        answers = self._client.run(tasks.check, self._ticket, on_error="return")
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
