"""What differs between SLURM, PBS, LSF and SGE: a job's script, and the list of live jobs."""

from __future__ import annotations

import getpass
import math
import os
import re
import shlex
import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from sobol_dask.clusters.job import START, WALLTIME

# The worker itself, and the chunk that it is writing.
_WORKER_MEMORY = 2**30


@dataclass(frozen=True)
class JobRequest:
    """What each job asks of the queue. A job holds one worker.

    `cores`, MPI `ranks` and `memory` (bytes) are those of one run, and `walltime` is in seconds.
    """

    kind: str
    cores: int = 1
    ranks: int = 1
    memory: int = 2**30
    runs_per_job: int = 1
    walltime: float = 4 * 3600
    queue: str | None = None
    account: str | None = None
    directives: Sequence[str] = ()
    setup: Sequence[str] = ()

    @property
    def known_walltime(self) -> float | None:
        """The wall time as the queue gets it, unless a directive sets another."""
        overridden = self.directs(r"--time\b(?!-)|^-t|^-W|walltime|h_rt")
        return None if overridden else 60 * math.ceil(self.walltime / 60)

    def directs(self, pattern: str) -> bool:
        return any(re.search(pattern, line.strip()) for line in self.directives)


def make_job(
    request: JobRequest,
    name: str,
    scheduler: str,
    log: Path,
    worker_arguments: Sequence[str],
    avoid: Collection[str] = (),
) -> Any:
    """Build the dask-jobqueue job that starts the worker `name` and writes to `log`."""
    kind = request.kind
    cores = request.cores * request.runs_per_job
    memory = request.memory * request.runs_per_job + _WORKER_MEMORY
    options: dict[str, Any] = {
        "account" if kind in ("slurm", "pbs") else "project": request.account,
    }
    directives = [f'-o "{log}"']
    if (
        kind == "slurm"
        and request.ranks > 1
        and not request.directs(r"^(-[nNc]|--n(tasks|odes)|--cpus)")
    ):
        # dask-jobqueue always asks for one task, which srun and mpirun take for one rank.
        options["job_cpu"] = math.ceil(request.cores / request.ranks)
        options["job_directives_skip"] = ["#SBATCH -n 1"]
        directives += ["-N 1", f"-n {request.ranks * request.runs_per_job}"]
    if kind == "slurm" and avoid and not request.directs(r"^(-x|--exclude)"):
        directives.append(f"--exclude={','.join(sorted(host.partition('.')[0] for host in avoid))}")
    prologue = [f"export {START}=$(date +%s)", f"unset {WALLTIME}"]
    if request.known_walltime:
        prologue[1] = f"export {WALLTIME}={request.known_walltime:.0f}"
    # SLURM and LSF pass the environment on by themselves, and with it any credentials.
    if kind == "pbs":
        directives += ["-j oe", "-V"]
    if kind == "sge":
        options["resource_spec"] = f"mem_free={math.ceil(memory / cores / 2**20)}M"
        directives += ["-S /bin/bash", "-V"]
        if cores > 1 and not request.directs("^-pe "):
            directives.append(f"-pe smp {cores}")
    job_class = getattr(import_module(f"dask_jobqueue.{kind}"), f"{kind.upper()}Job")
    return job_class(
        scheduler,
        name=name,
        job_name="sobol-dask",
        cores=cores,
        processes=1,
        memory=f"{memory}B",
        walltime=_walltime(kind, request.walltime),
        queue=request.queue,
        # -P keeps a user's signal.py or random.py, in the working folder, from hiding Python's own.
        python=f"exec {shlex.quote(sys.executable)} -P",
        worker_command="sobol_dask.clusters.worker",
        job_extra_directives=[*directives, *request.directives],
        job_script_prologue=[*prologue, f"cd {shlex.quote(str(Path.cwd()))}", *request.setup],
        # dask-jobqueue joins these with spaces, as they are.
        worker_extra_args=[
            shlex.quote(argument)
            for argument in (f"--run-cores={request.cores}", *worker_arguments)
        ],
        **options,
    )


def _walltime(kind: str, seconds: float) -> str:
    hours, minutes = divmod(math.ceil(seconds / 60), 60)
    return f"{hours:02}:{minutes:02}" if kind == "lsf" else f"{hours:02}:{minutes:02}:00"


def listing_command(kind: str) -> list[str]:
    """The command that lists this user's queued and running jobs, each id first on its line."""
    if kind == "slurm":
        return ["squeue", "--all", "--noheader", "--format=%i", f"--user={os.getuid()}"]
    if kind == "lsf":
        return ["bjobs"]
    return ["qselect" if kind == "pbs" else "qstat", "-u", getpass.getuser()]


def live_jobs(status: int, output: str) -> set[str] | None:
    """Read the ids from a listing, or give None when the queue did not answer."""
    if "No unfinished job found" in output:  # LSF counts this as an error.
        return set()
    if status != 0:
        return None
    # SGE keeps a job that could not start, in the state Eqw, until someone deletes it.
    return set(re.findall(r"^[ \t]*(\d+)(?=[.\s]|$)(?!.* Eqw )", output, flags=re.MULTILINE))
