"""Workers as jobs of a batch queue, submitted again whenever one is lost."""

from __future__ import annotations

import asyncio
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from distributed import Client, Security
from distributed.utils import get_ip_interface

from sobol_dask.clusters.queues import JobRequest, listing_command, live_jobs, make_job
from sobol_dask.clusters.supervisor import LOOPBACK, supervised_client
from sobol_dask.errors import ClusterError

_LOG_LINES = 12
_LONGEST_PAUSE = 60
_ANSWER_SECONDS = 60.0  # For any of the queue's commands.


@contextmanager
def batch_client(
    request: JobRequest,
    jobs: int,
    *,
    logs: Path,
    interface: str | None = None,
    host: str | None = None,
    dashboard: bool | str = False,
) -> Iterator[Client]:
    """Keep `jobs` jobs in the queue, and cancel them afterwards.

    The client comes at once, and its workers whenever the queue starts them. Whoever can talk to
    a scheduler can run code as its owner, so all traffic is under TLS, with a key made for the
    occasion.

    Parameters
    ----------
    logs
        A folder that the compute nodes share. It gets a new folder with each job's log.
    interface, host
        Where the scheduler listens for the compute nodes; loopback if neither is given.
    """
    _check_installed(request.kind)
    address = host or (_address_of(interface) if interface else LOOPBACK)
    folder = _new_folder(logs)
    security = Security.temporary()
    with _key_file(security, folder) as key:
        arguments = ["--pem", key]
        if interface:
            arguments += ["--interface", interface]
        elif address in (LOOPBACK, "localhost"):
            arguments += ["--host", LOOPBACK]
        launcher = _Jobs(request, folder, arguments)
        with supervised_client(
            launcher, jobs, dashboard=dashboard, wait=False, host=address, security=security
        ) as client:
            yield client


def _check_installed(kind: str) -> None:
    for package in ("dask_jobqueue", "cryptography"):
        if find_spec(package) is None:
            raise ClusterError(
                f"Running on {kind.upper()} needs {package}. Install sobol-dask with its jobqueue "
                "extra: pip install '.[jobqueue]' in its folder."
            )
    program = listing_command(kind)[0]
    if shutil.which(program) is None:
        raise ClusterError(
            f"{kind.upper()}'s command {program} is not on the PATH. Run this on the cluster's "
            "login node, or run on this machine with --cluster local."
        )


def _address_of(interface: str) -> str:
    try:
        return str(get_ip_interface(interface))
    except ValueError as error:
        raise ClusterError(f"The scheduler cannot listen on this interface: {error}") from None


def _new_folder(logs: Path) -> Path:
    try:
        logs.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=logs)).resolve()
    except OSError as error:
        raise ClusterError(
            f"Cannot write the jobs' logs in {logs}: {error.strerror}. Set logs, under [cluster], "
            "to a folder that the compute nodes share."
        ) from error


@contextmanager
def _key_file(security: Security, folder: Path) -> Iterator[str]:
    """Hand the workers their certificate and key, in a file that only its owner can read."""
    with tempfile.NamedTemporaryFile("w", dir=folder, suffix=".pem") as file:
        pem = security.get_tls_config_for_role("worker")
        file.write(pem["cert"] + pem["key"])
        file.flush()
        yield file.name


class _Jobs:
    """Launches each worker as a job."""

    interval, queued = 1.0, True

    def __init__(self, request: JobRequest, folder: Path, arguments: Sequence[str]) -> None:
        self._request, self._folder, self._arguments = request, folder, arguments
        self._jobs: dict[str, Any] = {}
        self._last_submitted = self._last_listed = time.monotonic()

    def launch(self, name: str, scheduler: str, avoid: Collection[str]) -> None:
        job = make_job(self._request, name, scheduler, self._log(name), self._arguments, avoid)
        job._call = _submit
        try:
            asyncio.run(job.start())
        except (RuntimeError, ValueError, OSError) as error:
            if avoid and not isinstance(error, TimeoutError):  # There may be no other node.
                return self.launch(name, scheduler, ())
            reason = str(error).strip()
            raise ClusterError(
                f"{job.submit_command} refused a job: {reason}\nCheck queue, account, walltime and "
                f"directives under [cluster], and cores and memory under [run]. It asked for:\n"
                f"{job.job_header}"
            ) from error
        self._jobs[name] = job
        self._last_submitted = time.monotonic()
        return None

    def ended(self, names: Collection[str]) -> set[str]:
        # A queue's controller is shared, so ask it ever less often while jobs merely wait.
        now = time.monotonic()
        pause = min((now - self._last_submitted) / 4, _LONGEST_PAUSE)
        if not names or now - self._last_listed < pause:
            return set()
        self._last_listed = now
        live = live_jobs(*_call(listing_command(self._request.kind)))
        return {name for name in names if live is not None and self._jobs[name].job_id not in live}

    def retire(self, name: str) -> str:
        job = self._jobs.pop(name)
        _cancel([job])
        log = self._log(name)
        try:
            lines = log.read_text(errors="replace").splitlines()[-_LOG_LINES:]
        except OSError:
            return (
                f"Job {job.job_id} left no log at {log}. Either it was cancelled in the queue, or "
                "the compute nodes do not share that folder: set logs under [cluster]."
            )
        return (
            "Check setup under [cluster], and that the compute nodes can reach that address "
            f"(interface or host). The log of job {job.job_id}, {log}, ends:\n"
            + "\n".join(f"  {line}" for line in lines or ["(empty)"])
        )

    def close(self) -> None:
        if self._jobs:
            _cancel(list(self._jobs.values()))
            self._jobs.clear()

    def _log(self, name: str) -> Path:
        return self._folder / f"{name}.log"


async def _submit(command: Sequence[str], *, shell: bool = False) -> str:
    """Stand in for dask-jobqueue's call, which waits for ever on a queue that does not answer."""
    try:
        done = _run(["sh", "-c", *command] if shell else command, errors_to=subprocess.PIPE)
    except subprocess.TimeoutExpired:
        raise TimeoutError(f"it gave no answer in {_ANSWER_SECONDS:g} s.") from None
    if done.returncode:
        raise RuntimeError(done.stderr or done.stdout)
    return done.stdout


def _cancel(jobs: Sequence[Any]) -> None:
    # Its status says nothing: cancelling a job that has ended is an error in most queues.
    _call([*shlex.split(jobs[0].cancel_command), *(job.job_id for job in jobs)])


def _call(command: Sequence[str]) -> tuple[int, str]:
    try:
        done = _run(command, errors_to=subprocess.STDOUT)
    except (OSError, subprocess.TimeoutExpired) as error:
        return 1, str(error)
    return done.returncode, done.stdout


def _run(command: Sequence[str], *, errors_to: int) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=errors_to,
        errors="replace",
        timeout=_ANSWER_SECONDS,
        start_new_session=True,  # A second Ctrl-C must not keep the jobs from being cancelled.
    )
