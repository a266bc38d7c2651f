"""The analysis proper: a pilot for the centre, then one read of every tile.

Each column's tiles are summed and combined in a tree. A finished column gives its per-coordinate
indices, and its part of each sample's generalized terms, which a second tree adds up.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed
from numpy.typing import DTypeLike, NDArray

from sobol_dask.analysis import tiles, unit_variance
from sobol_dask.analysis.assembly import Assembly, coordinate_arrays
from sobol_dask.analysis.outputs import Output
from sobol_dask.analysis.preparation import NotFinite, Prepared
from sobol_dask.analysis.scheduling import task, tree
from sobol_dask.estimators import bootstrap, coordinates, formulas, generalized, intervals, sums
from sobol_dask.estimators.formulas import Estimator
from sobol_dask.estimators.generalized import Estimates
from sobol_dask.estimators.terms import Floats
from sobol_dask.result import Result

PILOT_VALUES = 2**24
SUMS_VALUES = 2**23
# Rounding noise at constant coordinates is left in the generalized terms below this share.
_NEGLIGIBLE_NOISE = 1e-12


@dataclass(frozen=True, eq=False)
class Summary:
    """What some columns give to the generalized indices.

    `signal` and `noise` are the weighted variances of their varying and constant coordinates.
    `noisy` has, by column, the coordinates that make that noise.
    """

    terms: Floats
    signal: float
    noise: float
    noisy: dict[int, NDArray[np.bool_]]

    def __sizeof__(self) -> int:
        return self.terms.nbytes


@dataclass(frozen=True, eq=False)
class Plan:
    """The columns of one output, each with a task for its pilot and one for its sums."""

    output: Output
    columns: list[tiles.Column]
    pilots: list[Delayed]
    sums: list[Delayed]


def reduce(prepared: Prepared) -> Result:
    """Estimate every index of every output."""
    runs, options = prepared.runs, prepared.options
    estimator = formulas.estimator(options.estimator, runs.layout, runs.sampler)
    assembly = Assembly(prepared, estimator.method)
    plans = _plans(prepared, estimator)
    summaries, delivered = prepared.scheduler.compute(
        [
            [_summary(estimator, plan) for plan in plans],
            [_per_coordinate(prepared, estimator, plan, assembly) for plan in plans],
        ]
    )
    if not all(np.isfinite(summary.terms).all() for summary in summaries):
        raise NotFinite
    estimates = [
        _estimates(prepared, estimator, *both) for both in zip(plans, summaries, strict=True)
    ]
    return assembly.result(estimates, delivered)


def pilot_samples(output: Output) -> int:
    """How many first samples give the centre: all, unless that would be a long read.

    The number depends on the output's shape alone, so that results do not depend on chunks. It is
    a power of 2, at which a Sobol' sequence is balanced, and it grows with n.
    """
    arms, n = output.array.shape[:2]
    wanted = max(PILOT_VALUES // (arms * output.size), n // 16, 16)
    return n if wanted >= n else 2 ** int(math.log2(wanted))


def _plans(prepared: Prepared, estimator: Estimator) -> list[Plan]:
    outputs, options, scheduler = prepared.outputs, prepared.options, prepared.scheduler
    rows = estimator.layout.arms + estimator.terms + len(estimator.products)
    widest = min(tiles.WIDEST, max(256, SUMS_VALUES // rows))
    regular = options.target is not None
    columns = [tiles.columns(output, widest=widest, regular=regular) for output in outputs]
    pilots = [
        [_pilot(column, pilot_samples(output)) for column in own]
        for output, own in zip(outputs, columns, strict=True)
    ]
    if sum(output.array.size for output in outputs if output.lazy) > PILOT_VALUES:
        # Tiles that waited for the centre would pile up, so the pilot's are read twice instead.
        pilots = scheduler.persist(pilots)
    plans = []
    for output, own, centres in zip(outputs, columns, pilots, strict=True):
        detailed = options.per_coordinate is not False or output.weights.unit_variance
        summed = _sums(estimator, own, centres, detailed)
        if output.weights.unit_variance:
            centres, summed = scheduler.persist([centres, summed])
        plans.append(Plan(output, own, centres, summed))
    return plans


def _pilot(column: tiles.Column, n: int) -> Delayed:
    parts = [
        task("pilot", _share_of_mean, tile, count=n - samples.start, n=n)
        for tile, samples in zip(column.tiles, column.samples, strict=True)
        if samples.start < n
    ]
    return tree("centre", _add, parts)


@np.errstate(all="ignore")
def _share_of_mean(tile: NDArray[Any], count: int, n: int) -> Floats:
    return np.asarray(tile)[:, :count].sum(axis=1, dtype=np.float64).reshape(len(tile), -1) / n


@np.errstate(all="ignore")
def _add(*parts: Floats) -> Floats:
    return sum(parts[1:], parts[0])


def _sums(
    estimator: Estimator, columns: list[tiles.Column], pilots: list[Delayed], detailed: bool
) -> list[Delayed]:
    constants = {"estimator": estimator, "per_coordinate": detailed}
    return [
        tree(
            "combine",
            sums.combine,
            column.map("sum", sums.chunk, pilot, column.weights, **constants),
        )
        for column, pilot in zip(columns, pilots, strict=True)
    ]


def _summary(estimator: Estimator, plan: Plan) -> Delayed:
    constants = {"estimator": estimator, "dtype": plan.output.array.dtype}
    parts = [
        task("summarize", _summarize, summed, pilot, column.weights, at=at, **constants)
        for at, (column, pilot, summed) in enumerate(
            zip(plan.columns, plan.pilots, plan.sums, strict=True)
        )
    ]
    return tree("add-columns", _add_summaries, parts)


@np.errstate(all="ignore")
def _summarize(
    summed: sums.Sums,
    pilot: Floats,
    weights: Floats,
    estimator: Estimator,
    dtype: DTypeLike,
    at: int,
) -> Summary:
    spread = coordinates.spread(estimator, summed, pilot, dtype)
    diagonal = weights if weights.ndim == 1 else np.square(weights).sum(axis=1)
    variance = np.where(diagonal > 0, diagonal * spread.variance, 0.0)
    noisy = spread.constant & (variance > 0)
    return Summary(
        sums.sample_terms(estimator, summed, pilot, weights),
        signal=float(variance[~noisy].sum()),
        noise=float(variance[noisy].sum()),
        noisy={at: noisy} if noisy.any() else {},
    )


def _add_summaries(*parts: Summary) -> Summary:
    return Summary(
        _add(*(part.terms for part in parts)),
        sum(part.signal for part in parts),
        sum(part.noise for part in parts),
        {at: noisy for part in parts for at, noisy in part.noisy.items()},
    )


def _per_coordinate(
    prepared: Prepared, estimator: Estimator, plan: Plan, assembly: Assembly
) -> list[Delayed]:
    if prepared.options.per_coordinate is False:
        return []
    constants = {
        "estimator": estimator,
        "dtype": plan.output.array.dtype,
        "sampler": prepared.runs.sampler,
        "confidence": prepared.options.confidence,
    }
    arrays = [
        task("per-coordinate", _finalize_column, summed, pilot, **constants)
        for pilot, summed in zip(plan.pilots, plan.sums, strict=True)
    ]
    return assembly.deliver(plan.output, plan.columns, arrays)


def _finalize_column(
    summed: sums.Sums,
    pilot: Floats,
    estimator: Estimator,
    dtype: DTypeLike,
    sampler: str | None,
    confidence: float,
) -> dict[str, NDArray[Any]]:
    spread = coordinates.spread(estimator, summed, pilot, dtype)
    values, mean_squares = coordinates.finalize(coordinates.moments(estimator, summed, spread))
    variances = intervals.coordinate_variance(mean_squares, sampler, summed.n)
    half_widths = intervals.half_width(variances, confidence)
    return coordinate_arrays(
        estimator.layout, values, half_widths, spread.mean, spread.variance, spread.constant
    )


def _estimates(prepared: Prepared, estimator: Estimator, plan: Plan, summary: Summary) -> Estimates:
    resample = prepared.options.interval == "bootstrap"
    # A matrix of weights can cancel all that varies, and leave only its own rounding.
    if not summary.signal or summary.terms[0].mean() < 1e-24 * summary.signal:
        return Estimates.undefined(estimator.layout.indices, prepared.runs.n)
    if plan.output.weights.unit_variance:
        both = zip(plan.columns, plan.pilots, plan.sums, strict=True)
        return unit_variance.estimates(prepared, estimator, plan.output, list(both))
    if summary.noise > _NEGLIGIBLE_NOISE * summary.signal:
        summary = prepared.scheduler.compute(_summary(estimator, _muted(estimator, plan, summary)))
    estimates = generalized.finalize(estimator, summary.terms)
    if resample:
        return replace(estimates, replicates=bootstrap.replicates(estimator, summary.terms))
    return estimates


def _muted(estimator: Estimator, plan: Plan, summary: Summary) -> Plan:
    """The same plan, with no weight on coordinates that hold only rounding noise."""
    columns = list(plan.columns)
    for at, noisy in summary.noisy.items():
        weights = task("weights", _without, columns[at].weights, noisy)
        columns[at] = replace(columns[at], weights=weights)
    return replace(plan, columns=columns, sums=_sums(estimator, columns, plan.pilots, False))


def _without(weights: Floats, muted: NDArray[np.bool_]) -> Floats:
    return (weights.T * ~muted).T
