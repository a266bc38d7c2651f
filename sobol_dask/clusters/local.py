"""Workers on this machine, as plain subprocesses that cannot outlive the driver."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from sobol_dask.errors import DefinitionError
from sobol_dask.models.attempt import THREAD_VARIABLES

if TYPE_CHECKING:
    from distributed import Client

_WORKER_SCRIPT = Path(__file__).with_name("worker.py")
_STANDARD_ERROR = 2


@contextmanager
def local_client(
    workers: int | None = None, *, cores: int = 1, dashboard: bool | str = False
) -> Iterator[Client]:
    """Start worker processes on loopback, and replace any that dies.

    ``LocalCluster`` is not used because it needs a ``__main__`` guard in the caller's script,
    changes the caller's environment, and lets Ctrl-C reach the workers.

    Parameters
    ----------
    workers
        How many; by default as many as fit the machine.
    cores
        The cores that each owns.
    dashboard
        Whether to serve the dashboard, or the ``host:port`` to serve it on.
    """
    from dask.system import CPU_COUNT

    from sobol_dask.clusters.supervisor import supervised_client

    if cores < 1 or (workers is not None and workers < 1):
        raise DefinitionError(f"workers and cores must be at least 1, not {workers} and {cores}.")
    count = workers or max(1, CPU_COUNT // cores)
    with (
        closing(_Processes(cores)) as processes,
        supervised_client(processes, count, dashboard=dashboard, wait=True) as client,
    ):
        yield client


class _Processes:
    """Launches each worker as a child process."""

    interval, queued = 0.1, False

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def launch(self, name: str, scheduler: str, avoid: Collection[str]) -> None:
        import dask.config

        flags = [f"--name={name}", "--host=127.0.0.1", "--tied"]
        flags += [f"--nthreads={self._cores}", f"--run-cores={self._cores}"]
        child = subprocess.Popen(
            # -P keeps the script's folder off the path, where its neighbours would hide modules.
            [sys.executable, "-P", str(_WORKER_SCRIPT), scheduler, *flags],
            stdin=subprocess.PIPE,
            stdout=_STANDARD_ERROR,  # What a model prints must not mix with the driver's results.
            env=dict.fromkeys(THREAD_VARIABLES, str(self._cores)) | dict(os.environ),
            start_new_session=True,  # The terminal's Ctrl-C is for the driver alone.
        )
        self._children[name] = child
        inherited = {
            "path": [str(entry) for entry in sys.path],
            "config": dask.config.get("distributed"),
        }
        assert child.stdin is not None
        with suppress(BrokenPipeError):  # It has died already, which `ended` will tell.
            child.stdin.write(json.dumps(inherited, default=str).encode() + b"\n")
            child.stdin.flush()

    def ended(self, names: Collection[str]) -> set[str]:
        return {name for name in names if self._children[name].poll() is not None}

    def retire(self, name: str) -> str:
        child = self._children.pop(name)
        child.kill()
        child.communicate()
        return (
            f"The last one exited with status {child.returncode}; "
            "anything it had to say is on standard error."
        )

    def close(self) -> None:
        for name in list(self._children):
            self.retire(name)
