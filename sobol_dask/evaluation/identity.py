"""Keep the runs of two models out of one study."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

from sobol_dask.design import DONE
from sobol_dask.errors import ModelError, SobolDaskWarning, worded
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.evaluation.pilot import unstorable
from sobol_dask.models import editions
from sobol_dask.models.fingerprint import changed_parts
from sobol_dask.models.fingerprint_v1 import fingerprint_v1
from sobol_dask.models.pickling import PickledModel
from sobol_dask.models.protocol import Model, name_of
from sobol_dask.models.schema import Coordinate
from sobol_dask.store import Snapshot, pilots, runs, structure

Given = Mapping[str, Coordinate]


def require_same_model(
    snapshot: Snapshot, model: Model, pickled: PickledModel, options: RunOptions, given: Given
) -> list[str]:
    """Refuse a model whose runs would join another's by accident. Else list what has changed."""
    if not (models := snapshot.history["models"]):
        return []
    stored, url = models[-1]["fingerprint"], snapshot.location.url
    first_release = "version" not in stored
    changed = changed_parts(stored, fingerprint_v1(model) if first_release else pickled.fingerprint)
    garbled = list(pickled.repaired) if first_release else []
    if not (changed or garbled) or options.allow_model_change:
        return changed or garbled
    if not _has_runs_to_keep(snapshot, options, given):
        return changed or garbled
    if not changed:
        raise ModelError(
            f"The runs in {url} were made by sobol-dask 0.1.0, whose workers got the model's "
            f"{garbled[0]} object as another class, so they are the runs of another model. Use a "
            "new store; or, if that object has no bearing on the outputs, run with "
            f"{_allowing()}."
        )
    in_values = all(part.startswith(("the value", "the model")) for part in changed)
    hint = (
        " If you changed nothing, a likely cause is a trial call of the model, which filled caches "
        "in its objects."
    )
    raise ModelError(
        f"The model has changed since the runs in {url} were made, in {', '.join(changed[:6])}."
        f"{hint * in_values} Mixing the runs of two models gives wrong indices. Use a new store; "
        f"or, if the change leaves the stored outputs as they are, run with {_allowing()}."
    )


def record_model(
    snapshot: Snapshot, model: Model, pickled: PickledModel, options: RunOptions, given: Given
) -> Snapshot:
    changed = require_same_model(snapshot, model, pickled, options, given)
    history, fingerprint = dict(snapshot.history), pickled.fingerprint
    models = history["models"]
    has_runs = _has_runs_to_keep(snapshot, options, given)
    if editions.edition_of(history, has_runs=has_runs) == editions.LATEST:
        history[editions.KEY] = editions.LATEST
    entry = {"name": name_of(model), "since": structure.now(), "fingerprint": fingerprint}
    if models and not changed:
        if fingerprint["unreadable"] and not options.allow_model_change:
            warnings.warn(
                f"Whether {', '.join(fingerprint['unreadable'])} is as it was for the stored runs "
                "cannot be seen in full. Build it inside a function marked "
                f"@functools.cache; or, to vouch for it, run with {_allowing()}.",
                SobolDaskWarning,
                stacklevel=4,
            )
        if "version" in models[-1]["fingerprint"]:
            return snapshot
        models, entry = models[:-1], models[-1] | {"fingerprint": fingerprint}
    elif changed:
        if not has_runs:
            models = []
            history.pop("findings", None)
        if snapshot.layout is None:
            for run in unstorable(snapshot.location, given, options):
                pilots.discard(snapshot.location, run)
    return structure.commit(replace(snapshot, history=history | {"models": [*models, entry]}))


def _has_runs_to_keep(snapshot: Snapshot, options: RunOptions, given: Given) -> bool:
    """First runs whose output was refused do not count: the model is being changed to fix that."""
    done = runs.status_with_pilots(snapshot) == DONE
    if snapshot.layout is None:
        for run in unstorable(snapshot.location, given, options):
            done[run] = False
    return bool(done.any())


def _allowing() -> str:
    return worded("allow_model_change=True", "--allow-model-change")
