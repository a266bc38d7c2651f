"""Analysis of stores that two workers of 1 GB cannot hold, against just reading their chunks.

A tall store (mass-spring, 800 times) and a wide one (a million cells) are each made through
`Study` at about 5 GB and at a tenth of that, one at a time, and deleted afterwards. The wide one's
per-coordinate indices go straight to zarr.
"""

import argparse
import logging
import os
import tempfile
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster

import sobol_dask as sd
from sobol_dask.clusters import local_client
from tests.reference import REFERENCES, mass_spring
from tests.support import uniforms

ESTIMATORS = ("saltelli", "auto")
BYTES_OF_A_TALL_SAMPLE = 6 * 800 * 8


@dataclass(frozen=True)
class Measure:
    seconds: float
    worker_peak: int
    driver_growth: int


def plume(source, width, strength, cells, precision):
    """A bump on a line of cells."""
    x = np.linspace(0, 1, cells, dtype=precision)
    return (1 + float(strength)) / (1 + ((x - float(source)) / (0.2 + float(width))) ** 2)


def make_tall(path, n):
    study = sd.Study.create(path, REFERENCES["mass_spring"].inputs, n, seed=0)
    with local_client(2) as client:
        study.run(mass_spring, vectorized=True, client=client, progress=False)
    return study


def make_wide(path, n, cells, precision):
    inputs = uniforms("source", "width", "strength") | {"cells": cells, "precision": precision}
    study = sd.Study.create(path, inputs, n, seed=0)
    with local_client(2) as client:
        study.run(plume, client=client, progress=False)
    return study


@contextmanager
def limited_workers(folder):
    """Two workers that spill at 600 MB and are restarted near 1 GB, as dask's are by default."""
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1GB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=folder,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def worker_ids(client):
    return set(client.run(lambda: psutil.Process().pid).values())


def spilled_bytes(client):
    def written(dask_worker):
        return dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)

    return int(sum(client.run(written).values()))


def measure(call, client):
    """Time a call, and watch the resident memory of the workers and of this process."""
    processes = [psutil.Process(), *map(psutil.Process, worker_ids(client))]
    seen, done = [[process.memory_info().rss for process in processes]], threading.Event()

    def watch():
        while not done.wait(0.02):
            seen.append([process.memory_info().rss for process in processes])

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        call()
    finally:
        seconds = time.perf_counter() - start
        done.set()
        watcher.join()
    driver, *workers = np.max(seen, axis=0)
    return Measure(seconds, max(workers), driver - seen[0][0])


def read_chunks(outputs, client):
    """Load every block on the workers, checksums included, and throw it away."""
    blocks = outputs.y.data
    nothing = blocks.map_blocks(
        lambda block: np.zeros((1,) * block.ndim), chunks=(1,) * blocks.ndim, dtype=float
    )
    dask.compute(nothing, scheduler=client)


def evict(store):
    """Drop a store from the page cache, so that the next read comes from the disk."""
    os.sync()
    for path in Path(store).glob("y/c.*"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def compare(label, study, folder, *, to_zarr, repeats, cold):
    """Print a row for each estimator. The calls take turns, and the best time of each counts."""
    outputs, destination = study.outputs, Path(folder, "indices.zarr") if to_zarr else True
    del outputs["sample"].attrs["inputs"]  # Without them, `auto` fits no surrogate.
    with limited_workers(folder) as client:
        started = worker_ids(client)
        analyze = partial(sd.analyze, client=client, per_coordinate=destination)
        corner = outputs.y[:, :64, :800]
        analyze(corner.chunk(sample=8))  # So that no timing includes the workers' imports.
        calls = {"read": partial(read_chunks, outputs, client)}
        calls |= {name: partial(analyze, outputs, estimator=name) for name in ESTIMATORS}
        rounds = [{} for _ in range(repeats)]
        for one, (name, call) in product(rounds, calls.items()):
            if cold:
                evict(study.store)
            one[name] = measure(call, client)
        spilled, restarts = spilled_bytes(client), len(worker_ids(client) - started)
    read = min(one["read"].seconds for one in rounds)
    for name in ESTIMATORS:
        seconds = min(one[name].seconds for one in rounds)
        workers = max(one[name].worker_peak for one in rounds)
        driver = max(one[name].driver_growth for one in rounds)
        print(
            f"| {label} | {outputs.y.nbytes / 1e9:.2f} | `{name}` | {read:.2f} | {seconds:.2f} "
            f"| {seconds / read:.2f} | {workers / 1e6:.0f} | {driver / 1e6:.0f} "
            f"| {spilled} | {restarts} |",
            flush=True,
        )


def cases(arguments):
    """Each store's label, how to make it, and whether its indices go to zarr."""
    if arguments.gigabytes:
        tall, wide = [int(arguments.gigabytes * 1e9 / BYTES_OF_A_TALL_SAMPLE)], []
    elif arguments.quick:
        tall, wide = [2**10], [10**4]
    else:
        tall, wide = [2**17 // 10, 2**17], [10**5, 10**6]
    for n in tall if arguments.only != "wide" else ():
        yield f"tall: n = {n:,}", partial(make_tall, n=n), False
    for cells in wide if arguments.only != "tall" else ():
        make = partial(make_wide, n=256, cells=cells, precision=arguments.precision)
        yield f"wide: {cells:,} cells, {arguments.precision}", make, True


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small stores, to see that it runs")
    parser.add_argument("--only", choices=["tall", "wide"])
    parser.add_argument(
        "--gigabytes", type=float, help="one tall store of this size, such as more than the memory"
    )
    parser.add_argument(
        "--precision",
        choices=["float32", "float64"],
        default="float32",
        help="of the wide store, which float64 makes twice as large",
    )
    parser.add_argument("--cold", action="store_true", help="read from the disk, not its cache")
    parser.add_argument("--repeats", type=int, help="of each timing; 3 at the usual sizes")
    parser.add_argument("--folder", help="where to make the stores; by default a temporary folder")
    arguments = parser.parse_args(argv)
    repeats = arguments.repeats or (1 if arguments.quick or arguments.gigabytes else 3)
    print(
        "| Store | GB | Estimator | Read, s | Analysis, s | Ratio | Worker's peak, MB "
        "| Driver's growth, MB | Bytes spilled | Restarts |"
    )
    print("|---|--:|---|--:|--:|--:|--:|--:|--:|--:|")
    for label, make, to_zarr in cases(arguments):
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            study = make(Path(folder, "study.zarr"))
            compare(label, study, folder, to_zarr=to_zarr, repeats=repeats, cold=arguments.cold)


if __name__ == "__main__":
    main()
