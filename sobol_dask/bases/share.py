"""The share of an output's variance that its coefficients keep."""

import math
from typing import Any

import numpy as np
import xarray as xr

from sobol_dask.bases.projected import BASIS_DIM, SKETCH_DIM, SKETCH_SUFFIX
from sobol_dask.design.arms import DONE
from sobol_dask.engine.outputs import RUN_DIMS
from sobol_dask.engine.runs import FEWEST_SAMPLES, Runs, complete_arms
from sobol_dask.engine.scheduling import Scheduler

#: An index can be off by as much as the share that is lost.
LOW_SHARE = 0.95


def separate_residuals(outputs: xr.Dataset, client: Any) -> tuple[xr.Dataset, tuple[str, ...]]:
    """Drop residual sketches, set `variance_kept` on projected outputs, and give any cautions."""
    proper, notes = outputs.drop_dims(SKETCH_DIM, errors="ignore"), []
    for name in [name for name, y in proper.items() if {"terms", "term_shares"} & y.attrs.keys()]:
        y = proper[name].copy(deep=False)
        y.attrs.pop("variance_kept", None)
        # Once reduced over its terms it is a new quantity, which stands for no other output.
        if BASIS_DIM in y.coords:
            y.attrs["variance_kept"] = share = _share_kept(y, outputs, client)
            notes.append(caution(str(name), share, y[BASIS_DIM].size))
        proper = proper.assign({name: y.variable})
    return proper, tuple(filter(None, notes))


def caution(name: str, share: float, m: int) -> str | None:
    if math.isnan(share):
        return (
            f"The share of variance that the terms of {name!r} keep is not known, since some terms "
            f"or {name + SKETCH_SUFFIX!r} were left out. Analyse the outputs whole to see it."
        )
    if share < LOW_SHARE:
        return (
            f"The {m} terms of the output {name!r} keep only {share:.1%} of its variance, so their "
            f"indices can be up to {1 - share:.2f} away from those of the output itself. Use more "
            "terms, or another basis: m=0.99 in sd.project finds how many."
        )
    return None


def _share_kept(y: xr.DataArray, outputs: xr.Dataset, client: Any) -> float:
    terms = {str(label) for label in np.atleast_1d(y[BASIS_DIM].values)}
    # A file gives a list of one item back as that item.
    labels, values = (np.atleast_1d(y.attrs.get(key, ())) for key in ("term_labels", "term_shares"))
    shares = dict(zip(labels, values, strict=True))
    if terms <= shares.keys():
        return min(math.fsum(shares[term] for term in terms), 1.0)
    sketch = f"{y.name}{SKETCH_SUFFIX}"
    if sketch in outputs and len(terms) == y.attrs.get("terms"):
        outputs = complete_arms(outputs)
        return _from_sketch(outputs[y.name], outputs[sketch], Runs.of(outputs), client)
    return math.nan


def _from_sketch(y: xr.DataArray, sketch: xr.DataArray, runs: Runs, client: Any) -> float:
    finished = np.flatnonzero((runs.status == DONE).all(axis=0))
    if len(finished) < FEWEST_SAMPLES:
        return math.nan  # The analysis refuses these, and says why.
    parts = [part.isel(sample=finished) if len(finished) < runs.n else part for part in (y, sketch)]
    variances = [part.fillna(0).var(RUN_DIMS).sum().data for part in parts]
    kept, lost = map(float, Scheduler.for_arrays(variances, client).compute(variances))
    return kept / (kept + lost) if lost else 1.0
