"""Arguments and flags that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from sobol_dask.registry import INTERVALS, METHODS, ON_FAILED, WEIGHTS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
PATH = click.Path(path_type=Path)
EXISTING_FILE = click.Path(path_type=Path, exists=True, dir_okay=False)
COUNT = click.IntRange(min=1)


def _together(*decorators: Decorator) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _as_dict(name: str, *flags: Decorator) -> Decorator:
    """Add flags that reach a command as one dict, which holds only those that were given."""
    keys = [flag.name for flag in click.command()(_together(*flags)(lambda: None)).params]

    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def gather(**arguments: Any) -> Any:
            values = {key: arguments.pop(str(key)) for key in keys}
            arguments[name] = {
                key: value for key, value in values.items() if value not in (None, ())
            }
            return command(**arguments)

        return _together(*flags)(gather)

    return apply


def require_suffix(out: Path | None, *suffixes: str) -> None:
    """Refuse a slip such as ``--out study.toml`` before it overwrites anything."""
    if out and out.suffix.lower() not in suffixes:
        raise click.BadParameter(f"{out} must end in {suffixes[0]}.", param_hint="--out")


def _words(*words: str) -> click.Choice[str]:
    return click.Choice(words, case_sensitive=False)


def _word_or_number(as_option: Callable[[float], Any]) -> Callable[..., Any]:
    def convert(context: object, flag: object, text: str | None) -> Any:
        try:
            return None if text is None else as_option(float(text))
        except ValueError:
            return str(text).lower()

    return convert


store_flag = click.option(
    "--store", metavar="PATH", help="A folder or s3:// URL, in place of the study file's store."
)
study_file = _together(click.argument("file", metavar="STUDY.toml", type=EXISTING_FILE), store_flag)
store_or_file = _together(click.argument("target", metavar="STORE|STUDY.toml"), store_flag)
any_runs = _together(click.argument("target", metavar="STORE|STUDY.toml|ENSEMBLE"), store_flag)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
result_files = click.option(
    "--out",
    "outs",
    metavar="PATH",  # Not a Path, which would spoil the // of a URL.
    multiple=True,
    help="Also write the result to this .csv, .json, .nc or .zarr. May be repeated.",
)

analysis = _as_dict(
    "analysis",
    click.option(
        "--estimator",
        type=_words(*METHODS),
        help="How to estimate the indices.  [default: auto]",
    ),
    click.option(
        "--confidence",
        type=click.FloatRange(0, 1, min_open=True, max_open=True),
        help="The level of the intervals.  [default: 0.95]",
    ),
    click.option("--interval", type=_words(*INTERVALS), help="How to make the intervals."),
    click.option(
        "--weights",
        metavar="NAME|FILE.nc",
        help=f"Of the coordinates: {', '.join(WEIGHTS)}, or a NetCDF file.",
    ),
    click.option("--joint", is_flag=True, default=None, help="Add one index over all outputs."),
    click.option("--cumulative", metavar="DIM", help="Add the indices up to each point of DIM."),
    click.option("--shapley", is_flag=True, default=None, help="Add Shapley effects."),
    click.option(
        "--on-failed",
        type=_words(*ON_FAILED),
        help="With drop, leave out each base sample that has a failed run.",
    ),
    click.option(
        "--align",
        metavar="HOW|NUMBER",
        callback=_word_or_number(lambda value: {"how": "fill", "value": value}),
        help="For ragged curves: hold, rescale, common, or a number to fill with.",
    ),
    click.option(
        "--missing",
        metavar="drop|NUMBER",
        callback=_word_or_number(float),
        help="Leave out the cells that some runs lack, or fill them.",
    ),
)
ensemble = _as_dict(
    "ensemble",
    click.option(
        "--inputs",
        metavar="NAMES",
        multiple=True,
        help="For an ensemble in a table, NetCDF or zarr: its inputs, as a,b or k_* or first:last.",
    ),
    click.option(
        "--outputs", metavar="NAMES", multiple=True, help="Its outputs.  [default: other numbers]"
    ),
    click.option("--inputs-from", type=EXISTING_FILE, help="A table with each run's inputs."),
    click.option(
        "--distributions",
        type=EXISTING_FILE,
        help="A study file or parameter file with their distributions.  [default: as sampled]",
    ),
    click.option("--group", metavar="NAME=A,B", multiple=True, help="Inputs that share one index."),
    click.option("--subset", metavar="A,B", multiple=True, help="A further set with an index."),
    click.option("--second-order", is_flag=True, default=None, help="Add the index of each pair."),
    click.option(
        "--dependent",
        type=_words("group", "copula", "raise", "ignore"),
        help="What to do with inputs that depend on each other.  [default: group]",
    ),
)
partial = click.option("--partial", is_flag=True, help="Use what has finished so far.")

_scheduler = _together(
    click.option("--scheduler", metavar="ADDRESS", help="Use this running dask scheduler."),
    click.option("--scheduler-file", type=PATH, help="Use the scheduler that wrote this file."),
    click.option(
        "--connect-timeout",
        type=click.FloatRange(0, min_open=True),
        metavar="SECONDS",
        help="How long to wait for the scheduler.  [default: 60]",
    ),
    click.option("--tls-ca-file", type=EXISTING_FILE, help="The scheduler's TLS authority."),
    click.option("--tls-cert", type=EXISTING_FILE, help="Your certificate for it."),
    click.option("--tls-key", type=EXISTING_FILE, help="Your key, unless it is in that file."),
)

scheduler = _as_dict("cluster", _scheduler)
cluster = _as_dict(
    "cluster",
    click.option(
        "--cluster",
        "kind",
        type=_words("local", "scheduler", "slurm", "pbs", "lsf", "sge"),
        help="Where to run, in place of the study file's choice.  [default: local]",
    ),
    click.option("--workers", type=COUNT, help="Local workers.  [default: as many as fit]"),
    click.option("--jobs", type=COUNT, help="Jobs to keep in a batch queue."),
    click.option("--interface", metavar="NAME", help="The network of the compute nodes, as ib0."),
    click.option("--host", metavar="ADDRESS", help="This machine's address, if no interface."),
    _scheduler,
    click.option("--dashboard/--no-dashboard", default=None, help="Serve dask's dashboard."),
)
