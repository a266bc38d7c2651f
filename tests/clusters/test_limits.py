"""What a large machine or a large cluster asks of the driver and of a worker."""

import os
import resource
import subprocess
import sys
import time

import psutil
import pytest

from sobol_dask import ClusterError
from sobol_dask.clusters import batch
from sobol_dask.clusters.queues import JobRequest
from sobol_dask.models import process
from tests.support import need, wait_until

OPEN_FILES = """
import resource, sys
resource.setrlimit(resource.RLIMIT_NOFILE, (1024, int(sys.argv[1])))
from sobol_dask.clusters import local, local_client

def launch(*_):
    sys.exit(f"launched with {resource.getrlimit(resource.RLIMIT_NOFILE)[0]}")

local._Processes.launch = launch
with local_client(360):
    pass
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hard", "said"), [(4096, "launched with 4096"), (1024, "360 workers need about 1,568 open")]
)
def test_the_limit_on_open_files_is_raised_or_named_before_any_worker_starts(hard, said):
    if 0 < resource.getrlimit(resource.RLIMIT_NOFILE)[1] < hard:
        pytest.skip("the hard limit is lower than the test's")
    done = subprocess.run([sys.executable, "-c", OPEN_FILES, str(hard)], capture_output=True)
    assert said in done.stderr.decode()


def test_a_runs_memory_is_found_without_reading_the_nodes_other_processes(monkeypatch):
    if not os.access(f"/proc/self/task/{os.getpid()}/children", os.R_OK):
        pytest.skip("this kernel does not list a process's children")
    with subprocess.Popen(["sh", "-c", "sh -c 'cat; true'; true"], stdin=subprocess.PIPE) as shell:
        leader = psutil.Process(shell.pid)
        wait_until(lambda: len(leader.children(recursive=True)) == 2)
        expected = {leader, *leader.children(recursive=True)}
        monkeypatch.delattr(psutil.Process, "children")
        assert set(process._family_of(leader)) == expected


def test_a_slow_listing_of_processes_is_made_rarely(monkeypatch):
    listings = []

    def slow_listing(leader):
        listings.append(start := time.thread_time())
        while time.thread_time() < start + 0.1:
            pass
        return [leader]

    monkeypatch.setattr(process, "_family_of", slow_listing)
    model = process.ModelProcess(cores=1)
    try:
        assert all(model.memory_used() >= 0 for _ in range(20))
    finally:
        model.kill()
    assert len(listings) == 1


@pytest.mark.slow
def test_a_queue_that_does_not_answer_is_not_waited_for(tmp_path, monkeypatch):
    need("dask_jobqueue")
    need("cryptography")
    for name in ("sbatch", "squeue"):
        (tmp_path / name).write_text("#!/bin/sh\nexec sleep 600\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(batch, "_ANSWER_SECONDS", 0.5)
    refusal = pytest.raises(ClusterError, match=r"sbatch .* no answer in 0\.5 s")
    with refusal, batch.batch_client(JobRequest("slurm"), 1, logs=tmp_path):
        pass
