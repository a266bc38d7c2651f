"""The tasks of a surrogate analysis: what is done to one tile, or to one strip's sums."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.arrays import Arrays, Floats, add
from sobol_dask.design.sampling import Sampler
from sobol_dask.engine.metric import Factored
from sobol_dask.engine.tiles import flat
from sobol_dask.engine.windows import Summed, Windows
from sobol_dask.methods import intervals
from sobol_dask.methods.pick_freeze import coordinates
from sobol_dask.methods.pick_freeze.formulas import Estimator
from sobol_dask.methods.pick_freeze.sums import Sums
from sobol_dask.methods.surrogate import bracket, conditional, control, folds, projections
from sobol_dask.methods.surrogate.blending import Rival
from sobol_dask.methods.surrogate.bracket import Bracket, Setting
from sobol_dask.methods.surrogate.folds import Scheme
from sobol_dask.methods.surrogate.projections import Decomposed
from sobol_dask.methods.surrogate.scaling import Scaling

# The share of a sketch that goes to all coordinates alike, so that quiet ones get components too.
_EVEN_SHARE = 0.02
_TERM_VALUES = 2**19


@dataclass(frozen=True, eq=False)
class Terms:
    """Sums over coordinates (kind, row, sample), and `bracket.sums` if they were asked for.

    For cumulative indices, `per_stretch` is like `per_sample`, with one more axis.
    """

    per_sample: Floats
    per_coordinate: Floats | float
    per_stretch: Summed | None = None

    def __sizeof__(self) -> int:
        stretches = self.per_stretch.terms.nbytes if self.per_stretch else 0
        return self.per_sample.nbytes + np.asarray(self.per_coordinate).nbytes + stretches


def sketch(
    tile: Any,
    scheme: Scheme,
    scaling: Scaling,
    *,
    start: int,
    region: tuple[slice, ...],
    shape: tuple[int, ...],
    variance: float,
) -> Floats:
    """This tile's part (run, sum) of the sketch of an output of this shape and variance."""
    runs, size = _training_runs(tile, scheme, scaling, start), int(np.prod(shape))
    numbers = (
        np.ravel_multi_index(tuple(np.mgrid[region]), shape).ravel() if shape else np.arange(1)
    )
    diagonal = scaling.metric.diagonal
    even = _EVEN_SHARE / size * (diagonal > 0)
    if not isinstance(scaling.metric, Factored):
        return runs @ (
            folds.projection(numbers, size) * np.sqrt(diagonal / variance + even)[:, None]
        )
    both = np.hstack([scaling.metric.root(runs) / np.sqrt(variance), runs * np.sqrt(even)])
    return both @ folds.projection(np.arange(both.shape[1]), both.shape[1])


def fit(scheme: Scheme, sketch: Floats, *, fold: int) -> Decomposed | None:
    if not np.isfinite(sketch).all():
        return None
    surrogate = folds.fit(scheme, sketch, fold)
    if scheme.space.correlation is not None:
        return conditional.project(surrogate, fold, scheme.folds)
    return projections.project(surrogate, guess=scheme.paired < scheme.n)


def guess(surrogates: Sequence[Decomposed]) -> Floats:
    """The share of the residual to expect in each row; for want of better, that of g itself."""
    shares = []
    for one in surrogates:
        own = np.einsum("rcc,c->r", one.gram, one.surrogate.shares)
        shares.append(
            np.clip(own[:-1] / max(own[-1], 1e-300), 0, 1) if one.guess is None else one.guess
        )
    return np.mean(shares, axis=0)


def loadings(
    tile: Any, scheme: Scheme, scaling: Scaling, surrogates: Sequence[Decomposed], *, start: int
) -> list[Floats]:
    """This tile's part of each fold's loadings (constant then component, coordinate)."""
    runs, found = _training_runs(tile, scheme, scaling, start), []
    first = scheme.runs_in(slice(start, start)).start
    for surrogate in (one.surrogate for one in surrogates):
        here = (surrogate.runs >= first) & (surrogate.runs < first + len(runs))
        scores = np.zeros((len(runs), surrogate.scores.shape[1] + 1))
        scores[surrogate.runs[here] - first] = np.insert(surrogate.scores[here], 0, 1.0, axis=1)
        found.append(scores.T @ runs / max(len(surrogate.runs), 1))
    return found


def add_loadings(*parts: list[Floats]) -> list[Floats]:
    return [add(*of_fold) for of_fold in zip(*parts, strict=True)]


@np.errstate(all="ignore")
def terms(
    tile: Any,
    scheme: Scheme,
    scaling: Scaling,
    surrogates: Sequence[Decomposed],
    loadings: Sequence[Floats],
    *,
    start: int,
    per_coordinate: bool,
    windows: Windows | None,
    region: tuple[slice, ...],
) -> Terms:
    values, parts, by_stretch = scaling.standardized(flat(tile)), {}, dict[Any, Floats]()
    sums = np.zeros((9, scheme.space.measures.rows + 2, values.shape[2] * per_coordinate))
    stretches = windows.stretches(region, scaling.metric.diagonal) if windows else None
    for split in control.splits(scheme, surrogates, loadings, values, start):
        parts[samples := tuple(split.samples.tolist())] = split.summed(scaling.metric)
        for part in _some_coordinates(split) if per_coordinate or stretches else ():
            each = split.at_coordinates(part)
            if per_coordinate:
                sums[..., part] += bracket.sums(each)
            if stretches:
                by_stretch[samples] = by_stretch.get(samples, 0.0) + stretches.sum(each, part)
    per_stretch = Summed(stretches.first, _in_order(by_stretch)) if stretches else None
    return Terms(_in_order(parts), sums, per_stretch)


@np.errstate(all="ignore")
def unit_variance_terms(
    tile: Any,
    scheme: Scheme,
    scaling: Scaling,
    surrogates: Sequence[Decomposed],
    loadings: Sequence[Floats],
    found: Bracket,
    *,
    start: int,
) -> Terms:
    values, parts = scaling.standardized(flat(tile)), {}
    variances = np.where(scaling.metric.counted, found.variance, 0.0)
    for split in control.splits(scheme, surrogates, loadings, values, start):
        each = [
            control.with_own_scales(split.at_coordinates(at), variances[at], found.values[:, at])
            for at in _some_coordinates(split)
        ]
        parts[tuple(split.samples.tolist())] = add(*each)
    return Terms(_in_order(parts), 0.0)


def join(*parts: Terms) -> Terms:
    """Join the terms of one strip's tiles, given in the order of their samples."""
    per_sample = np.concatenate([part.per_sample for part in parts], axis=2)
    stretched = [part.per_stretch for part in parts if part.per_stretch]
    per_stretch = None
    if stretched:
        per_stretch = replace(
            stretched[0], terms=np.concatenate([x.terms for x in stretched], axis=2)
        )
    return Terms(per_sample, add(*(part.per_coordinate for part in parts)), per_stretch)


def bracket_of(strip: Terms, setting: Setting) -> Bracket:
    return Bracket.of(np.asarray(strip.per_coordinate), setting)


def rival(
    summed: Sums,
    spread: coordinates.Centred,
    *,
    estimator: Estimator,
    sampler: Sampler,
    gain: Floats | None,
) -> Rival:
    values, squares = coordinates.finalize(estimator, summed, spread)
    stated = intervals.coordinate_variance(squares, sampler, summed.n)
    return Rival(values, squares / summed.n, stated, gain)


def per_coordinate(found: Bracket, scaling: Scaling, rival: Rival | None = None) -> Arrays:
    values, low, high = (found if rival is None else found.blended(rival)[0]).ends()
    values[:, scaling.scale == 0] = np.nan
    return found.setting.space.measures.at_coordinates(
        values, values - low, high - values, scaling.spread
    )


def _training_runs(tile: Any, scheme: Scheme, scaling: Scaling, start: int) -> Floats:
    values = flat(tile)
    runs = scheme.runs_in(slice(start, start + values.shape[1]))
    arms = scheme.arms[runs] if len(values) > 1 else 0
    return scaling.standardized(values[arms, scheme.samples[runs] - start])


def _some_coordinates(split: control.Split) -> Iterator[slice]:
    """Few enough at a time that their terms stay in the cache."""
    rows, _, samples, _ = split.parts.shape
    step = max(16, _TERM_VALUES // (2 * rows * samples))
    return (slice(start, start + step) for start in range(0, split.residual.shape[2], step))


def _in_order(parts: dict[Any, NDArray[Any]]) -> Floats:
    order = np.argsort(np.concatenate(list(parts)))
    return np.concatenate(list(parts.values()), axis=2)[:, :, order]
