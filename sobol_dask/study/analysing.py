"""Hand a store's outputs, with what only the study knows, to the analysis and the figures."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from sobol_dask.bases.projected import SKETCH_SUFFIX
from sobol_dask.design.sampled import Sampled
from sobol_dask.engine.options import Options
from sobol_dask.errors import AnalysisError
from sobol_dask.methods import api
from sobol_dask.report import failures
from sobol_dask.result import Result
from sobol_dask.store import Snapshot, datasets, runs
from sobol_dask.store.snapshot import CODES, UNIT
from sobol_dask.study import tables

Outputs = xr.Dataset | xr.DataArray | str | Sequence[str] | None


def analyze(snapshot: Snapshot, outputs: Outputs, options: dict[str, Any]) -> Result:
    outputs = _chosen(snapshot, outputs)
    return api.analyze_with(outputs, _inputs(snapshot), Options.of(options))


def convergence(snapshot: Snapshot, outputs: Outputs, options: dict[str, Any]) -> xr.Dataset:
    outputs = _chosen(snapshot, outputs)
    return api.convergence(outputs, _inputs(snapshot), **options)


def plot_failures(snapshot: Snapshot, ax: Any) -> Any:
    status = xr.DataArray(
        runs.status_with_pilots(snapshot)[: len(snapshot.arms)], dims=("arm", "sample")
    )
    return failures.plot_failures(datasets.samples(snapshot), status, ax=ax)


def report(snapshot: Snapshot, path: str | os.PathLike[str], options: dict[str, Any]) -> None:
    from sobol_dask.report.page import MOST_DRAWN, check_target, write_report

    check_target(path)
    outputs = datasets.outputs(snapshot)
    result = analyze(snapshot, outputs, options)
    steps = None
    if len(outputs) <= MOST_DRAWN:  # Each step is a new fit of every output.
        steps = api.last_steps(result, outputs, _inputs(snapshot), Options.of(options))
    write_report(
        result,
        path,
        title=Path(snapshot.location.url).name.removesuffix(".zarr"),
        provenance=tables.provenance(snapshot),
        inputs=tables.inputs(snapshot.design),
        failures=tables.failures(snapshot),
        samples=datasets.samples(snapshot),
        status=outputs["status"],
        convergence=steps,
        outputs=outputs,
    )


def _inputs(snapshot: Snapshot) -> Sampled:
    codes = snapshot.base(CODES) if snapshot.design.joints else None
    return Sampled(snapshot.design, snapshot.n, snapshot.base(UNIT), codes=codes)


def _chosen(snapshot: Snapshot, outputs: Outputs) -> Any:
    """Give the study's outputs, or those that are named, or else the user's own expression."""
    if outputs is None:
        return datasets.outputs(snapshot)
    names = [outputs] if isinstance(outputs, str) else outputs
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        return outputs
    stored = datasets.outputs(snapshot)
    if unknown := [name for name in names if name not in stored.data_vars]:
        raise AnalysisError(f"There is no output {unknown[0]!r}. The study has {list(stored)}.")
    # A projected output is judged by its residual.
    return stored[[*names, *(x for name in names if (x := name + SKETCH_SUFFIX) in stored)]]
