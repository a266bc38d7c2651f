"""Run whatever a study still lacks: claim the store, check the model, find workers."""

import contextlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from distributed import Client, default_client
from numpy.typing import NDArray

from sobol_dask.clusters import local_client
from sobol_dask.clusters.supervisor import allow_open_files, supervisor_of
from sobol_dask.design import DONE, FAILED, PENDING
from sobol_dask.design.checks import whole_number
from sobol_dask.errors import ClusterError, DefinitionError, StoreError
from sobol_dask.evaluation import usage
from sobol_dask.evaluation.dispatcher import Dispatcher
from sobol_dask.evaluation.findings import note_in_history
from sobol_dask.evaluation.identity import record_model, require_same_model
from sobol_dask.evaluation.ledger import Ledger
from sobol_dask.evaluation.link import Link, workers_of
from sobol_dask.evaluation.losses import Losses
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.evaluation.plugin import ModelPlugin
from sobol_dask.evaluation.pool import Pool, slots_of
from sobol_dask.evaluation.progress import showing
from sobol_dask.evaluation.stopping import stopping_cleanly
from sobol_dask.evaluation.task_queue import TaskQueue
from sobol_dask.models import editions
from sobol_dask.models.isolated import isolated
from sobol_dask.models.pickling import PickledModel
from sobol_dask.models.protocol import Model, check_model, name_of
from sobol_dask.models.runner import RunSettings
from sobol_dask.models.schema import Coordinate, given_coordinates
from sobol_dask.store import Claim, Location, Snapshot, pilots, runs, structure
from sobol_dask.store.patience import NotVisibleError, patiently


def evaluate(
    location: Location, model: Model, options: RunOptions, *, pilot_only: bool = False
) -> NDArray[np.int8]:
    """Make the pending runs, and return the status of all."""
    model, options, settings = _checked(patiently(lambda: Snapshot.open(location)), model, options)
    given, pickled = given_coordinates(options.coords), PickledModel.of(model)
    with stopping_cleanly(location.url), Claim(location) as claim:
        snapshot, status = claim.write(lambda: _prepare(location, model, pickled, options, given))
        finished = (pilot_only and snapshot.layout) or not (status == PENDING).any()
        if finished and not patiently(lambda: pilots.waiting(location)):
            return status
        ledger = Ledger(snapshot, status, claim, makes_runs=not pilot_only)
        settings = replace(settings, edition=editions.edition_of(snapshot.history, has_runs=True))
        plugin = ModelPlugin(snapshot, claim.token, pickled, settings)
        shown = options.progress and not pilot_only
        with ExitStack() as stack:
            stack.callback(_remove_if_empty, Path(settings.workdir))
            client = stack.enter_context(workers_for(options, model))
            allow_open_files()
            link = stack.enter_context(Link(client, plugin, name_of(model)))
            pool = Pool(settings.cores, supervisor_of(client))
            dispatcher = Dispatcher(
                link, pool, Losses(gives_up=options.stop_early), ledger.progress
            )
            queue = TaskQueue(ledger, dispatcher, claim, options, given, pilot_only=pilot_only)
            stack.callback(lambda: _record_usage(claim, snapshot, queue.usage(), shown))
            queue.run(stack.enter_context(showing(ledger.progress, shown)))
        status = _confirmed(ledger.snapshot, status)
        queue.findings.warn_of_the_rest()
        return status


def _prepare(
    location: Location,
    model: Model,
    pickled: PickledModel,
    options: RunOptions,
    given: Mapping[str, Coordinate],
) -> tuple[Snapshot, NDArray[np.int8]]:
    snapshot = Snapshot.open(location)
    structure.tidy(snapshot)
    structure.check_options(snapshot, given, options.ragged)
    if not snapshot.layout:
        pilots.prepare(location)
    snapshot = record_model(snapshot, model, pickled, options, given)
    snapshot = structure.keeping_missing(snapshot, options.keep_missing)
    status = runs.status_with_pilots(snapshot)
    # With no success to show, the failures may have been the machine's, and nothing is lost.
    if options.retry_failed or not (status == DONE).any():
        runs.forget_failures(snapshot)
        status[status == FAILED] = PENDING
    return snapshot, status


def _record_usage(claim: Claim, before: Snapshot, spent: usage.Usage, shown: bool) -> None:
    for line in replace(spent, set_aside={}).lines() if shown else ():
        print(line, file=sys.stderr)
    with contextlib.suppress(StoreError):
        note_in_history(claim, {usage.KEY: asdict(usage.Usage.of(before.history) + spent)})


def check_resumable(location: Location, model: Model, options: RunOptions) -> None:
    """Raise what `evaluate` would raise before its first run, and change nothing."""
    snapshot, given = Snapshot.open(location), given_coordinates(options.coords)
    model, options, _ = _checked(snapshot, model, options)
    structure.check_options(snapshot, given, options.ragged)
    require_same_model(snapshot, model, PickledModel.of(model), options, given)


def _checked(
    snapshot: Snapshot, model: Model, options: RunOptions
) -> tuple[Model, RunOptions, RunSettings]:
    check_model(model, [item.name for item in snapshot.design.inputs])
    settings = options.settings(model, snapshot.location)
    repeats = whole_number("repeats", options.repeats, least=0)
    model = isolated(model, options.isolate, options.files)
    return model, replace(options, cores=settings.cores, repeats=repeats), settings


@contextmanager
def workers_for(options: RunOptions, model: Model) -> Iterator[Client]:
    """Use the given client, or the active one, or else local workers for the time being."""
    client = options.client
    if client is None:
        with contextlib.suppress(ValueError):
            client = default_client()
    if client is None:
        with local_client(cores=options.cores_for(model)) as client:
            yield client
    elif isinstance(client, Client):
        yield client
    else:
        raise DefinitionError(
            f"client must be a distributed.Client, not a {type(client).__name__}. For a cluster "
            "or an address, pass Client(that)."
        )


def capacity(client: Client, cores: int) -> int:
    """Count the runs of so many cores that the present workers can make at once."""
    return len(slots_of(workers_of(client), cores))


def _confirmed(snapshot: Snapshot, reported: NDArray[np.int8]) -> NDArray[np.int8]:
    """Believe the store, not the workers."""

    def read() -> NDArray[np.int8]:
        status = runs.status_with_pilots(snapshot)
        if (unseen := (status == PENDING) & (reported != PENDING)).any():
            raise NotVisibleError(
                f"The workers stored {unseen.sum():,} runs that the driver does not see in "
                f"{snapshot.location.url}. Check that all nodes share that folder."
            )
        return status

    try:
        return patiently(read)
    except NotVisibleError as error:
        raise ClusterError(str(error)) from None


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
