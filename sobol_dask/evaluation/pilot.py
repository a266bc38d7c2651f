"""The first runs, which tell the output's form and a run's time.

Every free worker makes pilot runs until the answer is in, so a cluster does not idle. The first
successes in a fixed order vote on the form, which therefore does not depend on timing.
"""

import itertools
import statistics
from collections.abc import Iterator, Mapping

from sobol_dask.design import DONE
from sobol_dask.errors import ModelError
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.outputs import Field
from sobol_dask.models.schema import Coordinate, Schema
from sobol_dask.store import Location, Snapshot, pilots, structure
from sobol_dask.store.patience import NotVisibleError
from sobol_dask.store.runs import PilotNote

VOTES = 5
_CHEAP_SECONDS = 0.05  # Below this, making runs one to a task is mostly overhead.
_SLOW_SECONDS = 30.0  # Above this, a chunk is one run, whatever share of the time is warming up.
_VECTOR_GAIN = 32  # A vectorized call is taken to make this many runs in the time of one.


def pilot_order(arms: int, n: int, paired: int) -> Iterator[pilots.Run]:
    """A and B come first: their runs are independent, so their failures say the most."""
    yield from ((arm, sample) for sample in range(n) for arm in range(1 + (sample < paired)))
    yield from ((arm, sample) for sample in range(paired) for arm in range(2, arms))


class Pilot:
    def __init__(
        self, snapshot: Snapshot, options: RunOptions, given: Mapping[str, Coordinate]
    ) -> None:
        self._location, self._options, self._given = snapshot.location, options, given
        self._order = pilot_order(*snapshot.shape, snapshot.n_paired)
        self.exhausted = False
        self._notes: dict[pilots.Run, PilotNote | None] = {}  # In order; None while in flight.
        self._flying = 0
        self._successes: list[PilotNote] = []
        self._cheap = False

    def next_run(self) -> pilots.Run | None:
        """Give the next run to make. One that already waits in the store costs its task nothing."""
        if self.is_cheap() and self._flying and len(self._successes) + self._flying >= VOTES:
            return None
        if (run := next(self._order, None)) is None:
            self.exhausted = True
        else:
            self._notes[run] = None
            self._flying += 1
        return run

    def record(self, run: pilots.Run, note: PilotNote | None) -> None:
        """Take a run's result; or None, to leave the run to its block."""
        self._flying -= self._notes.get(run, ()) is None
        if note is None:
            self._notes.pop(run, None)
            return
        self._notes[run] = note
        if note.status == DONE:
            self._successes.append(note)
            self._cheap |= note.seconds < _CHEAP_SECONDS

    def put_back(self, run: pilots.Run) -> None:
        """Have a run made again, as its failure was not its own."""
        self.record(run, None)
        self._order, self.exhausted = itertools.chain([run], self._order), False

    def is_cheap(self) -> bool:
        return self._cheap

    def voters(self) -> list[pilots.Run] | None:
        """Return the runs that decide, or None while it is too early to tell."""
        voters = []
        for run, note in self._notes.items():
            if note is None:
                return None
            if note.status == DONE:
                voters.append(run)
            if len(voters) == VOTES:
                timed = any(n.warm or n.seconds > _SLOW_SECONDS for n in self._successes)
                return voters if timed or self.exhausted else None
        return voters if self.exhausted else None

    def lay_out(self, slots: int) -> Snapshot:
        """Give the store arrays for the form that the voters agree on."""
        location, options, voters = self._location, self._options, self.voters() or []
        if not pilots.waiting(location).keys() >= set(voters):
            raise NotVisibleError(f"The driver does not see the workers' runs in {location.url}.")
        if not (fields := [found for run in voters if (found := _fields(location, run))]):
            raise ModelError("The pilot's runs cannot be read back from the store. Run again.")
        schema = _agreed(fields, self._given, options)
        timed = [note for note in self._successes if note.warm] or self._successes
        seconds = statistics.median(note.seconds for note in timed)
        snapshot = Snapshot.open(location)  # With any finding since the start.
        rows = rows_for(seconds, runs=snapshot.total, slots=slots, vectorized=options.vectorized)
        return structure.lay_out(snapshot, schema, seconds=seconds, most_rows=rows)


def rows_for(seconds: float, *, runs: int, slots: int, vectorized: bool) -> float:
    """Size a task: long enough to hide its overhead, short enough that workers end together."""
    seconds = max(seconds, 1e-7) / (_VECTOR_GAIN if vectorized else 1)
    return min(max(seconds * runs / (32 * max(slots, 1)), 0.5), 4.0) / seconds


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
