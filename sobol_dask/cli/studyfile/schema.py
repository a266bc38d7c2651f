"""Every table and key of a study file. A table's title says where its keys go."""

import re
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, field_validator, model_validator

from sobol_dask.cli.studyfile.fields import (
    Bytes,
    Count,
    FilePath,
    Invalid,
    Seconds,
    Section,
    Text,
    Whole,
    Word,
)
from sobol_dask.cli.studyfile.mistakes import as_toml
from sobol_dask.cli.studyfile.syntax import CREDENTIAL
from sobol_dask.engine.alignment import alignment_keywords
from sobol_dask.errors import DefinitionError
from sobol_dask.registry import INTERVALS, METHODS, ON_FAILED, SAMPLERS

MAX_GRID = 10**8
BATCH_KINDS = ("slurm", "pbs", "lsf", "sge")
_BATCH_KEYS = ("jobs", "runs_per_job", "walltime", "queue", "account", "directives", "setup")


def _no_shell(value: object) -> object:
    if isinstance(value, str):
        raise Invalid(
            f"must be a list of arguments, as no shell is used: {as_toml(value.split())}."
        )
    return value


def _paths(value: object) -> object:
    names = list(value.values()) if isinstance(value, dict) else value
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise Invalid(
            'must be a list of paths, or a table of "name in the run\'s folder" = "path".'
        )
    return value


def _column(value: object) -> object:
    for column in value.values() if isinstance(value, dict) else [value]:
        if type(column) not in (str, int):
            raise Invalid(f"must be a column's name or position from 0, not {as_toml(column)}.")
    return value


def _columns(value: object) -> object:
    if not isinstance(value, list | dict):
        raise Invalid("must be a list of columns, or a table of output = column.")
    for column in value.values() if isinstance(value, dict) else value:
        _column(column)
    return value


class ModelTable(Section, title="under [model]"):
    """A Python function, or a program with the keywords of `Command`."""

    function: Text | None = None
    vectorized: bool = False
    command: Annotated[list[str], Field(min_length=1), BeforeValidator(_no_shell)] | None = None
    templates: Annotated[Any, BeforeValidator(_paths)] = None
    files: Annotated[Any, BeforeValidator(_paths)] = None
    stdin: Text | None = None
    output: Text | None = None
    coordinate: Annotated[Any, BeforeValidator(_column)] = None
    columns: Annotated[Any, BeforeValidator(_columns)] = None
    decimal: Literal[".", ","] | None = None
    parser: Text | None = None
    env: dict[str, str] | None = None
    ranks: Count | None = None
    threads: Count | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.function is None) == (self.command is None):
            raise Invalid(
                'needs either function = "model.py:name" or command = ["program", "argument"].'
            )
        if self.command and self.vectorized:
            raise Invalid("is for a function, not a command. Remove it.", "vectorized")
        if self.function and (strays := sorted(self.given(but=("function", "vectorized")))):
            raise Invalid("is for a command, not a function. Remove it.", strays[0])
        return self


class Grid(Section):
    """The coordinate of one dimension of the output."""

    values: Annotated[list[Any], Field(min_length=1)] | None = None
    start: float | None = None
    stop: float | None = None
    count: Annotated[Whole, Field(ge=2, lt=MAX_GRID)] | None = None
    step: Annotated[float, Field(gt=0)] | None = None
    spacing: Annotated[Literal["linear", "log"], Word] = "linear"
    units: str | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        keys = self.model_fields_set - {"units"}
        counted = {"start", "stop", "count"}
        if keys not in ({"values"}, {"start", "stop", "step"}, counted, counted | {"spacing"}):
            raise Invalid("needs values; or start, stop and step; or start, stop and count.")
        if self.values is not None:
            self._check_values(self.values)
        else:
            assert self.start is not None and self.stop is not None
            self._check_span(self.start, self.stop)
        return self

    def _check_values(self, values: list[Any]) -> None:
        types = {type(value) for value in values}
        if not (types == {str} or (types <= {int, float} and np.isfinite(values).all())):
            raise Invalid("must be all finite numbers or all text.", "values")
        if len(set(values)) < len(values):
            raise Invalid("has a value twice. Keep one.", "values")

    def _check_span(self, start: float, stop: float) -> None:
        if stop <= start:
            raise Invalid(f"must be above start, which is {start:g}.", "stop")
        if self.spacing == "log" and start <= 0:
            raise Invalid('must be above 0 for spacing = "log".', "start")
        steps = (stop - start) / self.step if self.step else 1
        if steps >= MAX_GRID or round(steps) < 1 or abs(steps - round(steps)) > 1e-6:
            raise Invalid(
                f"goes {steps:.8g} times from start to stop, which must be a whole number below "
                f"{MAX_GRID:,}. Change it, or give count.",
                "step",
            )

    def points(self) -> NDArray[Any]:
        if self.start is None or self.stop is None:
            return np.array(self.values)
        count = self.count or round((self.stop - self.start) / (self.step or 1)) + 1
        space = np.geomspace if self.spacing == "log" else np.linspace
        points = space(self.start, self.stop, count)
        # So that a step of 0.05 gives the 0.15 that a user selects, not 0.15000000000000002.
        tidy = np.char.mod("%.14g", points).astype(float)
        return tidy if (np.diff(tidy) > 0).all() else points


def _grid(value: object) -> object:
    return {"values": value} if isinstance(value, list) else value


def _ragged(value: object) -> object:
    if not isinstance(value, bool | str):
        raise Invalid('must be true, or the name of a dimension, as "time".')
    return value


class RunTable(Section, title="under [run]"):
    """Options of `Study.run`."""

    timeout: Seconds | None = None
    retries: Annotated[Whole, Field(ge=0)] = 0
    cores: Count = 1
    memory: Bytes | None = None
    interpolate: bool = False
    stop_early: bool = True
    workdir: FilePath | None = None
    isolate: bool = False
    files: Annotated[Any, BeforeValidator(_paths)] = None
    repeats: Annotated[Whole, Field(ge=0)] = 2
    ragged: Annotated[Any, BeforeValidator(_ragged)] = False
    keep_missing: bool = False


def _scales(value: object) -> object:
    scales = list(value.values()) if isinstance(value, dict) else []
    positive = scales and all(type(s) in (int, float) and 0 < s < np.inf for s in scales)
    if not (positive or isinstance(value, bool)):
        raise Invalid("must be true, or a table of output = a positive scale in its units.")
    return value


def _alignment(value: object) -> object:
    try:
        alignment_keywords(value)
    except DefinitionError as error:
        raise Invalid(f'must be like "hold" or {{ how = "fill", value = 0 }}. {error}') from None
    return value


def _missing(value: object) -> object:
    if value != "drop" and not (type(value) in (int, float) and np.isfinite(value)):  # type: ignore[call-overload]
        raise Invalid('must be "drop", or a number to fill with.')
    return value


class AnalysisTable(Section, title="under [analysis]"):
    """Options of `Study.analyze`."""

    estimator: Annotated[Literal[*METHODS], Word] | None = None  # type: ignore[valid-type]
    confidence: Annotated[float, Field(gt=0, lt=1)] | None = None
    interval: Annotated[Literal[*INTERVALS], Word] | None = None  # type: ignore[valid-type]
    weights: Text | None = None
    shapley: bool = False
    cumulative: Text | None = None
    joint: Annotated[Any, BeforeValidator(_scales)] = None
    on_failed: Annotated[Literal[*ON_FAILED], Word] | None = None  # type: ignore[valid-type]
    align: Annotated[Any, BeforeValidator(_alignment)] = None
    missing: Annotated[Any, BeforeValidator(_missing)] = None


class PrecisionTable(Section, title="under [precision]"):
    """The target and the budget of `Study.run_until`."""

    half_width: Annotated[float, Field(gt=0, lt=1)]
    max_runs: Count | None = None


class ProjectionTable(Section, title="under [projection]"):
    """Store coefficients in a basis instead of the output itself."""

    basis: Annotated[Literal["fourier", "cosine", "legendre"], Word]
    dim: Text
    m: Count


class StorageTable(Section, title="under [storage]"):
    """Where an object store is. Credentials come from the environment, never from the file."""

    endpoint_url: Text | None = None
    profile: Text | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _no_credentials(cls, data: Any, check: Any) -> Any:
        for key, value in data.items() if isinstance(data, dict) else ():
            if CREDENTIAL.search(key) or re.search("://.*@", str(value)):
                raise Invalid(
                    "credentials do not go in a study file. Set AWS_ACCESS_KEY_ID and "
                    "AWS_SECRET_ACCESS_KEY in the environment, or name a profile.",
                    key,
                )
        return check(data)


class ClusterTable(Section, title="under [cluster]"):
    """Where to run. The keys of other kinds are kept, so that a flag can switch between them."""

    kind: Annotated[Literal["local", "scheduler", "slurm", "pbs", "lsf", "sge"], Word] = "local"
    dashboard: Any = True
    workers: Count | None = None

    scheduler: Text | None = None
    scheduler_file: FilePath | None = None
    tls_ca_file: FilePath | None = None
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None
    connect_timeout: Seconds = 60

    jobs: Count = 1
    runs_per_job: Count = 1
    walltime: Seconds = 4 * 3600
    queue: Text | None = None
    account: Text | None = None
    directives: list[Text] = Field(default_factory=list)
    setup: list[Text] = Field(default_factory=list)
    interface: Text | None = None
    host: Text | None = None
    logs: FilePath | None = None

    @field_validator("dashboard")
    @classmethod
    def _dashboard(cls, value: object) -> object:
        host, _, port = str(value).rpartition(":")
        if not isinstance(value, bool) and not (host and port.isdecimal() and int(port) < 2**16):
            raise Invalid(f'must be true, false or like "127.0.0.1:8787", not {as_toml(value)}.')
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        keys = self.model_fields_set
        # Otherwise a forgotten kind would quietly run a week's work on the login node.
        if "kind" not in keys and keys & {*_BATCH_KEYS, "scheduler", "scheduler_file"}:
            kinds = ", ".join(map(as_toml, ("local", "scheduler", *BATCH_KINDS)))
            raise Invalid(f"is missing. Say where to run: one of {kinds}.", "kind")
        for one, other in (("scheduler", "scheduler_file"), ("interface", "host")):
            if getattr(self, one) and getattr(self, other):
                raise Invalid(f"cannot go with {one}. Keep one.", other)
        return self


class StudyTable(Section, title="at the top of the file, above every [heading]"):
    """A whole study file."""

    budget: Count | None = None
    n: Annotated[Whole, Field(ge=2)] | None = None
    paired: Annotated[Whole, Field(ge=0)] | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] | None = None
    sampler: Annotated[Literal[*SAMPLERS], Word] = "sobol"  # type: ignore[valid-type]
    store: Text | None = None
    inputs: Any
    correlation: Any = None
    groups: dict[str, list[str]] | None = None
    subsets: list[list[str]] | None = None
    second_order: bool = False
    model: ModelTable | None = None
    coords: dict[str, Annotated[Grid, BeforeValidator(_grid)]] = Field(default_factory=dict)
    projection: ProjectionTable | None = None
    run: RunTable = Field(default_factory=RunTable)
    precision: PrecisionTable | None = None
    analysis: AnalysisTable = Field(default_factory=AnalysisTable)
    cluster: ClusterTable = Field(default_factory=ClusterTable)
    storage: StorageTable = Field(default_factory=StorageTable)

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        if self.n is None and self.budget is None:
            raise Invalid("is missing. Give it, or the most runs to make, as budget = 300.", "n")
        if self.precision and (self.budget is None) == (self.precision.max_runs is None):
            raise Invalid(
                "give either this, or a budget at the top of the file.", "precision.max_runs"
            )
        return self

    @property
    def goal(self) -> dict[str, Any]:
        """The keywords of `Study.run_until`, if the study is to grow."""
        goal = self.precision.given() if self.precision else {}
        return goal | ({"max_runs": self.budget} if self.budget else {})
