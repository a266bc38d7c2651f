"""Errors and warnings as a command line shows them: one message, in its terms, and no traceback."""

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
            notes = getattr(error, "__notes__", ())
            raise click.ClickException("\n".join([str(error), *notes])) from error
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
                tell(f"Warning: {message}")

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
