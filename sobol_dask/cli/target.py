"""What a command works on: a store, or a study file that names one and adds its options."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from sobol_dask.cli.studyfile import StudyFile
from sobol_dask.cli.studyfile.weights import read_weights
from sobol_dask.errors import DefinitionError
from sobol_dask.study import Study


@dataclass(frozen=True)
class Target:
    store: str
    file: StudyFile | None = None

    @classmethod
    def find(cls, target: str | Path, store: str | None = None) -> Self:
        path = Path(target)
        if "://" not in str(target) and path.suffix.lower() == ".toml":
            file = StudyFile.read(path, store=store)
            return cls(file.store, file)
        if store:
            raise DefinitionError(f"--store goes with a study file, and {target} is not one.")
        return cls(str(target))

    def open(self) -> Study:
        """Open the study as it is stored, changing nothing."""
        return self.file.open_study() if self.file else Study.open(self.store)

    def open_or_create(self) -> Study:
        return self.file.create_study() if self.file else Study.open(self.store)

    def analysis_options(self, flags: dict[str, Any]) -> dict[str, Any]:
        """Lay the flags that were given over the file's [analysis] table."""
        if "weights" in flags:
            flags = flags | {"weights": read_weights(flags["weights"], Path())}
        return (self.file.analysis_options() if self.file else {}) | flags
