"""Make one run again in this process, where a debugger can follow it."""

import warnings
from typing import Any

from sobol_dask.design import parse_run_id, run_id
from sobol_dask.design.inputs import one_by_one
from sobol_dask.errors import DefinitionError, SobolDaskWarning
from sobol_dask.models import editions
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.outputs import as_batch, as_fields, check_first_run, doubts_of
from sobol_dask.models.protocol import Model, check_model
from sobol_dask.store import Snapshot
from sobol_dask.store.snapshot import CODES


def replay(snapshot: Snapshot, model: Model, run: str, vectorized: bool, interpolate: bool) -> Any:
    arms, n = snapshot.shape
    arm, sample = parse_run_id(run) or (arms, n)
    if arm >= arms or sample >= n:
        raise DefinitionError(
            f"There is no run {run!r}. The ids go from s0a0 to {run_id(arms - 1, n - 1)}, and "
            "study.failures() lists those that failed."
        )
    check_model(model, [item.name for item in snapshot.design.inputs])
    columns = snapshot.design.values(snapshot.base(CODES, slice(sample, sample + 1)), arm)
    edition = editions.edition_of(snapshot.history, has_runs=snapshot.layout is not None)
    with editions.reading_by(edition):
        output = model(**columns if vectorized else next(one_by_one(columns)))
        try:
            doubts = _doubts(snapshot, output, vectorized, interpolate)
        except RunFailure as failure:
            doubts = {f"Run {run} fails the study's check: {failure}"}
    for doubt in sorted(doubts):
        warnings.warn(doubt, SobolDaskWarning, stacklevel=3)
    return output


def _doubts(snapshot: Snapshot, output: Any, vectorized: bool, interpolate: bool) -> set[str]:
    if vectorized:
        fields = {name: item.row(0) for name, item in as_batch(output, 1).items()}
    else:
        fields = as_fields(output)
    check_first_run(fields)
    if snapshot.layout:
        snapshot.schema.conform(fields, interpolate)
    return doubts_of(fields)
