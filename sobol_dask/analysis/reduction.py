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
FEWEST_PILOT_SAMPLES = 64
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
    planned = plans(prepared, estimator)
    summaries, delivered = prepared.scheduler.compute(
        [
            [summary(estimator, plan) for plan in planned],
            [_per_coordinate(prepared, estimator, plan, assembly) for plan in planned],
        ]
    )
    if not all(np.isfinite(one.terms).all() for one in summaries):
        raise NotFinite
    found = [estimates(prepared, estimator, *both) for both in zip(planned, summaries, strict=True)]
    return assembly.result(found, delivered)


def pilot_samples(output: Output) -> int:
    """How many first samples give the centre: all, unless that would be a long read.

    The number depends on the output's shape alone, so that results do not depend on chunks. It is
    a power of 2, at which a Sobol' sequence is balanced, and it grows with n.
    """
    arms, n = output.array.shape[:2]
    wanted = max(PILOT_VALUES // (arms * output.size), n // 16, FEWEST_PILOT_SAMPLES)
    return n if wanted >= n else 2 ** int(math.log2(wanted))


def plans(prepared: Prepared, estimator: Estimator, widest: int = tiles.WIDEST) -> list[Plan]:
    """Cut each output into columns, and set up their sums. The pilot of a large one is read now."""
    outputs, options, scheduler = prepared.outputs, prepared.options, prepared.scheduler
    rows = estimator.layout.arms + estimator.terms + len(estimator.products)
    widest = min(widest, max(256, SUMS_VALUES // rows))
    regular = options.target is not None
    columns = [tiles.columns(output, widest=widest, regular=regular) for output in outputs]
    pilots = [
        [_pilot(column, pilot_samples(output)) for column in own]
        for output, own in zip(outputs, columns, strict=True)
    ]
    if sum(output.array.size for output in outputs if output.lazy) > PILOT_VALUES:
        # A tile must never wait for its centre or its weights, or tiles would pile up in memory.
        pilots, weights = scheduler.persist([pilots, [[c.weights for c in own] for own in columns]])
        columns = [
            [replace(column, weights=ready) for column, ready in zip(*both, strict=True)]
            for both in zip(columns, weights, strict=True)
        ]
    planned = []
    for output, own, centres in zip(outputs, columns, pilots, strict=True):
        detailed = options.per_coordinate is not False or output.weights.unit_variance
        summed = column_sums(estimator, own, centres, detailed)
        if output.weights.unit_variance:
            centres, summed = scheduler.persist([centres, summed])
        planned.append(Plan(output, own, centres, summed))
    return planned


def _pilot(column: tiles.Column, n: int) -> Delayed:
    parts = [
        task("pilot", _share_of_mean, tile, count=n - samples.start, n=n)
        for tile, samples in zip(column.tiles, column.samples, strict=True)
        if samples.start < n
    ]
    return tree("centre", _add, parts)


@np.errstate(all="ignore")
def _share_of_mean(tile: NDArray[Any], count: int, n: int) -> Floats:
    return tiles.flat(tile[:, :count]).sum(axis=1, dtype=np.float64) / n


@np.errstate(all="ignore")
def _add(*parts: Floats) -> Floats:
    return sum(parts[1:], parts[0])


def column_sums(
    estimator: Estimator, columns: list[tiles.Column], pilots: list[Delayed], detailed: bool
) -> list[Delayed]:
    """The `Sums` of each column; `detailed` ones serve for per-coordinate indices."""
    constants = {"estimator": estimator, "per_coordinate": detailed}
    return [
        tree(
            "combine",
            sums.combine,
            column.map("sum", sums.chunk, pilot, column.weights, **constants),
        )
        for column, pilot in zip(columns, pilots, strict=True)
    ]


def summary(estimator: Estimator, plan: Plan) -> Delayed:
    """The `Summary` of a whole output."""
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


def estimates(prepared: Prepared, estimator: Estimator, plan: Plan, found: Summary) -> Estimates:
    """Finish an output's generalized indices. Two rare cases read it again."""
    # A matrix of weights can cancel all that varies, and leave only its own rounding.
    if not found.signal or found.terms[0].mean() < 1e-24 * found.signal:
        return Estimates.undefined(estimator.layout.indices, prepared.runs.n)
    if plan.output.weights.unit_variance:
        columns = list(zip(plan.columns, plan.pilots, plan.sums, strict=True))
        return unit_variance.estimates(prepared, estimator, plan.output, columns)
    if found.noise > _NEGLIGIBLE_NOISE * found.signal:
        found = prepared.scheduler.compute(summary(estimator, _muted(estimator, plan, found)))
    result = generalized.finalize(estimator, found.terms)
    if prepared.options.interval == "bootstrap":
        return replace(result, replicates=bootstrap.replicates(estimator, found.terms))
    return result


def _muted(estimator: Estimator, plan: Plan, found: Summary) -> Plan:
    """The same plan, with no weight on coordinates that hold only rounding noise."""
    columns = list(plan.columns)
    for at, noisy in found.noisy.items():
        weights = task("weights", _without, columns[at].weights, noisy)
        columns[at] = replace(columns[at], weights=weights)
    return replace(plan, columns=columns, sums=column_sums(estimator, columns, plan.pilots, False))


def _without(weights: Floats, muted: NDArray[np.bool_]) -> Floats:
    return (weights.T * ~muted).T
