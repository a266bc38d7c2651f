"""One attempt at a run: how it fails, and the folder that it may work in."""

import re
import shutil
import signal
import tempfile
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sobol_dask.errors import ModelError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
OUTSIDE_SIGNALS = {signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP}

_LONGEST_REASON = 200
_LONGEST_DETAIL = 8000
_FRACTION = re.compile(r"(?<![\w.])-?\d+(?:\.\d+(?:[eE][-+]?\d+)?|[eE][-+]?\d+)")


class RunFailure(ModelError):
    """Fail the current run.

    `reason` is one line, by which failures are grouped. `killed` says that a signal came from
    outside, which may be no fault of the run.
    """

    def __init__(self, reason: str, detail: str = "", killed: bool = False) -> None:
        super().__init__(reason, detail, killed)
        self.reason, self.detail, self.killed = reason, detail, killed

    def __str__(self) -> str:
        return f"{self.reason}\n{self.detail}".rstrip()

    @classmethod
    def of(cls, error: BaseException) -> "RunFailure":
        """Reduce anything that a model raises to bounded text, which can always be stored."""
        if isinstance(error, RunFailure):
            reason, detail, killed = error.reason, error.detail, error.killed
        else:
            report = traceback.TracebackException.from_exception(error)
            ours = str(Path(__file__).parent)
            report.stack[:] = [f for f in report.stack if not f.filename.startswith(ours)]
            reason = f"{type(error).__name__}: {report}".removesuffix(": ")
            detail, killed = "".join(report.format()), False
        reason, detail = (t.encode(errors="replace").decode() for t in (reason, detail))
        line = reason.strip().partition("\n")[0]
        return cls(line[:_LONGEST_REASON], detail[-_LONGEST_DETAIL:].rstrip(), killed)


def kinds_of(reasons: Sequence[str]) -> list[str]:
    """Give one label to reasons that differ only in their decimal numbers.

    >>> kinds_of(["diverged at 0.5", "diverged at 1e-3", "timeout after 1.5 s"])
    ['diverged at …', 'diverged at …', 'timeout after 1.5 s']
    """
    patterns = [_FRACTION.sub("…", reason) for reason in reasons]
    labels: dict[str, str] = {}
    for pattern, reason in zip(patterns, reasons, strict=True):
        if labels.setdefault(pattern, reason) != reason:
            labels[pattern] = pattern
    return [labels[pattern] for pattern in patterns]


@dataclass(frozen=True)
class Folders:
    """Where a batch's attempts work. The worker knows each name, even after a crash."""

    root: str
    batch: str

    def of(self, run: str) -> Path:
        return Path(self.root, f"{run}.{self.batch}")


class _Current:
    """The attempt under way in this process, if a study is running it."""

    folders: Folders | None = None
    run = ""
    used = False


current = _Current()


@contextmanager
def attempt_folder() -> Iterator[Path]:
    """Give a fresh folder, which is removed after a success and kept after a failure."""
    if current.folders:
        # Only the caller knows whether the output will pass its checks, so it does the removing.
        folder = current.folders.of(current.run)
        if current.used:
            folder = Path(tempfile.mkdtemp(dir=folder, prefix="step-"))
        folder.mkdir(parents=True, exist_ok=True)
        current.used = True
        yield folder
        return
    folder = Path(tempfile.mkdtemp(prefix="sobol-dask-run-"))
    try:
        yield folder
    except RunFailure as failure:
        raise with_folder(failure, folder) from None
    shutil.rmtree(folder, ignore_errors=True)


def with_folder(failure: RunFailure, folder: Path) -> RunFailure:
    if not folder.exists():
        return failure
    detail = f"{failure.detail}\nIts folder is kept: {folder}".lstrip()
    return RunFailure(failure.reason, detail, failure.killed)
