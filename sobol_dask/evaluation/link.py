"""The driver's line to dask: tasks go out, and what becomes of them and of the workers comes back.

Nothing here waits on a single worker, which may hang or die at any moment.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
import pickle
import queue
import re
import time
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from dask.task_spec import Task as GraphTask
from distributed import Client, Future, KilledWorker
from distributed.comm import get_address_host

from sobol_dask.clusters.job import CORES
from sobol_dask.errors import ClusterError
from sobol_dask.evaluation import tasks
from sobol_dask.evaluation.messages import Broken, Ended, Event, Reply, Terms
from sobol_dask.evaluation.plugin import ModelPlugin
from sobol_dask.evaluation.progress import Progress

_ANSWER_SECONDS = 10.0


class Seen(NamedTuple):
    """A worker as the scheduler sees it."""

    threads: int
    cores: int
    paused: bool = False
    serials: tuple[int, ...] = ()  # Of this study's tasks that dask has given to it.


class Link:
    now = staticmethod(time.monotonic)

    def __init__(self, client: Client, plugin: ModelPlugin, model_name: str) -> None:
        self._client, self._plugin, self._key = client, plugin, plugin.key
        self._label = "run " + re.sub(r"\W", "", model_name)[:40]
        self._group = f"{self._label}-{self._key.token}"
        self._futures: dict[int, Future[Any]] = {}
        self._placeholders: list[Future[Any]] = []
        self._events: queue.SimpleQueue[Event] = queue.SimpleQueue()

    def __enter__(self) -> Link:
        self._client.subscribe_topic(self._key.name, self._hear)
        try:
            self._register()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def submit(self, task: tasks.Task, terms: Terms, *, on: str | None, urgent: bool) -> None:
        key = self._group, terms.serial
        # Marked as a producer, it waits in the scheduler for a free thread, however few there are.
        call = functools.partial(tasks.perform, task, terms, self._key)
        graph = {key: GraphTask(key, call, _data_producer=True)}
        options = {"workers": on and [on], "priority": int(urgent), "fifo_timeout": 0}
        future = self._futures[terms.serial] = self._client.get(graph, key, sync=False, **options)
        self._in_background(self._gather, terms.serial, future)

    def cancel(self, serial: int) -> None:
        if future := self._futures.pop(serial, None):
            future.release()

    def ask_for(self, threads: int) -> None:
        """Show an adaptive cluster work that the driver holds back, as tasks that cannot start."""
        del self._placeholders[threads:]
        while len(self._placeholders) < threads:
            key = self._group, "waiting", time.monotonic_ns()
            self._placeholders.append(self._client.submit(int, key=key, workers=["a free slot"]))

    def halt(self, worker: str) -> None:
        """End the runs on one worker, and have it take no more."""
        name = self._key.name

        async def halt() -> None:
            with contextlib.suppress(Exception):
                await self._client.run(
                    lambda dask_worker: dask_worker.plugins[name].halt(), workers=[worker]
                )

        self._in_background(halt)

    def receive(self) -> Event | None:
        """Wait a moment for an event."""
        try:
            event = self._events.get(timeout=0.1)
        except queue.Empty:
            return None
        if isinstance(event, Ended):
            self.cancel(event.serial)
        return event

    def workers(self, progress: Progress | None) -> Mapping[str, Seen] | None:
        """Ask the scheduler for its workers, and give its dashboard the counts of runs."""
        self.require_client()
        counts = (progress.done, progress.failed, progress.pending) if progress else None
        try:
            found = self._client.run_on_scheduler(_survey(self._label, self._group, counts))
        except (OSError, CancelledError, asyncio.CancelledError):
            return None
        return {address: Seen(*row) for address, row in found.items()}

    def halt_all(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # The latter if it is gone already.
            self._briefly(self._client.unregister_worker_plugin, self._key.name)

    def close(self) -> None:
        for serial in list(self._futures):
            self.cancel(serial)
        self._placeholders.clear()
        with contextlib.suppress(Exception):
            self.require_client()
            self._client.unsubscribe_topic(self._key.name)
            self.halt_all()
            self.workers(None)

    def require_client(self) -> None:
        if self._client.status != "running":
            raise ClusterError(
                "The connection to the scheduler is closed. Every stored run is safe: run the same "
                "call again with a live client."
            )

    def _register(self) -> None:
        name = self._key.name
        try:
            self._briefly(self._client.register_plugin, self._plugin, name)
        except OSError:  # A worker died or hangs. The scheduler has the plugin for the others.
            self.require_client()
        except Exception as cause:
            error = _cannot_take(cause)
            answers = self._briefly(
                self._client.run, lambda dask_worker: name in dask_worker.plugins, on_error="return"
            )
            if True not in answers.values():
                raise error from None
            for worker in (worker for worker, has_it in answers.items() if has_it is not True):
                self._events.put(Broken(worker, get_address_host(worker), error))

    def _briefly(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Call one of the client's methods, or raise TimeoutError, which is an OSError."""

        async def call() -> Any:
            return await method(*arguments, **keywords)

        return self._client.sync(call, callback_timeout=_ANSWER_SECONDS)

    def _in_background(self, step: Callable[..., Coroutine[Any, Any, None]], *values: Any) -> None:
        loop: Any = self._client.loop
        loop.add_callback(step, *values)

    def _hear(self, event: tuple[float, tuple[str, bytes]]) -> None:
        _, (token, message) = event
        if token == self._key.token:
            self._events.put(pickle.loads(message))

    async def _gather(self, serial: int, future: Future[Any]) -> None:
        try:
            worker, reply = await self._client.gather(future, asynchronous=True)
        except (KilledWorker, CancelledError, asyncio.CancelledError, OSError):
            worker, reply = "", None
        except Exception as error:  # The task could not even be unpacked.
            key, worker, reply = future.key, "", Reply(error=_cannot_take(error))
            with contextlib.suppress(Exception):
                worker = await self._client.run_on_scheduler(
                    lambda dask_scheduler: min(dask_scheduler.tasks[key].erred_on)
                )
        self._events.put(Ended(worker, serial, reply))


def workers_of(client: Client) -> dict[str, Seen]:
    found = client.run_on_scheduler(_survey("", "", None))
    return {address: Seen(*row) for address, row in found.items()}


def _cannot_take(cause: BaseException) -> ClusterError:
    return ClusterError(
        f"A worker cannot take this study ({cause!r}). Check that the workers have the same "
        "version of sobol-dask as the driver."
    )


def _survey(label: str, group: str, counts: tuple[int, int, int] | None) -> Callable[..., Any]:
    """Make a function that travels by value, since the scheduler may not have this package."""
    cores = CORES

    def survey(dask_scheduler: Any) -> dict[str, tuple[Any, ...]]:
        # The dashboard counts the tasks that exist, which are only the next few. These three states
        # are ones that tasks merely pass through, so the study's own counts can stand in them.
        if states := getattr(dask_scheduler.task_prefixes.get(label), "states", None):
            done, failed, pending = counts or (0, 0, 0)
            present = sum(states[name] for name in ("memory", "processing", "queued", "no-worker"))
            states.update(released=done, erred=failed, waiting=max(pending - present, 0))
        return {
            address: (
                worker.nthreads,
                int(worker.resources.get(cores, worker.nthreads)),
                worker.status.name != "running",
                tuple(task.key[1] for task in worker.processing if task.group_key == group),
            )
            for address, worker in dask_scheduler.workers.items()
        }

    return survey
