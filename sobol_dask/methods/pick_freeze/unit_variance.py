"""Generalized indices when each coordinate is scaled to unit variance.

Such an index is the mean of the per-coordinate ones, and its influence is the mean of theirs. That
counts the error in the scales, which fixed weights of 1 / variance would miss. It takes a second
read, since a coordinate's influence is known only once its index is.
"""

from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from sobol_dask.arrays import Floats
from sobol_dask.engine.preparation import Prepared
from sobol_dask.engine.scheduling import task, tree
from sobol_dask.engine.tiles import Strip
from sobol_dask.methods import bootstrap
from sobol_dask.methods.linearized import Linearized
from sobol_dask.methods.pick_freeze import coordinates, ratios
from sobol_dask.methods.pick_freeze.formulas import Estimator
from sobol_dask.methods.pick_freeze.sums import Sums


@dataclass(frozen=True, eq=False)
class _Totals:
    """Sums over the coordinates that vary: of 1, of the indices, and of each sample's terms."""

    count: int
    values: Floats
    per_sample: Floats


def linearize(
    prepared: Prepared,
    estimator: Estimator,
    strips: list[tuple[Strip, Delayed, Delayed, Delayed]],
) -> Linearized:
    """Finish an output of which each strip's guess, sums and spread are at hand."""
    parts = []
    for strip, guess, summed, spread in strips:
        fits = task("fit", _fits, summed, spread, estimator=estimator)
        terms = strip.map(
            "influences", coordinates.summed_influences, guess, fits, estimator=estimator
        )
        parts.append(task("summarize", _totals, fits, *terms))
    totals = prepared.scheduler.compute(tree("add-strips", _add, parts))
    values, influences = totals.values / totals.count, totals.per_sample[:-1] / totals.count
    influences -= influences.mean(axis=1, keepdims=True)
    energy = totals.per_sample[-1] * totals.count / totals.per_sample[-1].mean()
    if prepared.options.interval != "bootstrap":
        return Linearized(values, influences, energy)
    replicates = values[:, None] + bootstrap.resampled_means(influences)
    return Linearized(values, influences, energy, replicates)


@np.errstate(all="ignore")
def _fits(summed: Sums, spread: coordinates.Centred, estimator: Estimator) -> list[ratios.Fit]:
    """Each index, then the scaled variance. All are NaN where any is undefined."""
    moments = coordinates.moments(estimator, summed, spread)
    fits = [ratios.fit(index, moments) for index in estimator.indices]
    scale = 1 / spread.variance
    one = np.where(np.isfinite(sum(fit.value for fit in fits) * scale), 1.0, np.nan)
    return [
        ratios.Fit(fit.value * one, {term: slope * one for term, slope in fit.influence.items()})
        for fit in (*fits, ratios.Fit(one, {0: scale}))
    ]


def _totals(fits: list[ratios.Fit], *terms: Floats) -> _Totals:
    *values, count = (np.nansum(fit.value) for fit in fits)
    return _Totals(int(count), np.array(values), np.hstack(terms))


def _add(*parts: _Totals) -> _Totals:
    return _Totals(
        sum(part.count for part in parts),
        np.sum([part.values for part in parts], axis=0),
        np.sum([part.per_sample for part in parts], axis=0),
    )
