"""The front end of every analysis: checked outputs, usable samples, weights and a scheduler."""

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.arrays import Flags, Floats
from sobol_dask.design.arms import DONE, FINDINGS
from sobol_dask.design.sampled import Sampled
from sobol_dask.engine import gaps, tiles, weights
from sobol_dask.engine.metric import Metric
from sobol_dask.engine.options import Options
from sobol_dask.engine.outputs import WeightedOutput, arrays_of, grid_of
from sobol_dask.engine.rounding import VARIANCE_RANGE
from sobol_dask.engine.runs import Runs, Selection, as_far_as_paired, select
from sobol_dask.engine.scheduling import Scheduler, task
from sobol_dask.engine.windows import Windows
from sobol_dask.errors import AnalysisError
from sobol_dask.models.forms import GAPS

T = TypeVar("T")
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

JOINT = "joint"


class NotFinite(Exception):
    """Raised by an analysis whose sums came out as NaN or infinite."""


class OutOfRange(Exception):
    """Raised by an analysis whose squares may have overflowed or underflowed."""


@dataclass(frozen=True, eq=False)
class Prepared:
    """What to analyse. `outputs` and `runs` hold the kept samples only."""

    outputs: tuple[WeightedOutput, ...]
    runs: Runs
    selection: Selection
    options: Options
    scheduler: Scheduler
    notes: tuple[str, ...]
    inputs: Sampled | None = None
    rescaled: bool = False

    def check_range(self, variances: Iterable[float]) -> None:
        """A method calls this with each output's variance, before it trusts them."""
        variances, (least, most) = list(variances), VARIANCE_RANGE
        if not np.isfinite(variances).all():
            raise NotFinite
        if not self.rescaled and not all(least < variance < most for variance in variances):
            raise OutOfRange

    def with_windows(self, rows: int) -> "Prepared":
        """A method that gives cumulative indices calls this, with the terms of one sample."""
        if (dim := self.options.cumulative) is None:
            return self
        outputs = tuple(
            replace(
                x, windows=Windows.of(x.name, grid_of(x.array), x.weights, dim, rows * self.runs.n)
            )
            if dim in x.array.dims[2:]
            else x
            for x in self.outputs
        )
        if not any(output.windows for output in outputs):
            dims = list(dict.fromkeys(d for x in outputs for d in x.array.dims[2:]))
            raise AnalysisError(f"cumulative={dim!r} is none of the outputs' dimensions, {dims}.")
        return replace(self, outputs=outputs)


def on_usable_samples(
    work: Callable[[Prepared], T],
    outputs: xr.Dataset,
    options: Options,
    notes: tuple[str, ...] = (),
) -> T:
    """Do `work` on the samples whose runs are all done and finite.

    Values are not checked beforehand, since that would take a read of its own, unless the study
    says that it has gaps. If `work` raises `NotFinite`, masks are found, and the runs at fault
    count as failed. If its squares are out of range, each output is divided by its own spread.
    """
    prepared = prepare(outputs, options, notes)
    search = bool(outputs["sample"].attrs.get(GAPS))
    if not search:
        try:
            return work(prepared)
        except (NotFinite, OutOfRange) as trouble:
            search = isinstance(trouble, NotFinite)
    if search:
        prepared = _without_gaps(prepared, outputs, notes)
        with suppress(NotFinite, OutOfRange):
            return work(prepared)
    with suppress(NotFinite):
        return work(_rescaled(prepared))
    raise AnalysisError("The outputs are too large to be squared. Divide them by a constant.")


def prepare(
    outputs: xr.Dataset,
    options: Options,
    notes: tuple[str, ...] = (),
    not_finite: Flags | None = None,
) -> Prepared:
    """Check outputs that have been through `as_dataset`, without reading them."""
    arrays, runs = arrays_of(outputs), Runs.of(outputs)
    runs = as_far_as_paired(runs) if options.partial else runs
    _check_joint(options, list(arrays))
    grids = {name: grid_of(array) for name, array in arrays.items()}
    weighted = weights.resolve(options.weights, grids)
    selection = select(
        runs, on_failed=options.on_failed, partial=options.partial, not_finite=not_finite
    )
    kept = tuple(
        WeightedOutput(name, take(array, selection.kept), weighted[name])
        for name, array in arrays.items()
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


def take(array: Labelled, kept: Flags) -> Labelled:
    """Keep some samples."""
    if kept.all():
        return array
    positions = np.flatnonzero(kept)
    is_prefix = positions[-1] == len(positions) - 1
    return array.isel(sample=slice(len(positions)) if is_prefix else positions)


def _rescaled(prepared: Prepared) -> Prepared:
    def spread(strip: tiles.Strip) -> Any:
        return task("spread", _widest, strip.metric, *strip.map("extremes", _extremes))

    spreads = [[spread(strip) for strip in tiles.strips(output)] for output in prepared.outputs]
    outputs = list(prepared.outputs)
    for at, widest in enumerate(map(max, prepared.scheduler.compute(spreads))):
        if 0 < widest < 1e-50 or 1e50 < widest < np.inf:
            unit = 2.0 ** round(np.log2(widest) - 1)  # A power of two rounds nothing.
            array = outputs[at].array
            outputs[at] = replace(outputs[at], array=array.copy(data=array.data / unit), unit=unit)
    return replace(prepared, outputs=tuple(outputs), rescaled=True)


def _extremes(tile: NDArray[Any]) -> Floats:
    return np.array([ends.reduce(tile, axis=(0, 1)) for ends in (np.fmin, np.fmax)], dtype=float)


@np.errstate(all="ignore")
def _widest(metric: Metric, *extremes: Floats) -> float:
    ends = np.concatenate(extremes)[:, metric.counted] / 2
    return float(np.max(np.fmax.reduce(ends) - np.fmin.reduce(ends), initial=0.0))


def _without_gaps(prepared: Prepared, outputs: xr.Dataset, notes: tuple[str, ...]) -> Prepared:
    """Fail the runs that blew up, and then close the gaps that are left."""
    options = prepared.options
    failed = np.zeros((len(prepared.runs.arms), outputs.sizes["sample"]), dtype=bool)
    while True:  # Without some runs, more cells may be NaN in all the rest.
        found = gaps.find(prepared.outputs, prepared.runs.status == DONE, prepared.scheduler)
        at_fault = np.logical_or.reduce([one.blown_up for one in found])
        if options.missing is None and not (at_fault.any() and options.on_failed == "drop"):
            at_fault |= np.logical_or.reduce([one.incomplete for one in found])
        if not at_fault.any():
            break
        failed[:, prepared.selection.kept] |= at_fault
        prepared = prepare(outputs, options, notes, failed)
    pairs = zip(prepared.outputs, found, strict=True)
    closed, said = zip(*(gaps.closed(*pair, options.missing) for pair in pairs), strict=True)
    return replace(prepared, outputs=closed, notes=(*prepared.notes, *chain(*said)))
