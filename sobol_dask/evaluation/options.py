"""The options of a run, checked before anything starts."""

import numbers
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes

from sobol_dask.design.checks import whole_number
from sobol_dask.errors import DefinitionError
from sobol_dask.models.command_files import Sources
from sobol_dask.models.protocol import cores_of
from sobol_dask.models.runner import RunSettings
from sobol_dask.store import Location


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The keywords of `Study.run`, where they are described."""

    vectorized: bool = False
    coords: Mapping[str, Any] | None = None
    client: Any = None
    timeout: float | None = None
    retries: int = 0
    retry_failed: bool = False
    progress: bool = True
    cores: int | None = None
    memory: int | str | None = None
    interpolate: bool = False
    allow_model_change: bool = False
    stop_early: bool = True
    workdir: str | PathLike[str] | None = None
    isolate: bool = False
    files: Sources = ()
    repeats: int = 2
    ragged: bool | str = False
    keep_missing: bool = False

    def settings(self, model: object, location: Location) -> RunSettings:
        timeout = self.timeout
        if timeout is not None and not (isinstance(timeout, numbers.Real) and timeout > 0):
            raise DefinitionError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        return RunSettings(
            workdir=self._workdir(location),
            vectorized=self.vectorized,
            interpolate=self.interpolate,
            timeout=None if timeout is None else float(timeout),
            memory=self._memory(),
            retries=whole_number("retries", self.retries, least=0),
            cores=self.cores_for(model),
        )

    def cores_for(self, model: object) -> int:
        cores = cores_of(model) if self.cores is None else self.cores
        return whole_number("cores", cores, least=1)

    def _memory(self) -> int | None:
        if self.memory is None:
            return None
        try:
            limit = parse_bytes(self.memory)
        except (ValueError, TypeError, AttributeError):
            limit = 0
        if limit < 1e6:
            raise DefinitionError(f"memory must be a size such as '4 GB', not {self.memory!r}.")
        return limit

    def _workdir(self, location: Location) -> str:
        if self.workdir is not None:
            return str(Path(self.workdir).expanduser().absolute())
        if location.path:
            return f"{location.path}.runs"
        return str(Path(tempfile.gettempdir(), f"{Path(location.url).name}.runs"))
