"""The analysis proper: a guess for the centre, then one read of every tile.

Each strip's tiles are summed and combined in a tree. A finished strip gives its per-coordinate
indices, and its part of each sample's generalized terms, which a second tree adds up.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed
from numpy.typing import NDArray

from sobol_dask.arrays import Floats, add
from sobol_dask.design.pairing import Pairing
from sobol_dask.design.sampling import Sampler
from sobol_dask.engine import tiles
from sobol_dask.engine.metric import Metric
from sobol_dask.engine.outputs import WeightedOutput
from sobol_dask.engine.preparation import Prepared
from sobol_dask.engine.scheduling import Loader, task, tree
from sobol_dask.engine.windows import Stretches, Summed, Windows
from sobol_dask.engine.writing import Writer
from sobol_dask.methods import assembly, inference, intervals
from sobol_dask.methods.linearized import Linearized
from sobol_dask.methods.measures import Measures
from sobol_dask.methods.pick_freeze import (
    arms,
    coordinates,
    formulas,
    generalized,
    sums,
    unit_variance,
)
from sobol_dask.methods.pick_freeze.formulas import Estimator
from sobol_dask.result import Result

CENTRE_VALUES = 2**24
FEWEST_CENTRE_SAMPLES = 64
SUMS_VALUES = 2**23
TASK_VALUES = 2**25
COMPILED_VALUES = 2**25  # Below this, loading the compiled kernel takes longer than it saves.
# Rounding noise at constant coordinates is left in the generalized terms below this share.
_NEGLIGIBLE_NOISE = 1e-12


@dataclass(frozen=True, eq=False)
class Summary:
    """What some strips give to the generalized indices.

    `signal` and `noise` are the weighted variances of their varying and constant coordinates.
    `noisy` has, by strip, the coordinates that make that noise. For cumulative indices, `stretches`
    has the terms (term, sample, stretch), and `signals` the signal in each stretch.
    """

    terms: Floats
    signal: float
    noise: float
    noisy: dict[int, NDArray[np.bool_]]
    stretches: Summed | None = None
    signals: Summed | None = None

    def __sizeof__(self) -> int:
        return self.terms.nbytes + (self.stretches.terms.nbytes if self.stretches else 0)


@dataclass(frozen=True, eq=False)
class Summation:
    """The strips of one output, with tasks for each one's guess at the means, sums and spread."""

    output: WeightedOutput
    strips: list[tiles.Strip]
    guesses: list[Delayed]
    sums: list[Delayed]
    spreads: list[Delayed]


def reduce(prepared: Prepared) -> Result:
    """Estimate every index of every output."""
    runs, pairing = prepared.runs, Pairing.of(prepared.runs.arms)
    estimator = formulas.estimator(prepared.options.estimator, pairing, runs.sampler.independent)
    prepared, measures = prepared.with_windows(estimator.terms), arms.measures_of(prepared, pairing)
    how = inference.interval_method(prepared, intervals.method_name(runs.sampler, runs.samples))
    attrs = assembly.describe(prepared, estimator.method, how)
    how = intervals.coordinate_method_name(runs.sampler)
    writer = assembly.writer_for(prepared, measures, attrs | {"interval_method": how})
    planned = plans(prepared, estimator)
    strips = [_per_coordinate(prepared, estimator, measures, plan, writer) for plan in planned]
    summaries = [summary(estimator, *both) for both in zip(planned, strips, strict=True)]
    summaries, strips = prepared.scheduler.compute([summaries, strips])
    check(prepared, summaries)
    found = [linearize(prepared, estimator, *both) for both in zip(planned, summaries, strict=True)]
    estimates, notes = inference.infer(prepared, measures, found, runs.sampler)
    notes = arms.failure_notes(prepared, pairing) + notes
    by_window = {
        plan.output.name: [
            inference.estimates_of(prepared, measures, window, runs.sampler)
            for window in windows(prepared, estimator, one)
        ]
        for plan, one in zip(planned, summaries, strict=True)
    }
    return assembly.assemble(
        prepared,
        measures,
        estimates,
        attrs,
        notes=notes,
        writer=writer,
        strips=strips,
        by_window=by_window,
    )


def check(prepared: Prepared, summaries: list[Summary]) -> None:
    prepared.check_range(
        one.signal if np.isfinite(one.terms).all() else np.nan for one in summaries
    )


def centre_samples(output: WeightedOutput) -> int:
    """How many first samples give the centre: all, unless they are too many to hold meanwhile.

    The number depends on the output's shape alone, so that results do not depend on chunks. It is
    a power of 2, at which a Sobol' sequence is balanced.
    """
    depth, n = output.array.shape[:2]
    wanted = max(CENTRE_VALUES // (depth * output.size), FEWEST_CENTRE_SAMPLES)
    return n if wanted >= n else 2 ** int(math.log2(wanted))


def plans(prepared: Prepared, estimator: Estimator, widest: int = tiles.WIDEST) -> list[Summation]:
    """Cut each output into strips, and set up their sums."""
    outputs, options, scheduler = prepared.outputs, prepared.options, prepared.scheduler
    rows = estimator.pairing.arms + estimator.terms + len(estimator.products)
    widest = min(widest, max(256, SUMS_VALUES // rows))
    regular = options.target is not None
    strips = [tiles.strips(output, widest=widest, regular=regular) for output in outputs]
    guesses = [
        [_centre(strip, centre_samples(output)) for strip in own]
        for output, own in zip(outputs, strips, strict=True)
    ]
    loaders = (tile for own in strips for strip in own for tile in strip.loaders)
    large = sum(output.array.size for output in outputs) > CENTRE_VALUES
    if large and any(isinstance(tile, Delayed) for tile in loaders):
        # Tiles that share work are tasks of their own, and would pile up waiting for these.
        guesses, metrics = scheduler.persist([guesses, [[x.metric for x in own] for own in strips]])
        strips = [
            [replace(strip, metric=ready) for strip, ready in zip(*both, strict=True)]
            for both in zip(strips, metrics, strict=True)
        ]
    planned = []
    for output, own, centres in zip(outputs, strips, guesses, strict=True):
        detailed = options.per_coordinate is not False or output.weights.unit_variance
        summed = strip_sums(estimator, output, own, centres, detailed)
        constants = {"estimator": estimator, "dtype": output.array.dtype}
        spreads = [
            task("spread", coordinates.spread, *both, **constants)
            for both in zip(summed, centres, strict=True)
        ]
        if output.weights.unit_variance:
            centres, summed, spreads = scheduler.persist([centres, summed, spreads])
        planned.append(Summation(output, own, centres, summed, spreads))
    return planned


def _centre(strip: tiles.Strip, n: int) -> Delayed:
    parts = [
        task("mean", _share_of_mean, tile, count=n - samples.start, n=n)
        for tile, samples in zip(strip.tiles, strip.samples, strict=True)
        if samples.start < n
    ]
    return tree("centre", add, parts)


@np.errstate(all="ignore")
def _share_of_mean(tile: NDArray[Any], count: int, n: int) -> Floats:
    return tiles.flat(tile[:, :count]).sum(axis=1, dtype=np.float64) / n


def strip_sums(
    estimator: Estimator,
    output: WeightedOutput,
    strips: list[tiles.Strip],
    guesses: list[Delayed],
    detailed: bool,
) -> list[Delayed]:
    """The `Sums` of each strip; `detailed` ones serve for per-coordinate indices."""
    compiled = output.array.size >= COMPILED_VALUES
    constants = {"estimator": estimator, "per_coordinate": detailed, "compiled": compiled}
    first = centre_samples(output)
    summed = []
    for strip, guess in zip(strips, guesses, strict=True):
        parts = [
            task("sum", _sum, guess, strip.metric, _stretches(output, strip), *group, **constants)
            for group in _groups(strip, first, estimator.pairing.arms)
        ]
        summed.append(tree("combine", sums.combine, parts))
    return summed


def _groups(strip: tiles.Strip, first: int, arms: int) -> list[list[Any]]:
    """The tiles of each task. Those of the `first` samples are in memory already, for the centre.

    A task reads several tiles in turn, since a wide tile's sums are nearly as large as itself.
    """
    groups: list[list[Any]] = [[]]
    values = 0
    for tile, loader, samples in zip(strip.tiles, strip.loaders, strip.samples, strict=True):
        tile = tile if samples.start < first else loader
        if groups[-1] and (values >= TASK_VALUES or not isinstance(tile, Loader)):
            groups.append([])
            values = 0
        groups[-1].append(tile)
        values += arms * (samples.stop - samples.start) * math.prod(strip.shape)
    return groups


def _stretches(output: WeightedOutput, strip: tiles.Strip) -> Delayed | None:
    if output.windows is None:
        return None
    return task("stretches", _shared_out, strip.metric, windows=output.windows, region=strip.region)


def _shared_out(metric: Metric, windows: Windows, region: tuple[slice, ...]) -> Stretches:
    return windows.stretches(region, metric.diagonal)


def _sum(
    guess: Floats, metric: Metric, stretches: Stretches | None, *group: Any, **constants: Any
) -> sums.Sums:
    summed, per_stretch = None, []
    for tile in map(tiles.flat, group):
        summed = sums.chunk(tile, guess, metric, earlier=summed, **constants)
        if stretches:
            per_stretch.append(sums.by_stretch(tile, guess, stretches, constants["estimator"]))
    assert summed is not None
    return replace(summed, per_stretch=tuple(per_stretch))


def summary(estimator: Estimator, plan: Summation, after: Sequence[Delayed] = ()) -> Delayed:
    """The `Summary` of a whole output.

    Each strip's part waits for its task in `after`. Left to itself, dask may put all of those off
    until the end, and hold every strip's sums until then.
    """
    each = zip(plan.strips, plan.guesses, plan.sums, plan.spreads, strict=True)
    parts = [
        task(
            "summarize",
            _summarize,
            *tasks,
            strip.metric,
            _stretches(plan.output, strip),
            *after[at : at + 1],
            at=at,
            estimator=estimator,
        )
        for at, (strip, *tasks) in enumerate(each)
    ]
    return tree("add-strips", _add_summaries, parts)


@np.errstate(all="ignore")
def _summarize(
    guess: Floats,
    summed: sums.Sums,
    spread: coordinates.Centred,
    metric: Metric,
    stretches: Stretches | None,
    *_: object,
    estimator: Estimator,
    at: int,
) -> Summary:
    diagonal = metric.diagonal
    variance = np.where(diagonal > 0, diagonal * spread.variance, 0.0)
    noisy = spread.constant & (variance > 0)
    whole = Summary(
        sums.sample_terms(estimator, summed, guess, spread.shift, metric),
        signal=float(variance[~noisy].sum()),
        noise=float(variance[noisy].sum()),
        noisy={at: noisy} if noisy.any() else {},
    )
    if stretches is None:
        return whole
    terms = np.concatenate(summed.per_stretch, axis=1) + stretches.sum(spread.shift)[:, None]
    signals = stretches.sum(np.where(spread.constant, 0.0, spread.variance))
    first = stretches.first
    return replace(whole, stretches=Summed(first, terms), signals=Summed(first, signals))


def _add_summaries(*parts: Summary) -> Summary:
    stretches, signals = (
        [x.stretches for x in parts if x.stretches],
        [x.signals for x in parts if x.signals],
    )
    return Summary(
        add(*(part.terms for part in parts)),
        sum(part.signal for part in parts),
        sum(part.noise for part in parts),
        {at: noisy for part in parts for at, noisy in part.noisy.items()},
        Summed.added(*stretches) if stretches else None,
        Summed.added(*signals) if signals else None,
    )


def _per_coordinate(
    prepared: Prepared, estimator: Estimator, measures: Measures, plan: Summation, writer: Writer
) -> list[Delayed]:
    if prepared.options.per_coordinate is False:
        return []
    constants = {
        "estimator": estimator,
        "measures": measures,
        "sampler": prepared.runs.sampler,
        "confidence": prepared.options.confidence,
    }
    arrays = [
        task("per-coordinate", _finalize_strip, *both, **constants)
        for both in zip(plan.sums, plan.spreads, strict=True)
    ]
    return list(map(writer.open(plan.output, plan.strips), plan.strips, arrays))


def _finalize_strip(
    summed: sums.Sums,
    spread: coordinates.Centred,
    estimator: Estimator,
    measures: Measures,
    sampler: Sampler,
    confidence: float,
) -> dict[str, NDArray[Any]]:
    values, mean_squares = coordinates.finalize(estimator, summed, spread)
    variances = intervals.coordinate_variance(mean_squares, sampler, summed.n)
    half_widths = intervals.half_width(variances, confidence)
    return measures.at_coordinates(values, half_widths, half_widths, spread)


def linearize(
    prepared: Prepared, estimator: Estimator, plan: Summation, found: Summary
) -> Linearized:
    """Finish an output's generalized indices. Two rare cases read it again."""
    # A matrix of weights can cancel all that varies, and leave only its own rounding.
    if not found.signal or found.terms[0].mean() < 1e-24 * found.signal:
        return Linearized.undefined(estimator.pairing.indices, prepared.runs.n)
    if plan.output.weights.unit_variance:
        strips = list(zip(plan.strips, plan.guesses, plan.sums, plan.spreads, strict=True))
        return unit_variance.linearize(prepared, estimator, strips)
    if found.noise > _NEGLIGIBLE_NOISE * found.signal:
        found = prepared.scheduler.compute(summary(estimator, _muted(estimator, plan, found)))
    return _finished(prepared, estimator, found.terms)


def windows(prepared: Prepared, estimator: Estimator, found: Summary) -> Iterator[Linearized]:
    """Finish the generalized indices of each of an output's windows, if it has any."""
    if found.stretches and found.signals:
        for terms, signal in zip(
            found.stretches.by_window(), found.signals.by_window(), strict=True
        ):
            nothing = Linearized.undefined(estimator.pairing.indices, prepared.runs.n)
            yield _finished(prepared, estimator, terms) if signal > 0 else nothing


def _finished(prepared: Prepared, estimator: Estimator, terms: Floats) -> Linearized:
    result = generalized.finalize(estimator, terms)
    if prepared.options.interval == "bootstrap":
        return replace(result, replicates=generalized.replicates(estimator, terms))
    return result


def _muted(estimator: Estimator, plan: Summation, found: Summary) -> Summation:
    """The same plan, with no weight on coordinates that hold only rounding noise."""
    strips = list(plan.strips)
    for at, noisy in found.noisy.items():
        strips[at] = replace(strips[at], metric=strips[at].metric.scaled(~noisy))
    return replace(
        plan, strips=strips, sums=strip_sums(estimator, plan.output, strips, plan.guesses, False)
    )
