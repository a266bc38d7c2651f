"""Doubts about the model that come up while it runs. Each is stored, and warned of at once."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from sobol_dask.errors import SobolDaskWarning
from sobol_dask.evaluation.repeats import Repeat
from sobol_dask.store import Location, Snapshot, structure


class Findings:
    def __init__(self, snapshot: Snapshot) -> None:
        self._location: Location = snapshot.location
        self._told = set(snapshot.findings())
        self._keys = set(snapshot.history.get("findings", ()))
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
        for finding in Snapshot.open(self._location).findings():
            self._warn(finding)

    def _store(self, key: str, finding: str | None, repeats: int = 0) -> None:
        new = {key: finding} if finding and key not in self._keys else {}
        if not (new or repeats):
            return
        snapshot = Snapshot.open(self._location)
        history = dict(snapshot.history)
        if repeats:
            history["repeats"] = history.get("repeats", 0) + repeats
        if new:
            history["findings"] = history.get("findings", {}) | new
        structure.commit(replace(snapshot, history=history))
        self._keys |= new.keys()
        for text in new.values():
            self._warn(text)

    def _warn(self, finding: str) -> None:
        if finding not in self._told:
            self._told.add(finding)
            warnings.warn(finding, SobolDaskWarning, stacklevel=2)
