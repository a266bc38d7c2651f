"""Studies on a real SLURM of one node."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import sobol_dask as sd
from tests.clusters.support import (
    assert_complete,
    calls,
    daemon,
    listening,
    python_m,
    sobol_dask,
    write_study,
)
from tests.support import ROOT, is_running, need_program, wait_until

pytestmark = pytest.mark.slow

CLUSTER = '[cluster]\nkind = "slurm"\nhost = "127.0.0.1"\n'


def waiting_jobs(folder):
    return {file.name.removeprefix("waiting-") for file in folder.glob("waiting-*")}


def queued(slurm):
    return slurm("squeue", "--noheader", "--format=%i", "--states=PENDING,RUNNING")


def processes_of(slurm, job):
    pids = [int(pid) for pid in slurm("scontrol", "listpids", job)[5::5]]
    assert pids
    return list(filter(is_running, pids))


def test_a_study_survives_scancel_of_its_only_worker_again_and_again(slurm, tmp_path):
    folder = tmp_path / "a study"
    folder.mkdir()
    file = write_study(folder, f'[run]\ncores = 2\nmemory = "2GiB"\n{CLUSTER}walltime = "90m"')
    (folder / "gate").touch()
    cancelled = set()
    with daemon(python_m("sobol_dask", "run", file), cwd=folder) as driver:
        for _ in range(3):
            (job,) = wait_until(lambda: waiting_jobs(folder) - cancelled)
            asked = slurm("squeue", "--noheader", f"--job={job}", "--format=%c %m %l")
            assert asked == ["2", "3G", "1:30:00"]
            assert listening(driver.pid, *processes_of(slurm, job)) == {"127.0.0.1"}
            slurm("scancel", job)
            cancelled.add(job)
        wait_until(lambda: waiting_jobs(folder) - cancelled)
        (folder / "gate").unlink()
        assert driver.wait(300) == 0
    assert_complete(sd.Study.open(folder / "study.zarr"))
    assert len({job for job, _ in calls(folder)}) == 4
    assert {threads for _, threads in calls(folder)} == {"2"}
    assert not queued(slurm)
    assert not list(folder.rglob("*.pem"))


def test_sigterm_cancels_the_jobs_that_run_and_those_that_wait(slurm, tmp_path):
    file = write_study(tmp_path, f"[run]\ncores = 4\n{CLUSTER}jobs = 3")
    (tmp_path / "gate").touch()
    with daemon(python_m("sobol_dask", "run", file)) as driver:
        wait_until(lambda: waiting_jobs(tmp_path) and len(queued(slurm)) == 3)
        driver.terminate()
        assert driver.wait(120) == 143
    assert not queued(slurm)


def test_a_killed_driver_leaves_no_job_running(slurm, tmp_path):
    file = write_study(tmp_path, CLUSTER)
    (tmp_path / "gate").touch()
    with daemon(python_m("sobol_dask", "run", file)) as driver:
        (job,) = wait_until(lambda: waiting_jobs(tmp_path))
        pids = processes_of(slurm, job)
        driver.kill()
    wait_until(lambda: not queued(slurm) and not any(map(is_running, pids)))


def test_jobs_that_die_at_start_end_the_study_with_their_log(slurm, tmp_path):
    file = write_study(tmp_path, f'{CLUSTER}setup = ["echo no such module; exit 1"]')
    done = sobol_dask("run", file)
    assert done.returncode == 1
    assert "3 workers in a row ended" in done.stderr
    assert "no such module" in done.stderr
    assert sd.Study.open(tmp_path / "study.zarr").status().failed == 0


def test_a_job_that_the_queue_refuses_is_reported_in_its_words(slurm, tmp_path):
    done = sobol_dask("run", write_study(tmp_path, f'{CLUSTER}queue = "absent"'))
    assert done.returncode == 1
    assert "invalid partition specified: absent" in done.stderr


@pytest.mark.parametrize(
    ("launcher", "counts", "threads", "tasks"),
    [
        ('"mpirun", "-np", "{{cores}}"', "[run]\ncores = 2", 1, 4),
        ('"mpirun", "-np", "{{ranks}}"', "ranks = 2\nthreads = 2", 2, 2),
        ('"srun", "--mpi=pmix", "-n", "{{ranks}}"', "ranks = 2", 1, 2),
    ],
    ids=["cores", "ranks and threads", "srun"],
)
def test_an_mpi_program_runs_in_a_job(launcher, counts, threads, tasks, slurm, mpi_program):
    file = mpi_program.with_name("study.toml")
    file.write_text(
        f"""n = 2
        [inputs]
        a = {{ distribution = "uniform", low = 0, high = 1 }}
        [model]
        command = [{launcher}, "./sum", "{{{{a}}}}"]
        files = ["sum"]
        {counts}
        {CLUSTER}runs_per_job = {2 // threads}
        """
    )
    done = sobol_dask("run", file)
    assert done.returncode == 0, done.stderr
    study = sd.Study.open(file.with_suffix(".zarr"))
    np.testing.assert_allclose(study.outputs["sum"], 2 * study.samples.a, rtol=1e-15)
    assert (study.outputs.threads == threads).all()
    assert (study.outputs.tasks == tasks).all()


LAST_RUN = """
import os, time
from pathlib import Path

def model(a, b, folder):
    with open(Path(folder, "calls"), "a") as calls:
        print(os.environ["SLURM_JOB_ID"], 1, file=calls)
    time.sleep(0.6)
    lines = Path(folder, "calls").read_text().splitlines()
    if len(lines) >= 30 and not Path(folder, "waiting").exists():
        Path(folder, "waiting").mkdir()
        while Path(folder, "gate").exists():
            time.sleep(0.05)
    return [a, 2 * b]
"""


def test_jobs_with_nothing_left_to_do_are_released(slurm, tmp_path):
    file = write_study(tmp_path, f"[run]\nretries = 1\n{CLUSTER}jobs = 6", n=8)
    (tmp_path / "model.py").write_text(LAST_RUN)
    (tmp_path / "gate").touch()
    with daemon(python_m("sobol_dask", "run", file)) as driver:
        wait_until(lambda: len(queued(slurm)) == 6)  # Two of them wait, as the node has 4 cores.
        wait_until((tmp_path / "waiting").exists)
        (last,) = wait_until(lambda: len(jobs := queued(slurm)) == 1 and jobs)
        time.sleep(4)
        assert queued(slurm) == [last]
        (tmp_path / "gate").unlink()
        assert driver.wait(120) == 0
    study = sd.Study.open(tmp_path / "study.zarr")
    assert_complete(study)
    assert study.status().usage.lost == 0


def test_a_job_on_which_the_model_cannot_load_is_replaced(slurm, tmp_path):
    once = f"mkdir {tmp_path}/first && export BROKEN=1"
    file = write_study(tmp_path, f'{CLUSTER}setup = ["{once}"]')
    (tmp_path / "model.py").write_text(
        "import os\nclass Model:\n"
        "    def __reduce__(self):\n        return load, ()\n"
        "    def __call__(self, a, b, folder):\n        return [a, 2 * b]\n"
        "def load():\n    assert 'BROKEN' not in os.environ, 'no solver here'\n    return Model()\n"
        "model = Model()"
    )
    done = sobol_dask("run", file)
    assert done.returncode == 0, done.stderr
    assert "is set aside" in done.stderr
    assert "no solver here" in sobol_dask("status", file).stdout
    assert_complete(sd.Study.open(tmp_path / "study.zarr"))


def test_a_run_that_outlasts_the_wall_time_ends_the_study_before_the_job(slurm, tmp_path):
    file = write_study(tmp_path, f'{CLUSTER}directives = ["--time=1"]')
    (tmp_path / "model.py").write_text("import time\ndef model(**_):\n    time.sleep(600)")
    done = sobol_dask("run", file)
    assert done.returncode == 1
    assert "cannot fit in a job" in done.stderr
    assert sd.Study.open(tmp_path / "study.zarr").status().failed == 0


@pytest.mark.parametrize(
    ("script", "arguments", "own_job"),
    [
        ("driver.sbatch", ["study.toml", "--interface", "lo", "--jobs", "2"], False),
        ("allocation.sbatch", ["lo", "study.toml"], True),
    ],
)
def test_the_deployment_scripts_finish_a_study(slurm, tmp_path, script, arguments, own_job):
    need_program("openssl")
    write_study(tmp_path)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    size = ["--ntasks=2"] if own_job else []
    submit = ["sbatch", "--parsable", "--output=log", *size, ROOT / "deploy/slurm" / script]
    job = subprocess.check_output(
        [*submit, *arguments], cwd=tmp_path, env=os.environ | {"PATH": path}, text=True
    ).strip()
    wait_until(lambda: not slurm("squeue", "--noheader"), seconds=400)
    log = (tmp_path / "log").read_text()
    assert "JobState=COMPLETED" in slurm("scontrol", "show", "job", job), log
    assert "Sobol indices of y" in log
    assert_complete(sd.Study.open(tmp_path / "study.zarr"))
    assert (job in {job for job, _ in calls(tmp_path)}) == own_job
    assert not list(tmp_path.rglob("*.pem"))
