"""Errors and warnings as a command line shows them: one message, in its terms, and no traceback."""

import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from sobol_dask import errors
from sobol_dask.errors import SobolDaskError, SobolDaskWarning


def _flag(name: str, table: str) -> str:
    return f"the flag --{name.replace('_', '-')}, or {name} under [{table}]"


# What the library's messages call a thing, and what a user of the command line types for it.
_KEYWORDS = {
    **{
        name: _flag(name, "analysis")
        for name in ("estimator", "confidence", "interval", "weights", "joint", "on_failed")
    },
    **{
        name: f"{name} under [run]"
        for name in (
            "timeout",
            "retries",
            "cores",
            "memory",
            "interpolate",
            "stop_early",
            "workdir",
            "isolate",
            "repeats",
        )
    },
    **{
        name: f"{name} under [model]"
        for name in ("vectorized", "templates", "columns", "coordinate", "decimal", "parser")
    },
    "half_width": "half_width under [precision]",
    "max_runs": "max_runs under [precision]",
    "coords": "the table [coords]",
    "groups": "the table [groups]",
    "subsets": "the key subsets, or `sobol-dask extend --subset`",
    "second_order": "the key second_order, or `sobol-dask extend --second-order`",
    "storage_options": "the table [storage]",
    "partial": "the flag --partial",
    "retry_failed": "`sobol-dask run --retry-failed`",
    "allow_model_change": "`sobol-dask run --allow-model-change`",
    "per_coordinate": "`--out indices.zarr`",
    "requeue": "`sobol-dask verify --requeue`",
}
_METHODS = {
    **{name: f"`sobol-dask {name}`" for name in ("run", "extend", "status", "replay", "verify")},
    "open": "naming the store, in place of the study file, to a command that reads it",
    "failures": "`sobol-dask status --out failures.csv`",
    "export_pending": "`sobol-dask export`",
    "ingest": "`sobol-dask import`",
}


def glossary(message: str) -> list[str]:
    """Give the flag or key for each Python keyword that a message names.

    The message itself is left as it is, since it may quote the user's own code.

    >>> glossary("Pass partial=True.")
    ['  On the command line, partial= is the flag --partial.']
    """
    keywords = dict.fromkeys(re.findall(r"(?<![\w-])(\w+)=(?!=)", message))
    methods = dict.fromkeys(re.findall(r"\b[Ss]tudy\.(\w+)", message))
    lines = [f"{word}= is {_KEYWORDS[word]}" for word in keywords if word in _KEYWORDS]
    lines += [f"Study.{name} is {_METHODS[name]}" for name in methods if name in _METHODS]
    return [f"  On the command line, {line}." for line in lines]


def with_glossary(message: str) -> str:
    return "\n".join([message, *glossary(message)])


def tell(message: str) -> None:
    """Say something on standard error, which leaves standard output to results."""
    click.echo(message, err=True)


class PlainErrors(click.Group):
    """Commands in the order of their use, which end with a message where Python has a traceback."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            errors.on_command_line = True
            with _plain_warnings(), _clean_termination():
                return super().invoke(ctx)
        except SobolDaskError as error:
            raise click.ClickException(with_glossary(str(error))) from error
        except KeyboardInterrupt:
            ctx.exit(128 + signal.SIGINT)
        finally:
            errors.on_command_line = False


@contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        usual, told = warnings.showwarning, set()

        def show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
            if not issubclass(category, SobolDaskWarning):
                usual(message, category, *rest)
            elif str(message) not in told:
                told.add(str(message))
                tell(f"Warning: {with_glossary(str(message))}")

        warnings.showwarning = show  # type: ignore[assignment]
        warnings.simplefilter("always", SobolDaskWarning)
        yield


@contextmanager
def _clean_termination() -> Iterator[None]:
    """Unwind on SIGTERM or a closed terminal, so that queued jobs are cancelled."""
    in_main = threading.current_thread() is threading.main_thread()
    # A signal that is ignored stays so: that is how nohup works.
    numbers = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) == signal.SIG_DFL]
    for number in numbers if in_main else ():
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for number in numbers if in_main else ():
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def writing(path: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise click.ClickException(
            f"Cannot write {path}: {error.strerror or error}. Choose another path."
        ) from error
