"""Helpers for tests that start servers."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import numpy as np
import psutil
from distributed import Client

from tests.support import wait_until


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def daemon(command, **options):
    process = subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


IN_PROCESS = {
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


@contextmanager
def plain_cluster():
    """Give a client that is not ours, and a function that starts a worker on a named `node`."""
    with ExitStack() as stack:
        client = stack.enter_context(Client(n_workers=0, set_as_default=False, **IN_PROCESS))

        def start(node, *flags, wait=True, **environment):
            address, before = client.scheduler.address, set(client.nthreads())
            command = python_m("sobol_dask.clusters.worker", address, "--host=127.0.0.1")
            environment = os.environ | {"SLURMD_NODENAME": node} | environment
            process = stack.enter_context(
                daemon([*command, "--nthreads=1", *flags], env=environment)
            )
            if wait:
                (process.address,) = wait_until(lambda: set(client.nthreads()) - before)
            return process

        yield client, start


def listening(*pids):
    """The addresses on which these processes accept connections."""
    sockets = [s for pid in pids for s in psutil.Process(pid).net_connections("tcp")]
    return {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN}


GATED_MODEL = """
import os, time
from pathlib import Path

def model(a, b, folder):
    '''Log each run, and wait at a gate, when there is one, from the sixth on.'''
    folder, job = Path(folder), os.environ.get("SLURM_JOB_ID", "none")
    with open(folder / "calls", "a") as calls:
        print(job, os.environ.get("OMP_NUM_THREADS"), file=calls)
    while (folder / "gate").exists() and len((folder / "calls").read_text().splitlines()) > 5:
        (folder / f"waiting-{job}").touch()
        time.sleep(0.05)
    return [a, 2 * b]
"""


def write_study(folder, tables="", *, n=16, top=""):
    (folder / "model.py").write_text(GATED_MODEL)
    (folder / "study.toml").write_text(
        f"""
        n = {n}
        seed = 0
        {top}
        [inputs]
        a = {{ distribution = "uniform", low = 0, high = 1 }}
        b = {{ distribution = "uniform", low = 0, high = 1 }}
        folder = '{folder}'
        [model]
        function = "model.py:model"
        {tables}
        """
    )
    return folder / "study.toml"


def calls(folder):
    """The job and the thread count of every call of the gated model."""
    return [tuple(line.split()) for line in (folder / "calls").read_text().splitlines()]


def assert_complete(study):
    assert (study.status().failed, study.status().pending) == (0, 0)
    samples = study.samples
    expected = np.stack([samples.a, 2 * samples.b], axis=-1)
    np.testing.assert_array_equal(study.outputs.y, expected)


def python_m(module, *arguments):
    return [sys.executable, "-m", module, *map(str, arguments)]


def sobol_dask(*arguments, **options):
    command = python_m("sobol_dask", *arguments)
    done = subprocess.run(command, capture_output=True, text=True, timeout=400, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done
