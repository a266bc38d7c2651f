"""Runs that are lost with their workers, and whether a run or the cluster is the cause."""

import math
import statistics
from collections import deque
from collections.abc import Hashable

from dask.utils import format_time

from sobol_dask.errors import ClusterError, worded

_FEWEST_DEATHS = 4
_CHANCE = 1e-6  # That an innocent run loses as many workers as it takes to be blamed.
_LONGER = "Give the workers more time: walltime under [cluster], or dask's lifetime."


class Losses:
    def __init__(self, *, gives_up: bool) -> None:
        self.count = 0
        self.cause = ""  # What the losses have in common, for as long as no run has ended since.
        self._gives_up = gives_up
        self._first_attempts: deque[bool] = deque(maxlen=100)  # Whether each was lost.
        self._ages: list[float] = []  # Of the workers that have died since a run last ended.
        self._samples: set[Hashable] = set()  # Whose runs they were making.

    def task_ended(self, *, first_attempt: bool) -> None:
        self._first_attempts += [False] * first_attempt
        self._ages, self._samples, self.cause = [], set(), ""

    def task_lost(self, sample: Hashable, *, first_attempt: bool) -> None:
        self.count += 1
        self._first_attempts += [True] * first_attempt
        self._samples.add(sample)

    def task_interrupted(self) -> None:
        self.count += 1

    def task_expired(self) -> None:
        self.count += 1
        self.cause = self.cause or "as their workers' wall time ran out"

    def worker_died(self, age: float, *, workers: int) -> None:
        """Give up when one generation of workers after another ends with nothing to show."""
        self._ages.append(age)
        lived = format_time(statistics.median(self._ages[-100:]))
        self.cause = f"as workers end after about {lived}, sooner than their runs"
        # The runs of one or two samples may be what kills them, which takes longer to show.
        allowed = 2 * workers + (6 if len(self._samples) not in (1, 2) else 30)
        if self._gives_up and len(self._ages) >= allowed:
            raise ClusterError(
                f"{len(self._ages)} workers in a row ended, after about {lived} each, before any "
                f"run did. If that is their wall time or lifetime, a run needs longer. {_LONGER} "
                "If not, look in their logs for a lack of memory. To fail the runs that keep "
                f"losing their workers, use {worded('stop_early=False', 'stop_early = false')}."
            )

    def deaths_that_convict(self) -> int:
        """Where many workers die anyway, it takes more deaths to tell that a run kills them."""
        # With the task at hand left out, and ten calm attempts put in for when there are few.
        rate = (sum(self._first_attempts) - 1) / (len(self._first_attempts) + 10)
        return max(_FEWEST_DEATHS, math.ceil(math.log(_CHANCE, rate)) if rate > 0 else 0)


def too_long(runs: str, seconds: float, life: float) -> ClusterError:
    return ClusterError(
        f"{runs} cannot fit in a job: a worker has {format_time(life)} for its runs, and one takes "
        f"{format_time(seconds)} or more. {_LONGER} Every finished run is stored. To fail the runs "
        "that take too long, set a timeout."
    )
