"""The first read of each output, which gives every coordinate's mean and variance."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from sobol_dask.engine import tiles
from sobol_dask.engine.metric import Metric
from sobol_dask.engine.outputs import WeightedOutput
from sobol_dask.engine.preparation import Prepared
from sobol_dask.engine.scheduling import task, tree
from sobol_dask.methods.linearized import Linearized
from sobol_dask.methods.measures import Spread
from sobol_dask.methods.pick_freeze import formulas, reduction
from sobol_dask.methods.pick_freeze.formulas import Estimator
from sobol_dask.methods.surrogate import generalized, passes, scaling
from sobol_dask.methods.surrogate.folds import Scheme

WIDEST = 8192


@dataclass(frozen=True, eq=False)
class FirstRead:
    """One output's strips, with a scaling for each. `rivals` give a strip's pick-freeze indices."""

    output: WeightedOutput
    strips: Sequence[tiles.Strip]
    scalings: Sequence[Delayed]
    variance: float
    rival: Linearized | None = None
    rivals: Sequence[Delayed] = ()
    window_rivals: Callable[[], Iterable[Linearized]] = tuple


def first_reads(prepared: Prepared, scheme: Scheme) -> list[FirstRead]:
    space = scheme.space
    widest = min(WIDEST, max(256, 2**19 // space.measures.rows))
    if space.pairing and scheme.paired == scheme.n:
        estimator = formulas.estimator("auto", space.pairing, prepared.runs.sampler.independent)
        return _by_pick_freeze(prepared, estimator, widest)
    reads = []
    for output in prepared.outputs:
        strips = _strips(prepared, scheme, output, widest)
        spreads = [
            task(
                "spread",
                scaling.spread,
                tree("pool", scaling.pooled, x.map("moments", scaling.moments)),
                dtype=output.array.dtype,
            )
            for x in strips
        ]
        spreads = prepared.scheduler.keep(spreads)
        parts = [
            task("variance", _variance, x, strip.metric)
            for x, strip in zip(spreads, strips, strict=True)
        ]
        variance = sum(prepared.scheduler.compute(parts))
        reads.append(
            FirstRead(
                output,
                strips,
                prepared.scheduler.keep(_scalings(output, strips, spreads)),
                variance,
            )
        )
    prepared.check_range(read.variance for read in reads)
    return reads


def _by_pick_freeze(prepared: Prepared, estimator: Estimator, widest: int) -> list[FirstRead]:
    scheduler, plans = prepared.scheduler, reduction.plans(prepared, estimator, widest)
    summaries = [reduction.summary(estimator, plan) for plan in plans]
    each = [_scalings(plan.output, plan.strips, plan.spreads) for plan in plans]
    kept = [plan.sums + plan.spreads for plan in plans if len(plan.strips) == 1]
    summaries, each, kept = scheduler.persist([summaries, each, kept])
    reduction.check(prepared, summaries := scheduler.compute(summaries))
    reads = []
    for plan, summary, own in zip(plans, summaries, each, strict=True):
        rival = reduction.linearize(prepared, estimator, plan, summary)
        gain = generalized.gain(prepared, rival)
        constants = {"estimator": estimator, "sampler": prepared.runs.sampler, "gain": gain}
        # The sums of many strips are too large to keep, and are made again in their turn.
        sums = [kept.pop(0)] if len(plan.strips) == 1 else zip(plan.sums, plan.spreads, strict=True)
        rivals = [task("pick-freeze", passes.rival, *both, **constants) for both in sums]
        variance = summary.signal if rival.variance > 0 else 0.0
        windows = partial(reduction.windows, prepared, estimator, summary)
        reads.append(FirstRead(plan.output, plan.strips, own, variance, rival, rivals, windows))
    return reads


def _strips(
    prepared: Prepared, scheme: Scheme, output: WeightedOutput, widest: int
) -> list[tiles.Strip]:
    """Strips whose tiles have every arm for the paired samples, and then arm A alone."""
    pairing, paired, regular = (
        scheme.space.pairing,
        scheme.paired,
        prepared.options.target is not None,
    )
    first = pairing.a if pairing else 0
    arrays = [output.array[:, :paired], output.array[first : first + 1, paired:]]
    head, *rest = (
        tiles.strips(replace(output, array=x), widest=widest, regular=regular)
        for x in arrays
        if x.size
    )
    return (
        [one.followed_by(other) for one, other in zip(head, *rest, strict=True)] if rest else head
    )


def _scalings(
    output: WeightedOutput, strips: Sequence[tiles.Strip], spreads: Sequence[Delayed]
) -> list[Delayed]:
    return [
        task(
            "scaling",
            scaling.Scaling.of,
            spread,
            strip.metric,
            unit_variance=output.weights.unit_variance,
        )
        for strip, spread in zip(strips, spreads, strict=True)
    ]


@np.errstate(all="ignore")
def _variance(spread: Spread, metric: Metric) -> float:
    finite = np.isfinite(spread.mean + spread.variance)
    if not finite[metric.counted].all():
        return np.nan
    return float(metric.diagonal @ np.where(finite & ~spread.constant, spread.variance, 0.0))
