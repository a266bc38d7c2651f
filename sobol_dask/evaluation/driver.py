"""Run whatever a study still lacks: claim the store, check the model, find workers."""

import contextlib
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from distributed import Client, default_client
from numpy.typing import NDArray

from sobol_dask.clusters import local_client
from sobol_dask.design import DONE, FAILED, PENDING
from sobol_dask.design.definition import whole_number
from sobol_dask.errors import ClusterError, DefinitionError
from sobol_dask.evaluation.dispatcher import Dispatcher, slots_of
from sobol_dask.evaluation.findings import Findings
from sobol_dask.evaluation.identity import record_model, require_same_model
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.evaluation.plugin import ModelPlugin
from sobol_dask.evaluation.progress import showing
from sobol_dask.evaluation.stopping import stopping_cleanly
from sobol_dask.evaluation.task_queue import TaskQueue
from sobol_dask.models import editions
from sobol_dask.models.isolated import isolated
from sobol_dask.models.pickling import PickledModel
from sobol_dask.models.protocol import Model, check_model, name_of
from sobol_dask.models.runner import RunSettings
from sobol_dask.models.schema import given_coordinates
from sobol_dask.store import Claim, Location, Snapshot, pilots, runs, structure

_VISIBLE_SECONDS = 70.0  # NFS remembers for up to a minute that a file was not there.


def evaluate(
    location: Location, model: Model, options: RunOptions, *, pilot_only: bool = False
) -> NDArray[np.int8]:
    """Make the pending runs, and return the status of all."""
    model, options, settings = _checked(Snapshot.open(location), model, options)
    given, pickled = given_coordinates(options.coords), PickledModel.of(model)
    with stopping_cleanly(location.url), Claim(location) as claim:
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
        finished = (pilot_only and snapshot.layout) or not (status == PENDING).any()
        if finished and not pilots.waiting(location):
            return status
        findings = Findings(snapshot)
        queue = TaskQueue(snapshot, status, options, given, findings, pilot_only=pilot_only)
        settings = replace(settings, edition=editions.edition_of(snapshot.history, has_runs=True))
        plugin = ModelPlugin(location, claim.token, pickled, settings)
        with ExitStack() as stack:
            stack.callback(_remove_if_empty, Path(settings.workdir))
            client = stack.enter_context(workers_for(options, model))
            tick = stack.enter_context(showing(queue.progress, options.progress and not pilot_only))
            queue.run(stack.enter_context(Dispatcher(client, plugin, name_of(model))), tick)
        status = _confirmed(queue.snapshot, status)
        findings.warn_of_the_rest()
        return status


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
    return len(slots_of(client.nthreads(), cores))


def _confirmed(snapshot: Snapshot, reported: NDArray[np.int8]) -> NDArray[np.int8]:
    """Believe the store, not the workers."""
    deadline = time.monotonic() + _VISIBLE_SECONDS
    while True:
        status = runs.status_with_pilots(snapshot)
        if not (unseen := (status == PENDING) & (reported != PENDING)).any():
            return status
        if time.monotonic() > deadline:
            raise ClusterError(
                f"The workers stored {unseen.sum():,} runs that the driver does not see in "
                f"{snapshot.location.url}. Check that all nodes share that folder."
            )
        time.sleep(2)


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
