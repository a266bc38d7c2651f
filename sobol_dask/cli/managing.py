"""The commands that start, grow, mend and fill a study without calling the model."""

import csv
import shlex
from importlib.resources import files
from pathlib import Path

import click

from sobol_dask.cli import options
from sobol_dask.cli.messages import tell, writing
from sobol_dask.errors import DefinitionError

_STARTER = ("study.toml", "model.py")


@click.command()
@click.argument("folder", type=click.Path(path_type=Path, file_okay=False), default=".")
def init(folder: Path) -> None:
    """Write a commented study that runs, to start from."""
    if taken := [folder / name for name in _STARTER if (folder / name).exists()]:
        raise DefinitionError(f"{taken[0]} exists already. Name another folder: init my-study.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name in _STARTER:
            (folder / name).write_bytes(files(__package__).joinpath("starter", name).read_bytes())
    study = shlex.quote(str(folder / "study.toml"))
    tell(f"Wrote {study} and {folder / 'model.py'}. Next: sobol-dask run {study}")


@click.command()
@options.store_or_file
@click.option("--n", type=options.COUNT, help="The new number of base samples.")
@click.option("--paired", type=options.COUNT, help="The new number that get every arm.")
@click.option(
    "--subset", "subsets", metavar="A,B", multiple=True, help="Add this set. May be repeated."
)
@click.option("--second-order", is_flag=True, default=None, help="Add every pair's interaction.")
def extend(
    target: str,
    store: str | None,
    n: int | None,
    paired: int | None,
    subsets: tuple[str, ...],
    second_order: bool | None,
) -> None:
    """Add samples or arms, keeping every run.

    The new runs are pending until `run` or `import` supplies them.
    """
    if not (n or paired or subsets or second_order):
        raise click.UsageError("Say what to add: --n, --paired, --subset or --second-order.")
    from sobol_dask.cli import display
    from sobol_dask.cli.target import Target

    study = Target.find(target, store).open()
    members = list(csv.reader(subsets, skipinitialspace=True))
    study.extend(n, subsets=members, second_order=second_order, paired=paired)
    click.echo(display.status_text(study))


@click.command()
@options.store_or_file
@click.option("--requeue", is_flag=True, help="Make the damaged runs pending again.")
def verify(target: str, store: str | None, requeue: bool) -> None:
    """Check every chunk, and name the damaged ones.

    The exit status is 1 if damage is found and not requeued.
    """
    from sobol_dask.cli.target import Target

    damages = Target.find(target, store).open().verify(requeue=requeue)
    for damage in damages:
        click.echo(f"{damage.chunk}: {damage.problem}")
    runs = len({run for damage in damages for run in damage.runs})
    if not damages:
        click.echo("No damage found.")
    elif requeue:
        click.echo(f"{runs:,} runs are pending again. `sobol-dask run` will make them.")
    else:
        raise click.ClickException(
            f"{runs:,} runs are damaged. Add --requeue, and `sobol-dask run` will make them again."
        )


@click.command()
@options.store_or_file
@click.option("--out", type=options.PATH, required=True, help="The CSV file to write.")
def export(target: str, store: str | None, out: Path) -> None:
    """Write the pending runs and their ids, to make them elsewhere.

    Given a study file, this first creates or extends the study. The file needs no [model].
    """
    from sobol_dask.cli.target import Target

    options.require_suffix(out, ".csv")
    study = Target.find(target, store).open_or_create()
    with writing(out):
        study.export_pending(out)
    tell(f"Wrote {study.status().pending:,} pending runs to {out}")


@click.command("import")
@options.store_or_file
@click.argument("results", type=click.Path(path_type=Path, exists=True))
def import_(target: str, store: str | None, results: Path) -> None:
    """Take in runs that were made elsewhere, by their ids.

    A batch that is refused changes nothing.
    """
    from sobol_dask.cli import display
    from sobol_dask.cli.target import Target

    found = Target.find(target, store)
    if found.file and found.file.table.projection:
        raise DefinitionError(
            f"{target}: projection: imported runs are stored as they are. Remove this table."
        )
    study = found.open()
    if found.file:
        run = found.file.table.run
        options = {key: getattr(run, key) for key in ("interpolate", "ragged", "keep_missing")}
        study.ingest(results, coords=found.file.coords(), **options)
    else:
        study.ingest(results)
    click.echo(display.status_text(study))
