"""Show runs done, runs failed and time left: in a terminal, a notebook or a log file."""

import datetime
import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

_LOG_SECONDS = 30.0

Draw = Callable[[float, str], None]


@dataclass
class Progress:
    total: int
    done: int
    failed: int
    workers: int | None = None
    lost: int = 0  # With their workers, and so to be made again.
    cause: str = ""
    _start: tuple[float, int] | None = field(default=None, repr=False)

    @property
    def pending(self) -> int:
        return self.total - self.done - self.failed

    def add(self, done: int, failed: int) -> None:
        self.done += done
        self.failed += failed

    def text(self) -> str:
        counts = f"{self.done:,}/{self.total:,} runs done, {self.failed:,} failed"
        if self.lost:
            counts += f", {self.lost:,} lost {self.cause}".rstrip()
        ended = self.done + self.failed
        if ended == self.total or self.workers is None:
            return counts
        if not self.workers:
            return f"{counts}, waiting for workers"
        self._start = self._start or (time.monotonic(), ended)
        since, before = self._start
        if ended == before:
            return f"{counts}, time left unknown"
        left = (time.monotonic() - since) * (self.total - ended) / (ended - before)
        return f"{counts}, {datetime.timedelta(seconds=round(left))} left"


@contextmanager
def showing(progress: Progress, enabled: bool) -> Iterator[Callable[[], None]]:
    """Yield a function to call as often as one likes; it redraws when that is due."""
    if not enabled:
        yield lambda: None
        return
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    display, interval = (_log, _LOG_SECONDS)
    if hasattr(shell, "kernel"):
        display, interval = _notebook, 0.5
    elif sys.stderr.isatty():
        display, interval = _terminal, 0.1
    with display() as draw:
        due = 0.0

        def redraw(force: bool = False) -> None:
            nonlocal due
            text = progress.text()
            if force or time.monotonic() > due:
                draw((progress.done + progress.failed) / progress.total, text)
                due = time.monotonic() + interval

        try:
            redraw()
            yield redraw
        finally:
            progress.workers = None
            redraw(force=True)


@contextmanager
def _log() -> Iterator[Draw]:
    yield lambda share, text: print(text, file=sys.stderr, flush=True)


@contextmanager
def _terminal() -> Iterator[Draw]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(bar_width=24),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("", total=1)
        yield lambda share, text: bar.update(task, completed=share, description=text)


@contextmanager
def _notebook() -> Iterator[Draw]:
    """Update one plain HTML output, which needs no widget extension."""
    from IPython.display import display

    handle = display({"text/plain": ""}, raw=True, display_id=True)

    def draw(share: float, text: str) -> None:
        bar = f'<progress value="{share:.4f}" style="width:16em"></progress> {html.escape(text)}'
        handle.update({"text/plain": text, "text/html": bar}, raw=True)

    yield draw
