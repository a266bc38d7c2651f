"""The front end of every analysis: checked outputs, usable samples, weights and a scheduler."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.analysis import limits, tiles, weights
from sobol_dask.analysis.options import Options
from sobol_dask.analysis.outputs import Output, arrays_of, grid_of
from sobol_dask.analysis.runs import Flags, Runs, Selection, select
from sobol_dask.analysis.scheduling import Scheduler, task, tree
from sobol_dask.design.arms import FINDINGS
from sobol_dask.errors import AnalysisError
from sobol_dask.estimators.terms import Floats

T = TypeVar("T")

JOINT = "joint"


class NotFinite(Exception):
    """Raised by an analysis whose sums came out as NaN or infinite."""


@dataclass(frozen=True, eq=False)
class Prepared:
    """What to analyse. `outputs` and `runs` hold the kept samples only."""

    outputs: tuple[Output, ...]
    runs: Runs
    selection: Selection
    options: Options
    scheduler: Scheduler
    notes: tuple[str, ...]


def on_usable_samples(
    work: Callable[[Prepared], T],
    outputs: xr.Dataset,
    options: Options,
    notes: tuple[str, ...] = (),
) -> T:
    """Do `work` on the samples whose runs are all done and finite.

    Values are not checked beforehand, since that would take a read of its own. If `work` raises
    `NotFinite`, the runs at fault are found and count as failed.
    """
    prepared = prepare(outputs, options, notes)
    try:
        return work(prepared)
    except NotFinite:
        pass
    not_finite = np.zeros((len(prepared.runs.arms), outputs.sizes["sample"]), dtype=bool)
    not_finite[:, prepared.selection.kept] = _not_finite_runs(prepared)
    if not_finite.any():
        try:
            return work(prepare(outputs, options, notes, not_finite))
        except NotFinite:
            pass
    raise AnalysisError("The outputs are too large to be squared. Divide them by a constant.")


def prepare(
    outputs: xr.Dataset,
    options: Options,
    notes: tuple[str, ...] = (),
    not_finite: Flags | None = None,
) -> Prepared:
    """Check outputs that have been through `as_dataset`, without reading them."""
    arrays, runs = arrays_of(outputs), Runs.of(outputs)
    _check_joint(options, list(arrays))
    grids = {name: grid_of(array) for name, array in arrays.items()}
    limits.check_samples(runs.layout, runs.n, len(arrays))
    if options.per_coordinate is True:
        limits.check_coordinates(runs.layout, sum(grid.size for grid in grids.values()))
    weighted = weights.resolve(options.weights, grids)
    selection = select(
        runs, on_failed=options.on_failed, partial=options.partial, not_finite=not_finite
    )
    kept = tuple(
        Output(name, _take(array, selection.kept), weighted[name]) for name, array in arrays.items()
    )
    findings = json.loads(outputs["sample"].attrs.get(FINDINGS, "[]"))
    cautions = [warning for each in weighted.values() for warning in each.warnings]
    return Prepared(
        kept,
        runs.take(selection.kept),
        selection,
        options,
        Scheduler.for_arrays([output.array.data for output in kept], options.client),
        (*findings, *notes, *selection.warnings, *cautions),
    )


def _check_joint(options: Options, names: list[str]) -> None:
    if options.joint and JOINT in names:
        raise AnalysisError(
            f"The joint index is labelled {JOINT!r}. Rename the output of that name."
        )
    scaled = options.joint if isinstance(options.joint, Mapping) else ()
    if unknown := [name for name in scaled if name not in names]:
        raise AnalysisError(
            f"There is a joint scale for {unknown[0]!r}, but the outputs are {names}."
        )


def _take(array: xr.DataArray, kept: Flags) -> xr.DataArray:
    if kept.all():
        return array
    positions = np.flatnonzero(kept)
    is_prefix = positions[-1] == len(positions) - 1
    return array.isel(sample=slice(len(positions)) if is_prefix else positions)


def _not_finite_runs(prepared: Prepared) -> Flags:
    def search(column: tiles.Column) -> Any:
        found = column.map("find-not-finite", _not_finite, column.weights)
        return task("join-not-finite", np.hstack, found)

    searches = [
        tree("any-not-finite", _either, [search(column) for column in tiles.columns(output)])
        for output in prepared.outputs
    ]
    found = prepared.scheduler.compute(searches)
    for output, flags in zip(prepared.outputs, found, strict=True):
        if flags.all():
            raise AnalysisError(
                f"Every run of the output {output.name!r} has NaN or infinity. If that is at the "
                "same coordinates in each, select the others, or give them a weight of 0."
            )
    return _either(*found)


def _not_finite(tile: NDArray[Any], weights: Floats) -> Flags:
    counted = weights != 0 if weights.ndim == 1 else True
    return (~np.isfinite(tile) & counted).any(axis=2)


def _either(*flags: Flags) -> Flags:
    return np.logical_or.reduce(flags)
