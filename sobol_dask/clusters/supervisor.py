"""A scheduler inside the driver, and a thread that keeps up the workers that are wanted."""

from __future__ import annotations

import itertools
import logging
import resource
import threading
import time
import warnings
import weakref
from asyncio import CancelledError
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, Protocol

import dask.config
from distributed import Client, Scheduler, SchedulerPlugin, Security, SpecCluster

from sobol_dask.errors import ClusterError

LOOPBACK = "127.0.0.1"
# Beyond one failed start for each worker, so that cancelling every queued job once is survived.
_SPARE_STARTS = 2
_PAUSE_INTERVALS = 30
_LAUNCHES_AT_ONCE = 25
_FILES_FOR_A_WORKER, _OTHER_FILES = 4, 128
_MANY_FILES = 2**16

_supervisors: weakref.WeakKeyDictionary[Client, Supervisor] = weakref.WeakKeyDictionary()


class Launcher(Protocol):
    """Starts and watches named workers of one kind."""

    interval: float
    """Seconds between two calls of `ended`."""
    queued: bool
    """Whether workers are jobs, which are paid for and may land on any of several hosts."""

    def launch(self, name: str, scheduler: str, avoid: Collection[str]) -> None:
        """Start a worker or queue its job, if it can on no host to `avoid`, or raise."""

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
    allow_open_files(count)
    with ExitStack() as stack:
        # It logs a traceback when a worker is ended mid-message, as each is when the study ends.
        batches = logging.getLogger("distributed.batched")
        stack.callback(batches.setLevel, batches.level)
        batches.setLevel(logging.WARNING)
        # By default a second task waits on each thread, where it may stay for the length of a run.
        settings = {"distributed.scheduler.worker-saturation": 1.0} if launcher.queued else {}
        with dask.config.set(settings):
            cluster = stack.enter_context(_start_scheduler(host, dashboard, security))
        stack.enter_context(closing(launcher))
        client = stack.enter_context(Client(cluster, set_as_default=False, security=security))
        supervisor = _supervisors[client] = Supervisor(launcher, count, cluster.scheduler_address)
        thread = _Thread(supervisor, client, launcher.interval)
        stack.callback(thread.stop)
        cluster.scheduler.add_plugin(_Reporter(supervisor))
        try:
            supervisor.launch()  # The first here, so that a refusal raises at once.
            thread.start()
            while wait and supervisor.coming:
                if thread.stopping.wait(0.02):
                    raise ClusterError("The workers did not start.")
            yield client
        except (Exception, CancelledError):
            if thread.failure is None:
                raise
        if thread.failure is not None:
            raise thread.failure


def supervisor_of(client: Client) -> Supervisor | None:
    return _supervisors.get(client)


def allow_open_files(workers: int = 0) -> None:
    """Raise this process's limit, as `dask scheduler` does; a scheduler in the driver does not."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = _FILES_FOR_A_WORKER * workers + _OTHER_FILES
    wanted = max(needed, _MANY_FILES)
    for limit in (wanted, needed) if hard == resource.RLIM_INFINITY else (min(wanted, hard),):
        with suppress(ValueError, OSError):
            if soft != resource.RLIM_INFINITY and soft < limit:
                resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
                soft = limit
    if workers and soft != resource.RLIM_INFINITY and soft < needed:
        raise ClusterError(
            f"{workers:,} workers need about {needed:,} open files in the driver, which may have "
            f"{soft:,} (`ulimit -Hn`). Have that raised, or use fewer jobs with more runs_per_job."
        )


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


class Supervisor:
    """Launches the workers that are missing, and retires those that are lost or not wanted."""

    def __init__(
        self,
        launcher: Launcher,
        count: int,
        scheduler: str,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.count = self.wanted = count
        self.queued = launcher.queued
        self._launcher, self._scheduler, self._clock = launcher, scheduler, clock
        self._names = (f"worker-{number}" for number in itertools.count())
        self._launched: set[str] = set()
        self._joined: set[str] = set()
        self._connected: dict[str, str] = {}  # address -> name
        self._avoided: set[str] = set()
        self._failed_starts = self._broken = 0
        self._account = ""  # Of the last start that failed.
        self._paused_until = 0.0

    @property
    def coming(self) -> bool:
        return len(self._connected) < self.wanted

    def joined(self, address: str, name: str) -> None:
        self._connected[address] = name
        self._joined.add(name)
        self._failed_starts = 0

    def left(self, address: str) -> None:
        self._failed_starts = 0
        self._connected.pop(address, None)

    def release(self, address: str, *, broken: bool, avoid: str | None) -> None:
        """Have a worker retired, and replaced if one is wanted."""
        self._avoided = self._avoided | {avoid} if avoid else self._avoided
        self._broken += broken
        if broken and self._broken > _SPARE_STARTS:  # The next may well land on the same node.
            self._pause()
        self._connected.pop(address, None)

    def launch(self) -> None:
        name = next(self._names)
        self._launcher.launch(name, self._scheduler, self._avoided)
        self._launched.add(name)

    def step(self) -> bool:
        """Do what is due, and tell whether more is."""
        self._retire()
        if self._keeps_failing and not self._connected:
            raise ClusterError(
                f"{self._failed_starts} workers in a row ended before they reached the scheduler "
                f"at {self._scheduler}. {self._account}"
            )
        for _ in range(_LAUNCHES_AT_ONCE):
            if len(self._launched) >= self.wanted or self._clock() < self._paused_until:
                return False
            try:
                self.launch()
            except (ClusterError, OSError) as error:
                self._pause()
                # A queue that limits a user's jobs refuses the surplus, which is no failure.
                if not self._launched:
                    self._start_failed(str(error))
        return True

    def _pause(self) -> None:
        self._paused_until = self._clock() + _PAUSE_INTERVALS * self._launcher.interval

    def _retire(self) -> None:
        joined = self._launched & self._joined
        # A worker never reconnects, so one that has left is lost even if its job lingers.
        left = joined - set(self._connected.copy().values())
        for name in left | self._launcher.ended(self._launched - joined):
            self._launched.remove(name)
            account = self._launcher.retire(name)
            if name not in self._joined:
                self._start_failed(account)
        waiting = sorted(self._launched - self._joined, key=lambda name: -int(name.split("-")[1]))
        for name in waiting[: max(len(self._launched) - self.wanted, 0)]:
            self._launched.remove(name)
            self._launcher.retire(name)

    def _start_failed(self, account: str) -> None:
        self._failed_starts += 1
        self._account = account
        if self._keeps_failing:
            # While others work, a node that kills every job must not cause a flood of jobs.
            self._pause()

    @property
    def _keeps_failing(self) -> bool:
        return self._failed_starts >= self.count + _SPARE_STARTS


class _Reporter(SchedulerPlugin):
    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._supervisor.joined(worker, str(scheduler.workers[worker].name))

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self._supervisor.left(worker)


class _Thread(threading.Thread):
    def __init__(self, supervisor: Supervisor, client: Client, interval: float) -> None:
        super().__init__(name="sobol-dask-supervisor", daemon=True)
        self.failure: Exception | None = None
        self.stopping = threading.Event()
        self._supervisor, self._client, self._interval = supervisor, client, interval

    def run(self) -> None:
        try:
            while not self.stopping.wait(0 if self._supervisor.step() else self._interval):
                pass
        except Exception as error:  # Unsupervised, the driver could wait for workers for ever.
            self.failure = error
            self.stopping.set()
            self._client.close()

    def stop(self) -> None:
        self.stopping.set()
        if self.is_alive():
            self.join()
