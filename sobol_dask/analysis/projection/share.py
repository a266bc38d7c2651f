"""The share of an output's variance that its coefficients keep."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from sobol_dask.analysis.outputs import RUN_DIMS
from sobol_dask.analysis.runs import FEWEST_SAMPLES, Runs
from sobol_dask.analysis.scheduling import Scheduler
from sobol_dask.design.arms import DONE
from sobol_dask.errors import SobolDaskWarning
from sobol_dask.models.projected import BASIS_DIM, SKETCH_DIM, SKETCH_SUFFIX

#: An index can be off by as much as the share that is lost.
LOW_SHARE = 0.95


def split_residuals(outputs: xr.Dataset, client: Any = None) -> xr.Dataset:
    """Drop residual sketches, and give each projected output its `variance_kept`, or a warning."""
    sketches = [name for name, y in outputs.items() if SKETCH_DIM in y.dims]
    proper = outputs.drop_vars(sketches)
    for name, y in list(proper.items()):
        if "projection" not in y.attrs or not {"terms", "term_shares"} & y.attrs.keys():
            continue
        y = y.copy(deep=False)
        y.attrs.pop("variance_kept", None)
        # Once reduced over its terms it is a new quantity, which stands for no other output.
        if BASIS_DIM in y.coords:
            y.attrs["variance_kept"] = _share_kept(str(name), y, outputs, client)
        proper[name] = y
    return proper


def warn_if_low(name: str, share: float, m: int, stacklevel: int = 3) -> None:
    if share < LOW_SHARE:
        warnings.warn(
            f"The {m} terms of the output {name!r} keep only {share:.1%} of its variance, so their "
            f"indices can be up to {1 - share:.2f} away from those of the output itself. Use more "
            "terms, or another basis: m=0.99 in sd.project finds how many.",
            SobolDaskWarning,
            stacklevel=stacklevel,
        )


def _share_kept(name: str, y: xr.DataArray, outputs: xr.Dataset, client: Any) -> float:
    terms = [str(label) for label in np.atleast_1d(y[BASIS_DIM].values)]
    shares = dict(zip(y.attrs.get("term_labels", ()), y.attrs.get("term_shares", ()), strict=True))
    if shares.keys() >= set(terms):
        share = min(float(sum(shares[term] for term in set(terms))), 1.0)
    elif name + SKETCH_SUFFIX in outputs and len(terms) == y.attrs.get("terms"):
        share = _from_sketch(y, outputs[name + SKETCH_SUFFIX], Runs.of(outputs), client)
    else:
        warnings.warn(
            f"The share of variance that the terms of {name!r} keep is not known, since some terms "
            f"or {name + SKETCH_SUFFIX!r} were left out. Analyse the outputs whole to see it.",
            SobolDaskWarning,
            stacklevel=2,
        )
        return float("nan")
    warn_if_low(name, share, len(terms))
    return share


def _from_sketch(y: xr.DataArray, sketch: xr.DataArray, runs: Runs, client: Any) -> float:
    finished = np.flatnonzero((runs.status == DONE).all(axis=0))
    if len(finished) < FEWEST_SAMPLES:
        return float("nan")  # The analysis refuses these, and says why.
    parts = [part.isel(sample=finished) if len(finished) < runs.n else part for part in (y, sketch)]
    variances = [part.var(RUN_DIMS).sum().data for part in parts]
    kept, lost = map(float, Scheduler.for_arrays(variances, client).compute(variances))
    return kept / (kept + lost) if lost else 1.0
