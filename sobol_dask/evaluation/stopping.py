"""The two ways to stop before the end: on a signal, and when nearly every run fails."""

import signal
import sys
import threading
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from sobol_dask.design import run_id
from sobol_dask.errors import ModelError, worded
from sobol_dask.store import Snapshot, runs

_FAILED_SHARE = 0.95


@contextmanager
def stopping_cleanly(store: str) -> Iterator[None]:
    """Let SIGTERM unwind like Ctrl-C, and after either, say how to resume."""

    def terminate(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # A repeat must not cut the clean-up short.
        raise SystemExit(128 + number)

    main = threading.current_thread() is threading.main_thread()
    ours = main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        print(
            f"\nStopped. The finished runs are stored in {store}.\n"
            "To resume, run the same command or cell again with that store.",
            file=sys.stderr,
        )
        raise
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


class EarlyStop:
    """Judge the first runs in the order that they were sent, since failures often finish first."""

    def __init__(self, window: int, stored_failures: int) -> None:
        self._window = window
        self._decided, self._failures = not window, 0
        self._counts: dict[Hashable, tuple[int, int] | None] = {}
        self._before = stored_failures

    def restart(self, stored_failures: int) -> None:
        """Judge afresh, as some of the failures were a node's."""
        if self._failures or not self._decided:
            self._decided, self._failures, self._counts = False, 0, {}
            self._before = stored_failures

    def sent(self, task: Hashable) -> None:
        if not self._decided:
            self._counts.setdefault(task, None)

    def ended(self, task: Hashable, *, done: int, failed: int) -> None:
        if self._decided or self._counts.get(task, ()) is not None:
            return
        self._counts[task] = done, failed
        ended = failures = 0
        for counts in self._counts.values():
            if counts is None:
                break
            ended, failures = ended + sum(counts), failures + counts[1]
            if ended >= self._window:
                self._decided = True
                self._failures = min(failures, self._window) * (failures >= _FAILED_SHARE * ended)
                break

    def is_due(self, stored_failures: int) -> bool:
        """Failures count once they are stored, which is when they are known to be the model's."""
        return 0 < self._failures <= stored_failures - self._before


def stopped_early(snapshot: Snapshot) -> ModelError:
    failed = runs.failed_runs(snapshot)
    commonest = Counter(run.reason for run in failed).most_common(1)
    example = next((run for run in failed if run.reason == commonest[0][0]), None)
    shown = (
        f"Run {run_id(example.arm, example.sample)} failed on {example.host}: "
        f"{example.reason}\n{example.detail}"
        if example
        else "Every worker that tried a run died."
    )
    return ModelError(
        f"Stopped early, as nearly all of the first runs failed ({len(failed)} so far). "
        f"{shown.rstrip()}\n\nFix the cause, then run again with "
        f"{worded('retry_failed=True', '--retry-failed')}. If such failures are expected, use "
        f"{worded('stop_early=False', 'stop_early = false')}."
    )
