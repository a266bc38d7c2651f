"""Make runs in a child process, so that whatever a model does fails one run and no more."""

import shutil
import threading
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.errors import ModelError
from sobol_dask.models import editions
from sobol_dask.models.attempt import Folders, RunFailure, with_folder
from sobol_dask.models.batch import Batch, BatchEnd, Remainder, SharedArrays
from sobol_dask.models.outputs import Field
from sobol_dask.models.pickling import PickledModel
from sobol_dask.models.process import ModelProcess
from sobol_dask.models.schema import Schema

# When a whole job is being ended, the worker gets its signal within this time of the model.
_GRACE_SECONDS = 1.0
_MOST_REMEMBERED = 4096


@dataclass(frozen=True)
class RunSettings:
    workdir: str
    vectorized: bool = False
    interpolate: bool = False
    timeout: float | None = None
    memory: int | None = None
    retries: int = 0
    cores: int = 1
    edition: int = editions.LATEST


@dataclass
class Outcomes:
    """How some runs ended, by row. A row whose `seconds` is NaN was not made."""

    seconds: NDArray[np.float64]
    values: dict[str, NDArray[Any]]
    failures: dict[int, RunFailure] = field(default_factory=dict)
    fields: Mapping[str, Field] = field(default_factory=dict)  # A pilot run, as it was returned.
    doubts: set[str] = field(default_factory=set)

    @classmethod
    def blank(cls, rows: int, schema: Schema | None) -> "Outcomes":
        outputs = schema.outputs if schema else {}
        return cls(np.full(rows, np.nan), {name: o.blank(rows) for name, o in outputs.items()})

    @classmethod
    def joined(cls, singles: Sequence["Outcomes"], schema: Schema) -> "Outcomes":
        joined = cls.blank(len(singles), schema)
        for row, one in enumerate(singles):
            if one.failures:
                joined.fail(row, one.failures[0], one.seconds[0])
            else:
                joined.succeed(row, {k: v[0] for k, v in one.values.items()}, one.seconds[0])
            joined.doubts |= one.doubts
        return joined

    def pop(self, row: int) -> "Outcomes":
        """Take one run out, and leave its row as not made."""
        one = Outcomes(self.seconds[[row]], {}, fields=self.fields, doubts=self.doubts)
        if row in self.failures:
            one.failures[0] = self.failures.pop(row)
        else:
            one.values = {name: values[[row]] for name, values in self.values.items()}
        self.seconds[row] = np.nan
        return one

    def succeeded(self) -> NDArray[np.bool_]:
        ended = ~np.isnan(self.seconds)
        ended[list(self.failures)] = False
        return ended

    def trailing_failures(self) -> list[int]:
        last = np.flatnonzero(self.succeeded()).max(initial=-1)
        return sorted(row for row in self.failures if row > last)

    def fail(self, row: int, failure: RunFailure, seconds: float = 0.0) -> None:
        self.failures[row], self.seconds[row] = failure, seconds

    def succeed(self, row: int, values: Mapping[str, NDArray[Any]], seconds: float = 0.0) -> None:
        self.seconds[row] = seconds
        for name, array in values.items():
            self.values[name][row] = array


@dataclass
class _Report:
    """What became of one batch. `fatal` ended it early: a crash, a limit, or a failed call."""

    arrays: SharedArrays
    messages: dict[int | None, Any] = field(default_factory=dict)
    fatal: RunFailure | None = None


class Runner:
    """One model process, replaced whenever it dies. Only one thread uses a runner at a time."""

    def __init__(self, pickled: PickledModel, settings: RunSettings, stop: threading.Event) -> None:
        self._pickled, self._settings, self._stop = pickled, settings, stop
        self._process: ModelProcess | None = None
        self.warm = False  # The process has made a run, and so has paid for imports and caches.
        self.first_runs: set[str] = set()  # The first that the process made of each batch.
        self.written: list[str] = []

    def load(self) -> None:
        """Have a process with the model loaded, unless told to stop."""
        if self._process and self._process.alive:
            return
        failure = self._start()
        if failure and failure.killed and not self._stop.wait(_GRACE_SECONDS):
            failure = self._start()
        if failure:
            self.close()
        if failure and not self._stop.is_set():
            raise ModelError(f"The model cannot be loaded on a worker: {failure}")

    def _start(self) -> RunFailure | None:
        self.close()
        self._process = process = ModelProcess(self._settings.cores)
        process.send((self._pickled, self._settings.edition))
        try:
            while not self._stop.is_set():
                if reply := process.receive():
                    return reply[0]
        except RunFailure as death:
            return death
        return RunFailure("stopped")

    def close(self) -> list[Any]:
        process, self._process, self.warm = self._process, None, False
        self.first_runs.clear()
        return [m for m in process.kill() if isinstance(m, tuple)] if process else []

    def run(
        self,
        runs: Sequence[str],
        arguments: Mapping[str, NDArray[Any]],
        schema: Schema | None,
        *,
        usual_seconds: float = 0.0,
        deadline: float = np.inf,
    ) -> Outcomes:
        """Make these runs, or as many as start before the deadline or a stop."""
        settings = self._settings
        outcomes = Outcomes.blank(len(runs), schema)
        history: dict[int, list[RunFailure]] = {}
        todo = [np.arange(len(runs))]
        while todo and not self._stop.is_set():
            rows = todo.pop()
            # A retry goes past the deadline, since the next call would count attempts from zero.
            progressed = not np.isnan(outcomes.seconds).all()
            if progressed and monotonic() > deadline and rows[0] not in history:
                break
            batch = Batch(
                runs=[runs[row] for row in rows.tolist()],
                arguments={name: column[rows] for name, column in arguments.items()},
                schema=schema,
                vectorized=settings.vectorized,
                interpolate=settings.interpolate,
                folders=Folders(settings.workdir, uuid.uuid4().hex[:8]),
                deadline=deadline,
            )
            if (report := self._attempt(batch, usual_seconds)) is None:
                break
            if report.fatal and settings.vectorized and len(rows) > 1:
                todo += np.array_split(rows, 2)[::-1]  # Halve until the run at fault is alone.
                continue
            failures = _collect(report, batch, rows, outcomes)
            if len(left := rows[np.isnan(outcomes.seconds[rows])]):
                todo.append(left)
            for row, failure in failures.items():
                history.setdefault(row, []).append(failure)
                if self._try_again(history[row]):
                    outcomes.seconds[row] = np.nan
                    todo.append(np.array([row]))
                else:
                    outcomes.failures[row] = failure
        return outcomes

    def _try_again(self, failures: Sequence[RunFailure]) -> bool:
        """Allow the retries, and one more attempt to confirm that a kill was the run's fault."""
        if failures[-1].killed:
            self._stop.wait(_GRACE_SECONDS)
        excused = any(failure.killed for failure in failures)
        return len(failures) - excused <= self._settings.retries

    def _attempt(self, batch: Batch, usual_seconds: float) -> _Report | None:
        self.load()
        if (process := self._process) is None:
            return None
        report = _Report(process.shared.arrays(batch))
        report.arrays.started[:] = report.arrays.seconds[:] = np.nan
        if len(self.first_runs) < _MOST_REMEMBERED:
            self.first_runs.update(batch.runs[:32])
        process.send(batch)
        try:
            while not self._stop.is_set():
                messages = process.receive()
                if messages and isinstance(messages[0], BatchEnd):
                    self.written += messages[0].written
                    self.warm, report.fatal = True, report.messages.pop(None, None)
                    return report
                report.messages.update(messages)
                self._check_limits(process, report.arrays, usual_seconds)
        except _LimitError as limit:
            report.messages.update(self.close())
            # The run may have ended by itself just in time; then the next one is not to blame.
            if np.isnan(report.arrays.seconds[limit.row]):
                report.fatal = RunFailure(limit.reason)
        except RunFailure as death:
            report.fatal = death
        report.messages.update(self.close())
        if report.fatal is None and (row := _running(report.arrays)) is not None:
            shutil.rmtree(batch.folders.of(batch.runs[row]), ignore_errors=True)
        return report

    def _check_limits(
        self, process: ModelProcess, arrays: SharedArrays, usual_seconds: float
    ) -> None:
        timeout, memory = self._settings.timeout, self._settings.memory
        if not (timeout or memory) or (row := _running(arrays)) is None:
            return
        # A vectorized call that overruns this guess is halved, and only a lone run can fail.
        others = len(arrays.started) - 1 if self._settings.vectorized else 0
        if timeout and monotonic() - arrays.started[row] > timeout + others * usual_seconds:
            raise _LimitError(row, f"timeout after {timeout:g} s")
        if memory and process.memory_used() > memory and _running(arrays) == row:
            raise _LimitError(row, f"out of memory: over the limit of {memory / 1e6:g} MB")


class _LimitError(Exception):
    def __init__(self, row: int, reason: str) -> None:
        self.row, self.reason = row, reason


def _running(arrays: SharedArrays) -> int | None:
    rows = np.flatnonzero(~np.isnan(arrays.started) & np.isnan(arrays.seconds))
    return int(rows[0]) if len(rows) else None


def _collect(
    report: _Report, batch: Batch, rows: NDArray[np.intp], outcomes: Outcomes
) -> dict[int, RunFailure]:
    """Copy the runs that ended out of the shared memory, and return those that failed."""
    arrays, messages = report.arrays, dict(report.messages)
    unended = np.flatnonzero(np.isnan(arrays.seconds))
    ended = int(unended[0]) if len(unended) else len(rows)
    if report.fatal and len(unended):
        messages[ended] = report.fatal
        arrays.seconds[ended] = np.nan_to_num(monotonic() - arrays.started[ended])
        ended += 1
    outcomes.seconds[rows[:ended]] = arrays.seconds[:ended]
    for name, values in arrays.values.items():
        outcomes.values[name][rows[:ended]] = values[:ended]
    failures = {}
    for position, message in messages.items():
        if position is None or position >= ended:
            continue
        if isinstance(message, RunFailure):
            folder = batch.folders.of(batch.runs[position])
            failures[int(rows[position])] = with_folder(message, folder)
        elif isinstance(message, Remainder):
            outcomes.succeed(int(rows[position]), message.ragged, arrays.seconds[position])
            outcomes.doubts |= message.doubts
        else:
            outcomes.fields = message
    return failures
