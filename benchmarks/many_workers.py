"""500 real dask workers on one driver, each with its own model's process. It needs about 12 GB.

The workers share five processes, so that they fit on one machine, and their runs sleep.
"""

import argparse
import asyncio
import resource
import subprocess
import sys
import tempfile
import time

import dask.config
import numpy as np
import psutil
from distributed import Client, Worker
from scipy import stats

import sobol_dask as sd
from sobol_dask.clusters.supervisor import allow_open_files

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
HOSTS = 5
# Each worker watches itself several times a second, which 500 on one machine cannot afford.
QUIET = {
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.cycle": "1h",
    "distributed.admin.tick.limit": "1h",
    "distributed.worker.memory.monitor-interval": "1h",
    "distributed.worker.profile.enabled": False,
}


async def host(scheduler, count):
    allow_open_files()
    dask.config.set(QUIET)
    options = {"nthreads": 1, "memory_limit": 0, "dashboard": False, "silence_logs": 50}
    workers = [await Worker(scheduler, **options, **LOOPBACK) for _ in range(int(count))]
    await asyncio.gather(*(worker.finished() for worker in workers))


def measure(client, workers, seconds, folder):
    def model(a, b):
        import os

        start = time.time()
        time.sleep(seconds * (0.75 + a / 2))
        return {"y": a + b, "start": start, "end": time.time(), "process": os.getpid()}

    study = sd.Study.create(folder, {"a": stats.uniform(), "b": stats.uniform()}, workers, seed=0)
    start, cpu = time.time(), time.process_time()
    status = study.run(model, repeats=0, client=client, progress=False)
    wall, cpu, files = time.time() - start, time.process_time() - cpu, psutil.Process().num_fds()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    runs = study.outputs.to_dataframe()
    np.testing.assert_array_equal(study.outputs.y, study.samples.a + study.samples.b)
    first, last = runs.groupby("process").start.min().max(), runs.start.max()
    busy = (runs.end.clip(first, last) - runs.start.clip(first, last)).sum()
    print(f"{status.done:,} runs, {runs.process.nunique()} workers, {wall:.0f} s.")
    print(f"Failed {status.failed}, lost {status.usage.lost}.")
    print(f"The last worker began its first run after {first - start:.0f} s.")
    print(f"Then, until the last run began, {busy / (workers * (last - first)):.1%} were in a run.")
    print(
        f"Driver with scheduler: {cpu / wall:.0%} of a core, {memory:.0f} MB, {files:,} open files."
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it works")
    parser.add_argument("--host", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args(argv)
    if options.host:
        return asyncio.run(host(*options.host))
    workers, seconds = (10, 2) if options.quick else (500, 45)
    allow_open_files(workers)
    settings = {"processes": False, "protocol": "tcp://", "scheduler_kwargs": {"dashboard": False}}
    with (
        Client(n_workers=0, **settings, **LOOPBACK) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        command = [sys.executable, "-m", "benchmarks.many_workers", "--host"]
        command += [client.scheduler.address, str(workers // HOSTS)]
        hosts = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(HOSTS)]
        try:
            client.wait_for_workers(workers, timeout=600)
            return measure(client, workers, seconds, folder)
        finally:
            for process in hosts:
                process.kill()
                process.wait()


if __name__ == "__main__":
    main()
