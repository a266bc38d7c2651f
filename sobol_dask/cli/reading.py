"""The commands that only read a study."""

import functools
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from sobol_dask.cli import options
from sobol_dask.cli.messages import tell, writing


@click.command()
@options.store_or_file
@options.as_json
@click.option("--out", type=options.PATH, help="Write each failed run and its inputs to this CSV.")
def status(target: str, store: str | None, as_json: bool, out: Path | None) -> None:
    """Count the runs, and group the failures by reason."""
    from sobol_dask.cli import display
    from sobol_dask.cli.target import Target

    options.require_suffix(out, ".csv")
    study = Target.find(target, store).open()
    click.echo(display.status_json(study) if as_json else display.status_text(study))
    if out:
        display.write_failures(study, out)
        tell(f"Wrote {out}")


@click.command()
@options.any_runs
@options.ensemble
@options.analysis
@options.partial
@options.as_json
@options.result_files
@options.scheduler
def analyze(
    target: str,
    store: str | None,
    as_json: bool,
    outs: tuple[str, ...],
    partial: bool,
    ensemble: dict[str, Any],
    analysis: dict[str, Any],
    cluster: dict[str, Any],
) -> None:
    """Rank the inputs from the stored runs, or from an ensemble made elsewhere.

    The work is done on this machine's threads, unless a scheduler is named.
    """
    from sobol_dask.cli import display, placement
    from sobol_dask.cli.ensemble import Ensemble
    from sobol_dask.cli.target import Target
    from sobol_dask.result.storage import check_target

    for out in outs:
        check_target(out)
    if made := Ensemble.find(target, store, ensemble, analysis):
        method, narrow = made.analyze, display.are_narrow(made.outputs)
    else:
        found = Target.find(target, store)
        analysis = found.analysis_options(analysis) | {"partial": partial}
        study = found.open()
        method, narrow = functools.partial(study.analyze, **analysis), display.is_narrow(study)
    workers = placement.connect(placement.choose_cluster(None, cluster)) if cluster else None
    with workers or nullcontext() as client:
        analyze = functools.partial(method, client=client)
        display.analyze_and_show(analyze, narrow=narrow, as_json=as_json, outs=outs)


@click.command()
@options.store_or_file
@options.analysis
@options.partial
@options.as_json
def convergence(
    target: str, store: str | None, as_json: bool, partial: bool, analysis: dict[str, Any]
) -> None:
    """Show each index and its interval against n."""
    from sobol_dask.cli import display
    from sobol_dask.cli.target import Target

    found = Target.find(target, store)
    table = found.open().convergence(partial=partial, **found.analysis_options(analysis))
    click.echo(display.convergence_json(table) if as_json else display.convergence_text(table))


@click.command()
@options.any_runs
@click.option("--out", type=options.PATH, required=True, help="The HTML file to write.")
@options.ensemble
@options.analysis
@options.partial
def report(
    target: str,
    store: str | None,
    out: Path,
    partial: bool,
    ensemble: dict[str, Any],
    analysis: dict[str, Any],
) -> None:
    """Write one self-contained HTML page for a colleague."""
    from sobol_dask.cli.ensemble import Ensemble
    from sobol_dask.cli.target import Target

    options.require_suffix(out, ".html", ".htm")
    if made := Ensemble.find(target, store, ensemble, analysis):
        write = made.report
    else:
        found = Target.find(target, store)
        analysis = found.analysis_options(analysis)
        write = functools.partial(found.open().report, partial=partial, **analysis)
    with writing(out):
        write(out)
    tell(f"Wrote {out}")
