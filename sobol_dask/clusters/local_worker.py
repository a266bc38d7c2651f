"""The script of a local worker: it reads its orders from a pipe, and lives as long as the pipe."""

import asyncio
import json
import logging
import os
import sys
import threading
from typing import Any


def _exit_with_driver() -> None:
    # The kernel closes the driver's end however the driver dies, SIGKILL included.
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)


async def _work(orders: dict[str, Any]) -> None:
    import dask.config
    from distributed import Worker

    dask.config.set(distributed=orders["config"])
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    worker = await Worker(
        orders["scheduler"],
        name=orders["name"],
        nthreads=orders["cores"],
        host="127.0.0.1",
        dashboard=False,
        dashboard_address="127.0.0.1:0",
        # With no nanny to restart it, a worker paused at a limit would stay paused for ever.
        memory_limit=0,
    )
    await worker.finished()
    os._exit(0)  # A thread that is still in a run must not keep a closed worker's place.


def main() -> None:
    line = sys.stdin.buffer.readline()
    if line:
        orders = json.loads(line)
        sys.path[:] = orders["path"]
        threading.Thread(target=_exit_with_driver, daemon=True).start()
        asyncio.run(_work(orders))


if __name__ == "__main__":
    main()
