"""Start, watch and end the process that holds a model."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from sobol_dask.models.attempt import OUTSIDE_SIGNALS, THREAD_VARIABLES, RunFailure
from sobol_dask.models.batch import SharedMemory
from sobol_dask.models.guard import MARKER, kill_family

_POLL_SECONDS = 0.05
_LISTING_SHARE = 0.005  # Of a core.


class ModelProcess:
    def __init__(self, cores: int) -> None:
        self._marker = uuid.uuid4().hex
        threads = dict.fromkeys(THREAD_VARIABLES, str(cores))
        # Asking for cores overrides the worker's setting; not asking leaves a user's own in place.
        environment = {**os.environ, **threads} if cores > 1 else {**threads, **os.environ}
        ours, theirs = socket.socketpair()
        watched, self._lifeline = os.pipe()
        self._memory, self._crash_log = _anonymous_file(), _anonymous_file()
        descriptors = (watched, theirs.fileno(), self._memory, self._crash_log)
        start = (
            f"import sys; sys.path[:] = {[str(path) for path in sys.path]!r}; "
            "from sobol_dask.models.guard import main; main()"
        )
        self._process = subprocess.Popen(
            [sys.executable, "-c", start, *map(str, descriptors)],
            stdin=subprocess.DEVNULL,
            env=environment | {MARKER: self._marker},
            pass_fds=descriptors,
            start_new_session=True,
        )
        os.close(watched)
        theirs.close()
        self._connection = Connection(ours.detach())
        self.shared = SharedMemory(self._memory)
        self._family: list[psutil.Process] = []
        self._listed_until = 0.0

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def send(self, message: object) -> None:
        with contextlib.suppress(ConnectionError):  # `receive` reports the death.
            self._connection.send(message)

    def receive(self) -> list[Any]:
        """Wait a moment for a message. Raise RunFailure if the process has died."""
        alive = self.alive
        with contextlib.suppress(EOFError, OSError):
            if self._connection.poll(_POLL_SECONDS):
                return [self._connection.recv()]
            if alive:
                return []
        raise self._cause_of_death()

    def memory_used(self) -> int:
        """Add up the process and its descendants, of which a new one may be noticed late."""
        if (start := time.monotonic()) > self._listed_until:
            cost = time.thread_time()
            with contextlib.suppress(psutil.Error):
                self._family = _family_of(psutil.Process(self._process.pid))
            self._listed_until = start + (time.thread_time() - cost) / _LISTING_SHARE
        total = 0
        for process in self._family:
            with contextlib.suppress(psutil.Error):
                info = process.memory_info()
                total += info.rss - getattr(info, "shared", 0)
        return total

    def kill(self) -> list[Any]:
        """End the process and all that it started. Return the messages that it had left."""
        kill_family(self._process.pid, self._marker)
        self._process.wait()
        messages = []
        with contextlib.suppress(EOFError, OSError):
            while self._connection.poll():
                messages.append(self._connection.recv())
        self._connection.close()
        for descriptor in (self._lifeline, self._memory, self._crash_log):
            os.close(descriptor)
        return messages

    def _cause_of_death(self) -> RunFailure:
        try:
            code = self._process.wait(timeout=5)
        except subprocess.TimeoutExpired:
            return RunFailure("the model closed its process's connection to the worker")
        if code >= 0:
            return RunFailure(f"the model ended its process with exit code {code}")
        reason = f"the model's process died of {signal.strsignal(-code)} (signal {-code})"
        if code == -signal.SIGKILL:
            reason = "the model's process was killed (SIGKILL), most likely out of memory"
        traceback = os.pread(self._crash_log, 4000, 0).decode(errors="replace")
        return RunFailure(reason, traceback.strip(), killed=-code in OUTSIDE_SIGNALS)


def _family_of(leader: psutil.Process) -> list[psutil.Process]:
    """psutil finds children by reading every process on the node. Linux can usually name them."""
    if not Path(f"/proc/{leader.pid}/task/{leader.pid}/children").exists():
        return [leader, *leader.children(recursive=True)]
    family = [leader]
    for member in family:
        with contextlib.suppress(OSError):
            for thread in Path(f"/proc/{member.pid}/task").iterdir():
                for child in (thread / "children").read_text().split():
                    with contextlib.suppress(psutil.Error):
                        family.append(psutil.Process(int(child)))
    return family


def _anonymous_file() -> int:
    if hasattr(os, "memfd_create"):
        return os.memfd_create("sobol-dask")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())
