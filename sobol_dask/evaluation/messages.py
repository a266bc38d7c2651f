"""What the driver and a worker tell each other about a task, and when a worker declines one."""

import enum
import math
from dataclasses import dataclass, field
from typing import Any

from sobol_dask.models.runner import Outcomes
from sobol_dask.store.pilots import Run

_LONGEST_MARGIN = 60.0


@dataclass(frozen=True)
class Lifetime:
    """How long a worker has, on the clock of whoever holds this."""

    length: float = math.inf  # From its start to `end`.
    end: float = math.inf  # Runs stop here, which leaves time to store them before the job ends.
    new_until: float = math.inf  # Until then, no later worker would have more time for a run.

    @classmethod
    def of(cls, *, now: float, age: float, left: float, just_started: bool) -> "Lifetime":
        margin = min(0.1 * (age + left), _LONGEST_MARGIN)
        length = age + left - margin
        new = just_started or age < 0.1 * length
        return cls(length, now + left - margin, now + 0.1 * length if new else -math.inf)

    def fits(self, seconds: float, now: float) -> bool:
        return now < self.end and (now + seconds < self.end or now < self.new_until)

    def shifted(self, seconds: float) -> "Lifetime":
        return Lifetime(self.length, self.end + seconds, self.new_until + seconds)


class Declined(enum.Enum):
    LOADING = "it has not loaded the model yet"
    ENDING = "its job ends too soon"
    FAILING = "its last runs all failed"


@dataclass(frozen=True)
class Terms:
    """The conditions on which a worker starts a task."""

    serial: int
    seconds: float = 0.0  # What one run may need.
    tolerance: float = math.inf  # Of failures in a row. With no limit, failures are stored at once.
    alone: bool = False  # No other run may share the worker.
    trial: bool = False  # It is to be made whatever the worker's record.


def decline(terms: Terms, lifetime: Lifetime, streak: int, now: float) -> Declined | None:
    if not lifetime.fits(terms.seconds, now):
        return Declined.ENDING
    return Declined.FAILING if streak >= terms.tolerance and not terms.trial else None


@dataclass(frozen=True)
class Cut:
    """A run that was stopped because its worker is about to end."""

    run: Run
    seconds: float
    expired: bool  # The end was foreseen, and was not a signal.
    had_whole_job: bool


@dataclass
class Reply:
    result: Any = None  # The task's own; None if it did not get that far.
    declined: Declined | None = None
    error: BaseException | None = None  # Not the model's: the worker itself cannot go on.
    streak: int = 0  # The worker's failures since its last success.
    successes: list[float] = field(default_factory=list)  # The seconds of a few of them.
    stored_seconds: float = 0.0
    # These are not stored: failures that may be the node's, and what the worker could not write.
    doubted: dict[Run, Outcomes] = field(default_factory=dict)
    unstored: dict[Run, Outcomes] = field(default_factory=dict)
    cut: Cut | None = None
    written: list[str] = field(default_factory=list)  # Files that the model has overwritten.


@dataclass(frozen=True)
class Ready:
    """A worker has the model and sees the store. Its lifetime counts from now."""

    worker: str
    host: str
    lifetime: Lifetime
    startup: float = 0.0  # Seconds that its job ran before the worker connected.


@dataclass(frozen=True)
class Broken:
    worker: str
    host: str
    error: BaseException


@dataclass(frozen=True)
class Started:
    worker: str
    serial: int


@dataclass(frozen=True)
class Ended:
    """A task has come back. With no reply, dask gave up on it as its workers kept dying."""

    worker: str
    serial: int
    reply: Reply | None


Event = Ready | Broken | Started | Ended
