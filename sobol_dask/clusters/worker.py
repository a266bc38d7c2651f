"""The program of a worker that a driver starts, on its own machine or in a job.

``dask worker`` can hang for ever when SIGTERM arrives while it is closing, which is just what
happens at the end of a study. This one stores the runs that have finished, and then exits.
"""

import argparse
import asyncio
import json
import logging
import os
import signal
import sys
import threading
import time
from typing import Any

_STOP_SECONDS = 10.0
# Watching itself costs a worker 4% of a core, and shows only that it waits for the model's process.
_QUIET = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}


def _parse_arguments() -> dict[str, Any]:
    """Take the flags that dask-jobqueue writes, which are named as `Worker`'s keywords."""
    parser = argparse.ArgumentParser()
    parser.add_argument("scheduler_ip")
    parser.add_argument("--nthreads", type=int)
    parser.add_argument("--run-cores", type=int, default=1, help="the cores of one run")
    for flag in ("--name", "--host", "--interface", "--death-timeout", "--local-directory"):
        parser.add_argument(flag)
    parser.add_argument("--pem", help="a file with the TLS certificate and its key")
    parser.add_argument("--tied", action="store_true", help="live as long as standard input")
    return vars(parser.parse_known_args()[0])


def _tie_to_driver() -> None:
    """Take over the driver's import path and dask settings, and never outlive it."""
    line = sys.stdin.buffer.readline() or sys.exit()
    threading.Thread(target=_exit_with_driver, daemon=True).start()
    inherited = json.loads(line)
    sys.path[:] = inherited["path"]

    import dask.config
    import distributed  # noqa: F401  Importing it sets the level of its logs.

    dask.config.set(distributed=inherited["config"])
    logging.getLogger("distributed").setLevel(logging.CRITICAL)


def _exit_with_driver() -> None:
    # The kernel closes the driver's end however the driver dies, SIGKILL included.
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)


async def _work(pem: str | None, nthreads: int, run_cores: int, **options: Any) -> None:
    import dask.config
    from distributed import Security, Worker

    from sobol_dask.clusters.job import CORES

    dask.config.set(_QUIET)

    if pem:
        options["security"] = Security(
            require_encryption=True, tls_ca_file=pem, tls_worker_cert=pem, tls_worker_key=pem
        )
    worker = await Worker(
        # With a thread for each run, dask's own queue keeps runs of several cores apart.
        nthreads=max(nthreads // run_cores, 1),
        resources={CORES: nthreads},
        dashboard=False,
        dashboard_address="127.0.0.1:0",
        # With no nanny to restart it, a worker paused at a limit would stay paused for ever.
        memory_limit=0,
        **options,
    )
    stopping = threading.Thread(target=_store_and_exit, args=[worker], daemon=True)
    signal.signal(signal.SIGTERM, lambda *_: None if stopping.ident else stopping.start())
    await worker.finished()
    os._exit(0)  # A thread that is still in a run must not keep a closed worker's place.


def _store_and_exit(worker: Any) -> None:
    """A queue sends SIGTERM some seconds before it kills a job."""
    for plugin in list(worker.plugins.values()):
        getattr(plugin, "halt", lambda: None)()
    deadline = time.monotonic() + _STOP_SECONDS
    while any(getattr(p, "busy", 0) for p in list(worker.plugins.values())):
        if time.monotonic() > deadline:
            break
        time.sleep(0.05)
    time.sleep(0.5 * bool(worker.data or worker.state.executing))  # The driver fetches replies.
    os._exit(0)


def main() -> None:
    options = _parse_arguments()
    if options.pop("tied"):
        _tie_to_driver()
    asyncio.run(_work(**options))


if __name__ == "__main__":
    main()
