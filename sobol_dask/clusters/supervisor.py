"""A scheduler inside the driver, and a thread that keeps its workers at full strength."""

from __future__ import annotations

import itertools
import logging
import threading
import time
import warnings
from asyncio import CancelledError
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, Protocol

from distributed import Client, Scheduler, SchedulerPlugin, Security, SpecCluster

from sobol_dask.errors import ClusterError

LOOPBACK = "127.0.0.1"
# Beyond one failed start for each worker, so that cancelling every queued job once is survived.
_SPARE_STARTS = 2
_PAUSE_INTERVALS = 30


class Launcher(Protocol):
    """Starts and watches named workers of one kind."""

    interval: float
    """Seconds between two calls of `ended`."""

    def launch(self, name: str, scheduler: str) -> None:
        """Start a worker or queue its job, or raise ClusterError."""

    def ended(self, names: Collection[str]) -> set[str]:
        """Return those that neither run nor wait to run."""

    def retire(self, name: str) -> str:
        """Make sure that a worker is gone, and say what is known of its end."""

    def close(self) -> None:
        """Retire every worker."""


@contextmanager
def supervised_client(
    launcher: Launcher,
    count: int,
    *,
    dashboard: bool | str,
    wait: bool,
    host: str = LOOPBACK,
    security: Security | None = None,
) -> Iterator[Client]:
    """Give a client of `count` workers, each replaced when it ends.

    When workers keep dying before they connect, the client is closed under the caller, and
    whatever that makes the caller raise becomes a ClusterError that says why.
    """
    with ExitStack() as stack:
        # It logs a traceback when a worker is ended mid-message, as each is when the study ends.
        batches = logging.getLogger("distributed.batched")
        stack.callback(batches.setLevel, batches.level)
        batches.setLevel(logging.WARNING)
        cluster = stack.enter_context(_start_scheduler(host, dashboard, security))
        stack.enter_context(closing(launcher))
        client = stack.enter_context(Client(cluster, set_as_default=False, security=security))
        supervisor = _Supervisor(launcher, count, client, cluster.scheduler_address)
        stack.callback(supervisor.stop)
        cluster.scheduler.add_plugin(supervisor)
        try:
            supervisor.begin()
            if wait:
                supervisor.wait()
            yield client
        except (Exception, CancelledError):
            if supervisor.failure is None:
                raise
        if supervisor.failure is not None:
            raise supervisor.failure


def _start_scheduler(host: str, dashboard: bool | str, security: Security | None) -> SpecCluster:
    # The scheduler serves HTTP even without a dashboard, by default on every interface.
    http = dashboard if isinstance(dashboard, str) else f"{LOOPBACK}:{8787 if dashboard else 0}"
    options = {
        "host": host,
        "port": 0,
        "protocol": "tls" if security else "tcp",
        "security": security,
        "dashboard": bool(dashboard),
        "dashboard_address": http,
    }
    try:
        with warnings.catch_warnings():
            # It takes a free port instead, which the client's dashboard_link then gives.
            warnings.filterwarnings("ignore", r"Port \d+ is already in use")
            return SpecCluster(
                scheduler={"cls": Scheduler, "options": options},
                security=security,
                silence_logs=logging.CRITICAL,
            )
    except RuntimeError as error:
        raise ClusterError(
            f"The scheduler cannot listen on {host}, with its dashboard on {http}: "
            f"{error.__cause__}. Give addresses of this machine."
        ) from error


class _Supervisor(SchedulerPlugin):
    """Hears from the scheduler which workers come and go, and launches those that are missing."""

    def __init__(self, launcher: Launcher, count: int, client: Client, scheduler: str) -> None:
        self.failure: Exception | None = None
        self._launcher, self._count = launcher, count
        self._client, self._scheduler = client, scheduler
        self._names = (f"worker-{number}" for number in itertools.count())
        self._launched: set[str] = set()
        self._joined: set[str] = set()
        self._connected: dict[str, str] = {}  # address -> name
        self._failed_starts = 0
        self._account = ""
        self._paused_until = 0.0
        self._stopping = threading.Event()
        self._thread = threading.Thread(
            target=self._supervise, name="sobol-dask-supervisor", daemon=True
        )

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        name = str(scheduler.workers[worker].name)
        self._connected[worker] = name
        self._joined.add(name)
        self._failed_starts = 0

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self._failed_starts = 0
        self._connected.pop(worker, None)

    def begin(self) -> None:
        """Launch one worker here, so that a refusal raises at once, and the rest meanwhile."""
        self._launch()
        self._thread.start()

    def wait(self) -> None:
        while len(self._connected) < self._count:
            if self._stopping.wait(0.02):
                raise ClusterError("The workers did not start.")

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    def _launch(self) -> None:
        name = next(self._names)
        self._launcher.launch(name, self._scheduler)
        self._launched.add(name)

    def _supervise(self) -> None:
        try:
            self._fill()
            while not self._stopping.wait(self._launcher.interval):
                self._retire_lost()
                self._give_up_if_none_starts()
                self._fill()
        except (
            Exception
        ) as error:  # With no supervisor, the driver could wait for workers for ever.
            self.failure = error
            self._stopping.set()
            self._client.close()

    def _fill(self) -> None:
        if time.monotonic() < self._paused_until:
            return
        while len(self._launched) < self._count and not self._stopping.is_set():
            try:
                self._launch()
            except (ClusterError, OSError) as error:
                self._pause()
                # A queue that limits a user's jobs refuses the surplus, which is no failure.
                if not self._launched:
                    self._start_failed(str(error))
                return

    def _pause(self) -> None:
        self._paused_until = time.monotonic() + _PAUSE_INTERVALS * self._launcher.interval

    def _retire_lost(self) -> None:
        joined = self._launched & self._joined
        # A worker never reconnects, so one that has left is lost even if its job lingers.
        left = joined - set(self._connected.copy().values())
        for name in left | self._launcher.ended(self._launched - joined):
            self._launched.remove(name)
            account = self._launcher.retire(name)
            if name not in self._joined:
                self._start_failed(account)

    def _start_failed(self, account: str) -> None:
        self._failed_starts += 1
        self._account = account
        if self._keeps_failing:
            # While others work, a node that kills every job must not cause a flood of jobs.
            self._pause()

    def _give_up_if_none_starts(self) -> None:
        if self._keeps_failing and not self._connected:
            raise ClusterError(
                f"{self._failed_starts} workers in a row ended before they reached the scheduler "
                f"at {self._scheduler}. {self._account}"
            )

    @property
    def _keeps_failing(self) -> bool:
        return self._failed_starts >= self._count + _SPARE_STARTS
