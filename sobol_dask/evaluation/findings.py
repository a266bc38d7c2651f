"""Doubts about the model that come up while it runs. Each is stored, and warned of at once."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from sobol_dask.errors import SobolDaskWarning
from sobol_dask.evaluation.repeats import Repeat
from sobol_dask.store import Claim, Snapshot, structure
from sobol_dask.store.patience import patiently


class Findings:
    def __init__(self, snapshot: Snapshot, claim: Claim) -> None:
        self._claim, self._location = claim, snapshot.location
        self._told = set(patiently(snapshot.findings))
        self._repeats = snapshot.history.get("repeats", 0)
        self._findings = dict(snapshot.history.get("findings", {}))
        self._written: set[tuple[str, str]] = set()

    def add_repeat(self, repeat: Repeat) -> None:
        self._store("repeats", repeat.finding, repeats=1)

    def add_written(self, host: str, paths: Iterable[str], *, side_by_side: bool) -> None:
        """Take the files that one process has overwritten. It reports each of them once."""
        shared = []
        for path in map(Path, paths):
            here = path.is_relative_to(Path.cwd())
            # Another folder, such as /tmp, may be each host's own.
            if (place := ("" if here else host, str(path))) in self._written:
                shared.append(str(path.relative_to(Path.cwd()) if here else path))
            self._written.add(place)
        if shared and side_by_side:
            self._store(
                "shared_files",
                f"Runs that were made side by side wrote to the same {', '.join(shared[:4])}, so a "
                "run that reads it back may have got another run's data. Use a new store, and "
                "isolate=True, which gives each run a folder of its own"
                f"{', with a path relative to it' * shared[0].startswith('/')}.",
            )

    def warn_of_the_rest(self) -> None:
        """Warn of what the workers have stored by themselves."""
        for finding in patiently(lambda: Snapshot.open(self._location).findings()):
            self._warn(finding)

    def _store(self, key: str, finding: str | None, repeats: int = 0) -> None:
        new = {key: finding} if finding and key not in self._findings else {}
        if not (new or repeats):
            return
        self._repeats += repeats
        self._findings |= new
        note_in_history(self._claim, {"repeats": self._repeats, "findings": self._findings})
        for text in new.values():
            self._warn(text)

    def _warn(self, finding: str) -> None:
        if finding not in self._told:
            self._told.add(finding)
            warnings.warn(finding, SobolDaskWarning, stacklevel=2)


def note_in_history(claim: Claim, entries: Mapping[str, object]) -> None:
    def commit() -> None:
        snapshot = Snapshot.open(claim.location)
        structure.commit(replace(snapshot, history={**snapshot.history, **entries}))

    claim.write(commit)
