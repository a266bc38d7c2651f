"""The scripts and listings of each batch queue. Only SLURM is also run, in test_slurm.py."""

import shlex
import subprocess
import sys

import pytest

from sobol_dask import ClusterError
from sobol_dask.clusters.batch import batch_client
from sobol_dask.clusters.queues import JobRequest, live_jobs, make_job
from tests.support import need

HEADERS = {
    "slurm": ["-p long", "-A physics", "--cpus-per-task=8", "--mem=7G", "-t 25:30:00"],
    "pbs": [
        "-q long",
        "-A physics",
        "-l select=1:ncpus=8:mem=7168MB",
        "-l walltime=25:30:00",
        "-V",
    ],
    "lsf": ["-q long", '-P "physics"', "-n 8", '-R "span[hosts=1]"', "-W 25:30"],
    "sge": ["-q long", "-P physics", "-pe smp 8", "-l mem_free=896M", "-l h_rt=25:30:00", "-V"],
}


@pytest.mark.parametrize("kind", HEADERS)
def test_a_job_asks_for_the_resources_of_its_runs(kind, tmp_path):
    need("dask_jobqueue")
    request = JobRequest(
        kind,
        cores=4,
        memory=3 * 2**30,
        runs_per_job=2,
        walltime=25.5 * 3600,
        queue="long",
        account="physics",
        directives=["--own"],
        setup=["module load solver"],
    )
    log, awkward = tmp_path / "a b.log", "/it's/$(a) key.pem"
    job = make_job(request, "w", "tls://127.0.0.1:1", log, ["--pem", awkward])
    directives = [line.split(" ", 1)[1] for line in job.job_header.splitlines()]
    assert {*HEADERS[kind], f'-o "{log}"', "--own"} <= set(directives)

    script = job.job_script()
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    *_, setup, worker = script.strip().splitlines()
    assert setup == "module load solver"
    arguments = shlex.split(worker)
    assert (arguments[1], arguments[-1]) == (sys.executable, awkward)
    assert arguments[arguments.index("--nthreads") + 1] == "8"


def test_a_slurm_job_has_a_task_for_each_rank_and_avoids_bad_nodes(tmp_path):
    need("dask_jobqueue")

    def header(**options):
        request = JobRequest("slurm", cores=8, ranks=4, runs_per_job=3, **options)
        job = make_job(request, "w", "tls://127.0.0.1:1", tmp_path, [], {"n7.example", "n2"})
        return {line.split(" ", 1)[1] for line in job.job_header.splitlines()}

    assert {"-N 1", "-n 12", "--cpus-per-task=2", "--exclude=n2,n7"} <= header()
    assert "-n 1" not in header()
    assert {"-n 1", "--cpus-per-task=24"} <= header(directives=["--ntasks=4"])


SGE = """\
job-ID  prior   name       user   state submit/start at     queue       slots ja-task-ID
-----------------------------------------------------------------------------------------
     41 0.55500 sobol-dask ada    r     01/02/2026 10:00:00 all.q@node1     1
    420 0.00000 sobol-dask ada    Eqw   01/02/2026 10:00:00                 1
     43 0.00000 sobol-dask ada    qw    01/02/2026 10:00:00                 1
"""
LSF = """\
JOBID   USER    STAT  QUEUE      FROM_HOST   EXEC_HOST   JOB_NAME   SUBMIT_TIME
41      ada     RUN   normal     login       4*node1     sobol-dask Jan  2 10:00
                                             4*node2
43      ada     PEND  normal     login                   sobol-dask Jan  2 10:00
"""


@pytest.mark.parametrize(
    ("status", "output", "expected"),
    [
        (0, "41\n43\n", {"41", "43"}),
        (0, "41.server\n43.server\n", {"41", "43"}),
        (0, SGE, {"41", "43"}),
        (0, LSF, {"41", "43"}),
        (0, "", set()),
        (255, "No unfinished job found\n", set()),
        (1, "slurm_load_jobs error: Socket timed out\n", None),
    ],
)
def test_listings_give_the_live_jobs(status, output, expected):
    assert live_jobs(status, output) == expected


def test_a_machine_without_the_queue_says_so(tmp_path, monkeypatch):
    need("dask_jobqueue")
    need("cryptography")
    monkeypatch.setenv("PATH", str(tmp_path))
    refusal = pytest.raises(ClusterError, match=r"bjobs is not on the PATH.*--cluster local")
    with refusal, batch_client(JobRequest("lsf"), 1, logs=tmp_path):
        pass
