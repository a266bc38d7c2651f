"""The first runs, which tell the output's form and a run's time.

Every free worker makes pilot runs until the answer is in, so a cluster does not idle. The first
successes in a fixed order vote on the form, which therefore does not depend on timing.
"""

import statistics
from collections.abc import Iterator, Mapping

from sobol_dask.design import DONE
from sobol_dask.errors import ModelError
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.evaluation.tasks import PilotNote
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.outputs import Field
from sobol_dask.models.schema import Coordinate, Schema
from sobol_dask.store import Location, Snapshot, pilots

VOTES = 5
_CHEAP_SECONDS = 0.05  # Below this, making runs one to a task is mostly overhead.
_SLOW_SECONDS = 30.0  # Above this, a chunk is one run, whatever share of the time is warming up.
_VECTOR_GAIN = 32  # A vectorized call is taken to make this many runs in the time of one.


def pilot_order(arms: int, n: int, paired: int) -> Iterator[pilots.Run]:
    """A and B come first: their runs are independent, so their failures say the most."""
    yield from ((arm, sample) for sample in range(n) for arm in range(1 + (sample < paired)))
    yield from ((arm, sample) for sample in range(paired) for arm in range(2, arms))


class Pilot:
    def __init__(self, snapshot: Snapshot) -> None:
        self._location = snapshot.location
        self._order = pilot_order(*snapshot.shape, snapshot.n_paired)
        self._exhausted = False
        self._notes: dict[pilots.Run, PilotNote | None] = {}  # In order; None while in flight.

    def next_run(self) -> pilots.Run | None:
        """Give the next run to make. One that already waits in the store costs its task nothing."""
        successes = self._successes()
        flying = sum(note is None for note in self._notes.values())
        cheap = any(note.seconds < _CHEAP_SECONDS for note in successes)
        if cheap and flying and len(successes) + flying >= VOTES:
            return None
        if (run := next(self._order, None)) is None:
            self._exhausted = True
        else:
            self._notes[run] = None
        return run

    def record(self, run: pilots.Run, note: PilotNote | None) -> None:
        """Take a run's result; or None, to leave the run to its block."""
        if note is None:
            del self._notes[run]
        else:
            self._notes[run] = note

    def voters(self) -> list[pilots.Run] | None:
        """Return the runs that decide, or None while it is too early to tell."""
        voters = []
        for run, note in self._notes.items():
            if note is None:
                return None
            if note.status == DONE:
                voters.append(run)
            if len(voters) == VOTES:
                timed = any(n.warm or n.seconds > _SLOW_SECONDS for n in self._successes())
                return voters if timed or self._exhausted else None
        return voters if self._exhausted else None

    def seconds(self) -> float:
        successes = self._successes()
        return statistics.median(n.seconds for n in [n for n in successes if n.warm] or successes)

    def schema(self, given: Mapping[str, Coordinate], options: RunOptions) -> Schema:
        fields = [found for run in self.voters() or () if (found := _fields(self._location, run))]
        if not fields:
            raise ModelError("The pilot's runs cannot be read back from the store. Run again.")
        return _agreed(fields, given, options)

    def _successes(self) -> list[PilotNote]:
        return [note for note in self._notes.values() if note and note.status == DONE]


def rows_for(seconds: float, *, runs: int, slots: int, vectorized: bool) -> float:
    """Size a task: long enough to hide its overhead, short enough that workers end together."""
    seconds = max(seconds, 1e-7) / (_VECTOR_GAIN if vectorized else 1)
    return min(max(seconds * runs / (32 * slots), 0.5), 4.0) / seconds


def unstorable(
    location: Location, given: Mapping[str, Coordinate], options: RunOptions
) -> Iterator[pilots.Run]:
    """Yield the pilot runs whose output is refused."""
    for run in pilots.waiting(location):
        try:
            if fields := _fields(location, run):
                _agreed([fields], given, options)
        except ModelError:
            yield run


def _agreed(
    runs: list[Mapping[str, Field]], given: Mapping[str, Coordinate], options: RunOptions
) -> Schema:
    return Schema.agreed(
        runs, given, options.interpolate, ragged=options.ragged, keep_missing=options.keep_missing
    )


def _fields(location: Location, run: pilots.Run) -> Mapping[str, Field] | None:
    pilot = pilots.load(location, run)
    return None if pilot is None or isinstance(pilot.result, RunFailure) else pilot.result
