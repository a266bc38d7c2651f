"""What fanning runs out costs: with slow runs, on a growing cluster, with cheap runs, with many.

Workers are up before the clock starts. Creating the study, the pilot, starting the model's
processes and storing every output are all timed.
"""

import argparse
import logging
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
from distributed import Client

import sobol_dask as sd
from benchmarks.release import here, in_the_release
from sobol_dask.clusters import local_client
from tests.reference import REFERENCES
from tests.support import uniforms
from workflows.mass_spring.model import displacement

INPUTS = REFERENCES["mass_spring"].inputs
ARMS = len(INPUTS) + 2
PROCESSES = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": logging.CRITICAL,
}


def timed_study(client, model, n, **options):
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        study = sd.Study.create(f"{folder}/study.zarr", INPUTS, n, seed=0)
        status = study.run(model, client=client, progress=False, **options)
        seconds = time.perf_counter() - start
    assert status.done == n * ARMS
    return seconds


SLOW_RUNS = """
import sys, time
from benchmarks.fanout import local_client, timed_study
def sleep(m, c, k, l):
    time.sleep(0.2)
    return m
with local_client(int(sys.argv[2])) as client:
    print([timed_study(client, sleep, int(sys.argv[1])) for _ in range(2)])
"""


def slow_runs(n, workers):
    ideal = 0.2 * n * ARMS / workers
    print(f"\n{n * ARMS:,} runs of 0.2 s on {workers} workers; the ideal is {ideal:.1f} s.\n")
    print("| Efficiency | First study on these workers | Second |\n|---|--:|--:|")
    for name, run in {"now": here, "release 0.1": in_the_release}.items():
        first, second = (ideal / seconds for seconds in run(SLOW_RUNS, n, workers))
        print(f"| {name} | {first:.1%} | {second:.1%} |", flush=True)


def adaptive(runs):
    def sleep(a):
        time.sleep(1)
        return a

    def by_map(client, _):
        client.gather(client.map(sleep, range(runs)))

    def by_study(client, folder):
        study = sd.Study.create(folder, uniforms("a"), runs, paired=0)
        assert study.run(sleep, client=client, progress=False).done == runs

    print(f"\n{runs} runs of 1 s on a cluster that adapts from 0 to 8 workers.\n")
    print("| By | Seconds |\n|---|--:|")
    for name, make in {"`client.map`": by_map, "a study": by_study}.items():
        with Client(n_workers=0, **PROCESSES) as client, tempfile.TemporaryDirectory() as folder:
            client.cluster.adapt(minimum=0, maximum=8)
            start = time.perf_counter()
            make(client, folder)
            print(f"| {name} | {time.perf_counter() - start:.1f} |", flush=True)


def cheap_runs(n, repeats):
    with tempfile.TemporaryDirectory() as folder:
        runs = sd.Study.create(folder, INPUTS, n, seed=0).pending().to_dict("records")

    def loop():
        start = time.perf_counter()
        outputs = [displacement(**run) for run in runs]
        assert len(outputs) == n * ARMS
        return time.perf_counter() - start

    with local_client(2) as client:
        pairs = [(loop(), timed_study(client, displacement, n)) for _ in range(1 + repeats)]
    print(f"\n{len(runs):,} mass-spring runs, one at a time, on 2 workers.\n")
    print(
        "| Study on these workers | Plain loop (s) | Stored study (s) | Ratio |\n|---|---|---|---|"
    )
    later = [statistics.median(column) for column in zip(*pairs[1:], strict=True)]
    for which, (plain, ours) in {"first": pairs[0], f"median of the next {repeats}": later}.items():
        print(f"| {which} | {plain:.2f} | {ours:.2f} | {ours / plain:.2f} |")


def many_runs(runs):
    """Print one row. The scheduler lives in the driver's process, so its memory counts too."""
    done = threading.Event()

    def watch(client):
        memory = tasks = 0
        while not done.wait(0.02):
            memory = max(memory, psutil.Process().memory_info().rss)
            tasks = max(
                tasks, client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
            )
        return memory, tasks

    with local_client(2) as client, ThreadPoolExecutor(1) as pool:
        watching = pool.submit(watch, client)
        try:
            seconds = timed_study(client, lambda m, c, k, l: m * k, -(-runs // ARMS))
        finally:
            done.set()
        memory, tasks = watching.result()
    print(f"| {runs:,} | {seconds:.1f} | {memory / 1e6:.0f} | {tasks} |", flush=True)


def help_time(repeats):
    def once():
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "sobol_dask", "--help"], check=True, capture_output=True
        )
        return time.perf_counter() - start

    print(f"\n`sobol-dask --help`: {statistics.median(once() for _ in range(repeats)):.2f} s")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it works")
    parser.add_argument("--many", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args(argv)
    if options.many:
        many_runs(options.many)
        return
    quick = options.quick
    slow_runs(*((2, 2) if quick else (1024, 16)))
    adaptive(8 if quick else 64)
    cheap_runs(*((100, 1) if quick else (16_667, 5)))
    print("\nA scalar model, one run at a time, on 2 workers.\n")
    print("| Runs | Seconds | Driver's peak memory (MB) | Most tasks in the scheduler |")
    print("|---|---|---|---|", flush=True)
    for runs in (1000,) if quick else (10**5, 10**6, 10**7):  # Each in a fresh process.
        subprocess.run([sys.executable, "-m", "benchmarks.fanout", f"--many={runs}"], check=True)
    help_time(1 if quick else 9)


if __name__ == "__main__":
    main()
