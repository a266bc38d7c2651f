"""Every table and key of a study file. A table's title says where its keys go.

The string under a field is its entry in the manual, in Markdown.
"""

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
    """`"file.py:name"` or `"package.module:name"`. The file may import those beside it."""
    vectorized: bool = False
    """The function takes arrays, and returns the runs along the first axis."""
    command: Annotated[list[str], Field(min_length=1), BeforeValidator(_no_shell)] | None = None
    """A program and its arguments, as a list. No shell is used."""
    templates: Annotated[Any, BeforeValidator(_paths)] = None
    """Text files in which each `{{input}}` is filled in: a list, or a table of name = path."""
    files: Annotated[Any, BeforeValidator(_paths)] = None
    """Files and folders to copy into the run's folder as they are."""
    stdin: Text | None = None
    """The template or file to give as standard input."""
    output: Text | None = None
    """The file that the program writes. By default, its standard output."""
    coordinate: Annotated[Any, BeforeValidator(_column)] = None
    """The column that labels the rows, by heading or by position from 0."""
    columns: Annotated[Any, BeforeValidator(_columns)] = None
    """The columns to keep: a list, or a table of output = column."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for a file that does not show it."""
    parser: Text | None = None
    """`"file.py:name"` of a function that reads the run's folder, in place of the four above."""
    env: dict[str, str] | None = None
    """Environment variables to add."""
    ranks: Count | None = None
    """The processes of an MPI program."""
    threads: Count | None = None
    """The threads of each rank."""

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
    """The points, as numbers or text, in place of `start` and `stop`."""
    start: float | None = None
    """The first point."""
    stop: float | None = None
    """The last point."""
    count: Annotated[Whole, Field(ge=2, lt=MAX_GRID)] | None = None
    """The number of points."""
    step: Annotated[float, Field(gt=0)] | None = None
    """The distance between points, in place of `count`."""
    spacing: Annotated[Literal["linear", "log"], Word] = "linear"
    """How `count` points are spread."""
    units: str | None = None
    """Such as `"s"`."""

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
    """The time after which a run is killed, and has failed. By default it may hang for ever."""
    retries: Annotated[Whole, Field(ge=0)] = 0
    """Further attempts at a run that fails."""
    cores: Count = 1
    """The cores of one run. For an MPI program, `ranks × threads` by default."""
    memory: Bytes | None = None
    """The most memory that one run may use."""
    interpolate: bool = False
    """Map each run's own grid onto `[coords]`, or else onto that of one of the first runs."""
    stop_early: bool = True
    """Stop when nearly all the first runs fail."""
    workdir: FilePath | None = None
    """Where runs get their folders. By default, the store's path with `.runs` added."""
    isolate: bool = False
    """Give each run of a function a fresh folder."""
    files: Annotated[Any, BeforeValidator(_paths)] = None
    """Files and folders to copy into that folder."""
    repeats: Annotated[Whole, Field(ge=0)] = 2
    """Runs to make twice, to see that equal inputs give equal outputs."""
    ragged: Annotated[Any, BeforeValidator(_ragged)] = False
    """Keep each curve on its own points, to its own end. A name says along which dimension."""
    keep_missing: bool = False
    """Keep runs that are NaN in cells where others are not."""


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
    """How to estimate the indices; `"auto"` by default."""
    confidence: Annotated[float, Field(gt=0, lt=1)] | None = None
    """The level of the intervals; 0.95 by default."""
    interval: Annotated[Literal[*INTERVALS], Word] | None = None  # type: ignore[valid-type]
    """How to make the intervals; `"asymptotic"` by default."""
    weights: Text | None = None
    """`"uniform"`, `"trapezoid"`, `"cell_size"`, `"unit_variance"`, or a NetCDF file of them."""
    shapley: bool = False
    """Add Shapley effects."""
    cumulative: Text | None = None
    """A dimension, such as `"time"`. `--out` and the report get the indices up to each point."""
    joint: Annotated[Any, BeforeValidator(_scales)] = None
    """`true` adds one index over all outputs. Or give their scales: `{ T = 100, p = 1e5 }`."""
    on_failed: Annotated[Literal[*ON_FAILED], Word] | None = None  # type: ignore[valid-type]
    """Refuse failed runs, as by default, or leave out each sample that has one."""
    align: Annotated[Any, BeforeValidator(_alignment)] = None
    """For ragged curves: `"hold"`, `"rescale"`, `"common"` or `{ how = "fill", value = 0 }`."""
    missing: Annotated[Any, BeforeValidator(_missing)] = None
    """For cells that some runs lack: `"drop"`, or a number to fill them with."""


class PrecisionTable(Section, title="under [precision]"):
    """The target and the budget of `Study.run_until`."""

    half_width: Annotated[float, Field(gt=0, lt=1)]
    """Stop once every generalized interval is at most this far to either side."""
    max_runs: Count | None = None
    """In place of `budget`: start at `n`, and double it within this many runs in all."""


class ProjectionTable(Section, title="under [projection]"):
    """Store coefficients in a basis instead of the output itself."""

    basis: Annotated[Literal["fourier", "cosine", "legendre"], Word]
    """The functions whose coefficients are stored in place of the output."""
    dim: Text
    """The dimension to project, whose grid is under `[coords]`."""
    m: Count
    """The number of coefficients."""


class StorageTable(Section, title="under [storage]"):
    """Where an object store is. Credentials come from the environment, never from the file."""

    endpoint_url: Text | None = None
    """The address of an object store that is not at AWS."""
    profile: Text | None = None
    """A profile in `~/.aws`."""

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
    """Where to run."""
    dashboard: Any = True
    """`true` serves it on 127.0.0.1, at port 8787 if that is free. Or `false`, or `"HOST:PORT"`."""
    workers: Count | None = None
    """Local: runs at a time. By default, as many as `cores` and `memory` allow."""

    scheduler: Text | None = None
    """Scheduler: its address."""
    scheduler_file: FilePath | None = None
    """Scheduler: instead, the file that `dask scheduler --scheduler-file` writes."""
    tls_ca_file: FilePath | None = None
    """Scheduler: its authority's certificate, as PEM. By default dask's configuration decides."""
    tls_cert: FilePath | None = None
    """Scheduler: your certificate."""
    tls_key: FilePath | None = None
    """Scheduler: your key, unless it is in `tls_cert`."""
    connect_timeout: Seconds = 60
    """Scheduler: how long to wait for it, or for its file."""

    jobs: Count = 1
    """Queue: the most jobs to keep waiting or running."""
    runs_per_job: Count = 1
    """Queue: runs side by side in a job. Raise it to fill whole nodes."""
    walltime: Seconds = 4 * 3600
    """Queue: the length of a job, in seconds or as in `"8h"`."""
    queue: Text | None = None
    """Queue: the partition or queue. By default, the site's."""
    account: Text | None = None
    """Queue: the account or project."""
    directives: list[Text] = Field(default_factory=list)
    """Queue: more header lines, such as `["--constraint=avx512"]`."""
    setup: list[Text] = Field(default_factory=list)
    """Queue: shell lines to run before the worker starts."""
    interface: Text | None = None
    """Queue: the network on which compute nodes reach the driver. This or `host` is required."""
    host: Text | None = None
    """Queue: the driver's address on that network, where nodes name the interface differently."""
    logs: FilePath | None = None
    """Queue: a shared folder for each job's output. By default `job-logs`."""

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
    """The most runs to make, spent where they narrow the intervals most."""
    n: Annotated[Whole, Field(ge=2)] | None = None
    """Base samples, each run in every arm. With `budget`, the plain runs to start from."""
    paired: Annotated[Whole, Field(ge=0)] | None = None
    """Only this many first samples get the arms other than A. By default all; 0 with `budget`."""
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] | None = None
    """The sampler's seed. By default one is drawn, and stored."""
    sampler: Annotated[Literal[*SAMPLERS], Word] = "sobol"  # type: ignore[valid-type]
    """How the inputs are drawn."""
    store: Text | None = None
    """A folder or an `s3://` URL. By default, this file's name with `.zarr`."""
    inputs: Any
    """The table `[inputs]`, or the path of a parameter file."""
    correlation: Any = None
    """Pairs, as in `correlation.a.b = 0.6`, or the path of a labelled matrix in CSV."""
    groups: dict[str, list[str]] | None = None
    """Inputs that share one index in place of their own, as in `groups.site = ["soil", "rain"]`."""
    subsets: list[list[str]] | None = None
    """Sets that get an index beside their members', such as `[["m", "k"]]`."""
    second_order: bool = False
    """Add the interaction of every pair."""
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
                f"{'is missing' if self.budget is None else 'limits the runs twice'}. Give either "
                "this, or a budget at the top of the file.",
                "precision",
                "max_runs",
            )
        return self

    @property
    def goal(self) -> dict[str, Any]:
        """The keywords of `Study.run_until`, if the study is to grow."""
        goal = self.precision.given() if self.precision else {}
        return goal | ({"max_runs": self.budget} if self.budget else {})
