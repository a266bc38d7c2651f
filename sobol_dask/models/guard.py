"""Make sure that no process of a model outlives its worker.

The model's process leads a session of its own. Before it loads anything it forks a guard, which
only waits for a pipe from the worker to close. That works whatever the model is doing, and however
the worker dies.
"""

import contextlib
import os
import signal
import sys

MARKER = "SOBOL_DASK_RUNNER"


def main() -> None:
    lifeline, *descriptors = map(int, sys.argv[1:])
    leader = os.getpid()
    if os.fork() == 0:
        try:
            for descriptor in (1, 2, *descriptors):
                os.close(descriptor)
            for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
                signal.signal(number, signal.SIG_IGN)
            os.read(lifeline, 1)
            kill_family(leader, os.environ[MARKER])
        finally:
            os._exit(0)
    os.close(lifeline)
    from sobol_dask.models.child import serve

    serve(*descriptors)


def kill_family(leader: int, marker: str) -> None:
    """Kill the leader's session, and whatever left that session but still has its marker."""
    import psutil

    oldest = psutil.Process().create_time() - 1
    killed = {os.getpid()}
    while True:  # A process may fork while the others are being killed.
        before = len(killed)
        for pid in set(psutil.pids()) - killed:
            with contextlib.suppress(psutil.Error, OSError):
                process = psutil.Process(pid)
                if os.getsid(pid) == leader or (
                    process.create_time() >= oldest and process.environ().get(MARKER) == marker
                ):
                    process.kill()
                    killed.add(pid)
        if len(killed) == before:
            return
