"""What a worker can find out about the job that it runs in."""

import contextlib
import math
import os
import re
import socket
import subprocess
import time
from typing import Any

import psutil

# The scripts of `queues` set these.
START, WALLTIME = "SOBOL_DASK_JOB_START", "SOBOL_DASK_JOB_WALLTIME"
CORES = "sobol-dask-cores"  # A resource of workers that have a thread for each run, not each core.


def host_name() -> str:
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def worker_age(worker: Any) -> float:
    """dask counts a lifetime from when the worker was made, as its monitor was."""
    times = worker.monitor.quantities["time"]
    born = times[0] if len(times) < (times.maxlen or math.inf) else psutil.Process().create_time()
    return time.time() - born


def age_and_time_left(worker: Any, *, in_job: bool) -> tuple[float, float]:
    """Give the seconds since a worker or its job began, and until the first of them ends."""
    now = time.time()
    born = now - worker_age(worker)
    ends = [born + worker.lifetime] if worker.lifetime else []
    if not in_job:
        return now - born, min(ends, default=math.inf) - now
    born = float(os.environ.get(START, born))
    if (left := _slurm_time_left()) is not None:
        ends.append(now + left)
    elif WALLTIME in os.environ:
        ends.append(born + float(os.environ[WALLTIME]))
    return now - born, min(ends, default=math.inf) - now


def _slurm_time_left() -> float | None:
    """Ask the queue, since a directive or a site's rule may have set another limit than ours."""
    if job := os.environ.get("SLURM_JOB_ID"):
        command = ["squeue", "--noheader", "--format=%L", f"--jobs={job}"]
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            answer = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
            return slurm_seconds(answer.stdout.strip())
    return None


def slurm_seconds(text: str) -> float | None:
    """Read a duration as squeue prints it.

    >>> [slurm_seconds(text) for text in ("0:59", "1-02:00:03", "UNLIMITED", "INVALID")]
    [59, 93603, inf, None]
    """
    if match := re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", text):
        days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
        return ((24 * days + hours) * 60 + minutes) * 60 + seconds
    return math.inf if text == "UNLIMITED" else None
