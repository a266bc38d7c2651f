"""The commands that call the model."""

import traceback
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click

from sobol_dask.cli import options
from sobol_dask.cli.messages import tell
from sobol_dask.errors import SobolDaskError

_REPLAY_OPTIONS = ("vectorized", "interpolate", "isolate", "files")


@click.command()
@options.study_file
@click.option("--retry-failed", is_flag=True, help="Make the failed runs again.")
@click.option(
    "--allow-model-change", is_flag=True, help="Keep the stored runs although the model changed."
)
@click.option("--progress/--no-progress", default=True, help="Show the progress bar.")
@options.analysis
@options.as_json
@options.result_files
@options.cluster
def run(
    file: Path,
    store: str | None,
    as_json: bool,
    outs: tuple[str, ...],
    analysis: dict[str, Any],
    cluster: dict[str, Any],
    **run_flags: bool,
) -> None:
    """Make the missing runs, and rank the inputs.

    Give the same command again to resume after any interruption, or after raising the budget
    or n, or adding subsets, in the file.
    """
    from sobol_dask.cli import display, placement
    from sobol_dask.cli.studyfile import StudyFile
    from sobol_dask.cli.target import Target
    from sobol_dask.result.storage import check_target

    # Mistakes in the file and the flags show before there is a store or a job.
    study_file = StudyFile.read(file, store=store)
    analysis = Target(study_file.store, study_file).analysis_options(analysis)
    where = placement.choose_cluster(study_file, cluster)
    for out in outs:
        check_target(out)
    model, run_options = study_file.load_model()
    run_options |= run_flags
    goal = study_file.table.goal

    study = study_file.study_for(model, run_options)
    status = study.status()
    more = f" It may grow to {goal['max_runs']:,}." if goal else ""
    tell(f"{study.store}: {status.total:,} runs, {status.pending:,} of them still to make.{more}")
    # A study with no success to show tries its failed runs again unasked.
    retrying = status.failed and (run_options["retry_failed"] or not status.done)
    busy = goal or status.pending or retrying
    workers = placement.connect(where, study_file, model, study.plan().seconds_per_run)
    with workers if busy else nullcontext() as client:
        if goal:
            analyze = partial(
                study.run_until, model, client=client, **goal, **run_options, **analysis
            )
        else:
            if study.run(model, client=client, **run_options).failed:
                tell(f"\n{display.status_text(study)}\n")
            analyze = partial(study.analyze, client=client, **analysis)
        narrow = not goal and display.is_narrow(study)
        display.analyze_and_show(analyze, narrow=narrow, as_json=as_json, outs=outs)


@click.command()
@options.study_file
@click.option(
    "--pilot/--no-pilot",
    default=True,
    help="Measure the cost on a few runs, which are kept. Without them, nothing is stored.",
)
@options.cluster
def plan(file: Path, store: str | None, pilot: bool, cluster: dict[str, Any]) -> None:
    """Show the inputs' ranges, and what the study will cost."""
    from sobol_dask.cli import placement
    from sobol_dask.cli.studyfile import StudyFile

    study_file = StudyFile.read(file, store=store)
    budget = study_file.table.goal.get("max_runs")
    if not pilot or study_file.table.model is None:
        with TemporaryDirectory() as folder:
            draft = replace(study_file, store_override=f"{folder}/draft.zarr")
            click.echo(str(draft.create_study().plan(budget=budget)))
        return
    where = placement.choose_cluster(study_file, {"dashboard": False} | cluster)
    where = where.model_copy(update={"jobs": cluster.get("jobs", 1)})  # A pilot needs no more.
    model, run_options = study_file.load_model()
    study = study_file.study_for(model, run_options)
    with placement.connect(where, study_file, model) as client:
        click.echo(str(study.plan(model, budget=budget, client=client, **run_options)))


@click.command()
@options.study_file
@click.argument("run_id", metavar="RUN")
def replay(file: Path, store: str | None, run_id: str) -> None:
    """Make one run in the foreground, to debug it.

    RUN is an id such as s12a3, as `status` shows. The store is not changed.
    """
    from sobol_dask.cli.studyfile import StudyFile

    study_file = StudyFile.read(file, store=store)
    model, run_options = study_file.load_model()
    study = study_file.open_study()
    flags = {key: run_options[key] for key in _REPLAY_OPTIONS if key in run_options}
    try:
        output = study.replay(model, run_id, **flags)
    except SobolDaskError:
        raise
    except Exception:
        traceback.print_exc()  # Here the traceback is what the user came for.
        raise SystemExit(1) from None
    click.echo(repr(output))
