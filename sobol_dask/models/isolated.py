"""A Python model that makes each run in a fresh folder, as a program does."""

import contextlib
import os
from pathlib import Path
from typing import Any

from sobol_dask.errors import DefinitionError
from sobol_dask.models.attempt import RunFailure, attempt_folder
from sobol_dask.models.command import Command
from sobol_dask.models.command_files import Sources, read_files, write_files
from sobol_dask.models.protocol import Model, Wrapper, innermost


def isolated(model: Model, isolate: bool, files: Sources) -> Model:
    """Apply the two options of a run."""
    if not isinstance(isolate, bool):
        raise DefinitionError(
            f"isolate must be True or False, not {isolate!r}. List what a run needs in files=."
        )
    program = isinstance(innermost(model), Command)
    if files and program:
        raise DefinitionError("A Command has a folder for each run already. Give it the files.")
    if files and not isolate:
        raise DefinitionError("files are copied to each run's own folder, so add isolate=True.")
    return Isolated(model, files or ()) if isolate and not program else model


class Isolated(Wrapper):
    def __init__(self, model: Model, files: Sources) -> None:
        super().__init__(model)
        self._home = Path.cwd()
        self._files = read_files(files, self._home)

    def fingerprint(self) -> dict[str, object]:
        return {f"the file {name}": item.digest() for name, item in self._files.items() if item}

    def __call__(self, /, **inputs: Any) -> Any:
        with attempt_folder() as folder, contextlib.chdir(folder), contextlib.ExitStack() as stack:
            write_files(self._files, folder)
            # Some programs trust PWD more than the system for where they are.
            stack.callback(os.environ.update, PWD=os.environ.get("PWD", str(self._home)))
            os.environ["PWD"] = str(folder)
            try:
                return self.model(**inputs)
            except FileNotFoundError as error:
                raise self._explained(error) from None

    def _explained(self, error: FileNotFoundError) -> RunFailure:
        failure, name = RunFailure.of(error), error.filename
        if not isinstance(name, str | os.PathLike) or not (self._home / name).exists():
            return failure
        hint = f"{name} is in {self._home}, but each run has a fresh folder. List it in files."
        return RunFailure(failure.reason, f"{failure.detail}\n{hint}")
