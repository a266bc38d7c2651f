"""Run whatever a study still lacks: claim the store, check the model, find workers."""

import contextlib
import inspect
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from distributed import Client, default_client
from numpy.typing import NDArray

from sobol_dask.clusters import local_client
from sobol_dask.design import DONE, FAILED, PENDING, Design
from sobol_dask.errors import ClusterError, DefinitionError, ModelError
from sobol_dask.evaluation.campaign import Campaign
from sobol_dask.evaluation.dispatcher import Dispatcher
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.evaluation.pilot import discard_unstorable
from sobol_dask.evaluation.progress import showing
from sobol_dask.evaluation.station import Station
from sobol_dask.evaluation.stopping import stopping_cleanly
from sobol_dask.models.fingerprint import changed_parts, name_of
from sobol_dask.models.parcel import Model, Parcel
from sobol_dask.models.schema import Coordinate, given_coordinates
from sobol_dask.store import Claim, Location, Snapshot, pilots, runs, structure

_VISIBLE_SECONDS = 70.0  # NFS remembers for up to a minute that a file was not there.


def evaluate(
    location: Location, model: Model, options: RunOptions, *, pilot_only: bool = False
) -> NDArray[np.int8]:
    """Make the pending runs, and return the status of all."""
    check_model(model, Snapshot.open(location).design)
    settings, given = options.settings(model, location), given_coordinates(options.coords)
    options, parcel = replace(options, cores=settings.cores), Parcel.pack(model)
    with stopping_cleanly(location.url), Claim(location) as claim:
        snapshot = Snapshot.open(location)
        structure.tidy(snapshot)
        if snapshot.layout:
            snapshot.schema.check_given(given)
        else:
            pilots.prepare(location)
        snapshot = _admit_model(snapshot, name_of(model), parcel, options, given)
        status = runs.status_with_pilots(snapshot)
        # With no success to show, the failures may have been the machine's, and nothing is lost.
        if options.retry_failed or not (status == DONE).any():
            runs.forget_failures(snapshot)
            status[status == FAILED] = PENDING
        finished = (pilot_only and snapshot.layout) or not (status == PENDING).any()
        if finished and not pilots.waiting(location):
            return status
        campaign = Campaign(snapshot, status, options, given, pilot_only=pilot_only)
        station = Station(location, claim.token, parcel, settings)
        with ExitStack() as stack:
            stack.callback(_remove_if_empty, Path(settings.workdir))
            client = stack.enter_context(workers_for(options, model))
            tick = stack.enter_context(showing(campaign.tally, options.progress and not pilot_only))
            campaign.run(stack.enter_context(Dispatcher(client, station, name_of(model))), tick)
        return _confirmed(campaign.snapshot, status)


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


def check_model(model: Model, design: Design) -> None:
    """Catch a model that cannot take the inputs before any run is spent on finding out."""
    names = [item.name for item in design.inputs]
    if not callable(model):
        raise ModelError(f"The model must be a function or an sd.Command, not {model!r}.")
    if type(model).__module__.startswith("sobol_dask.") and hasattr(model, "check"):
        model.check(names)
    try:
        signature = inspect.signature(model, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled functions may not tell.
        return
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ModelError(
            f"The model {name_of(model)}{signature} cannot be called with the inputs {names} as "
            f"keyword arguments: {error}. A model that takes **inputs accepts any name."
        ) from None


def _admit_model(
    snapshot: Snapshot,
    name: str,
    parcel: Parcel,
    options: RunOptions,
    given: Mapping[str, Coordinate],
) -> Snapshot:
    """Record the model, unless its runs would be mixed with those of another by accident."""
    models = snapshot.history["models"]
    changed = changed_parts(models[-1]["fingerprint"], parcel.fingerprint) if models else None
    if changed == []:
        return snapshot
    if changed and snapshot.layout is None:
        discard_unstorable(snapshot.location, given, options.interpolate)
    if changed and not (runs.status_with_pilots(snapshot) == DONE).any():
        models = []
    elif changed and not options.allow_model_change:
        raise ModelError(
            f"The model has changed since the runs in {snapshot.location.url} were made, in "
            f"{', '.join(changed[:6])}. Mixing the runs of two models gives wrong indices. Use a "
            "new store; or, if the change leaves the stored outputs as they are, run with "
            "allow_model_change=True."
        )
    entry = {"name": name, "since": structure.now(), "fingerprint": parcel.fingerprint}
    history = snapshot.history | {"models": [*models, entry]}
    return structure.commit(replace(snapshot, history=history))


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
