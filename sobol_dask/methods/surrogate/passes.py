"""The tasks of a surrogate analysis: what is done to one tile, or to one strip's sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sobol_dask.arrays import Arrays, Floats, add
from sobol_dask.design.sampling import Sampler
from sobol_dask.engine.metric import Metric
from sobol_dask.methods import intervals
from sobol_dask.methods.measures import Measures
from sobol_dask.methods.pick_freeze import coordinates
from sobol_dask.methods.pick_freeze.formulas import Estimator
from sobol_dask.methods.pick_freeze.sums import Sums
from sobol_dask.methods.surrogate import blending, control, folds
from sobol_dask.methods.surrogate.families import Cells
from sobol_dask.methods.surrogate.folds import Scheme, Surrogate
from sobol_dask.methods.surrogate.frames import Frame

Tile = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Rows:
    """Where a tile's samples start among the kept ones, and their cells."""

    start: int
    cells: Cells


@dataclass(frozen=True, eq=False)
class Terms:
    """Sums over coordinates (term, sample), and those over samples if they were asked for."""

    per_sample: Floats
    per_coordinate: Floats | float

    def __sizeof__(self) -> int:
        return self.per_sample.nbytes + np.asarray(self.per_coordinate).nbytes


def frame(
    summed: Sums,
    guess: Floats,
    metric: Metric,
    estimator: Estimator,
    dtype: DTypeLike,
    unit_variance: bool,
) -> Frame:
    return Frame.of(coordinates.spread(summed, guess, estimator, dtype), metric, unit_variance)


def sketch(
    tile: Tile,
    rows: Rows,
    scheme: Scheme,
    frame: Frame,
    region: tuple[slice, ...],
    shape: tuple[int, ...],
) -> Floats:
    """This tile's part (sample, slot, sum) of the sketch of an output of this shape."""
    runs = frame.weighted(frame.standardized(scheme.training_runs(np.asarray(tile), rows.start)))
    if frame.root.ndim == 2 or not shape:
        return runs @ folds.projection(np.arange(runs.shape[2]), runs.shape[2])
    numbers = np.ravel_multi_index(tuple(np.mgrid[region]), shape).ravel()
    return runs @ folds.projection(numbers, int(np.prod(shape)))


def moments(
    tile: Tile, rows: Rows, scheme: Scheme, frame: Frame, surrogates: Sequence[Surrogate]
) -> list[Floats]:
    runs = frame.standardized(scheme.training_runs(np.asarray(tile), rows.start))
    return folds.moments(scheme, surrogates, runs, rows.cells, rows.start)


def add_moments(*parts: list[Floats]) -> list[Floats]:
    return [add(*of_fold) for of_fold in zip(*parts, strict=True)]


def terms(
    tile: Tile,
    rows: Rows,
    scheme: Scheme,
    frame: Frame,
    surrogates: Sequence[Surrogate],
    coefficients: Sequence[Floats],
    per_coordinate: bool,
) -> Terms:
    values = frame.standardized(np.asarray(tile))
    per_sample: list[Floats] = []
    sums: Floats | float = 0.0
    for block in control.blocks(scheme, surrogates, coefficients, values, rows.cells, rows.start):
        per_sample.append(block.summed_terms(frame))
        if per_coordinate:
            sums += control.coordinate_sums(block.coordinate_terms())
    return Terms(np.hstack(per_sample), sums)


def join(*parts: Terms) -> Terms:
    """Join the terms of one strip's tiles, given in the order of their samples."""
    per_sample = np.hstack([part.per_sample for part in parts])
    return Terms(per_sample, add(*(part.per_coordinate for part in parts)))


def unit_variance_terms(
    tile: Tile,
    rows: Rows,
    scheme: Scheme,
    frame: Frame,
    surrogates: Sequence[Surrogate],
    coefficients: Sequence[Floats],
    strip: Terms,
) -> Terms:
    values, sums = frame.standardized(np.asarray(tile)), np.asarray(strip.per_coordinate)
    blocks = control.blocks(scheme, surrogates, coefficients, values, rows.cells, rows.start)
    parts = [control.unit_variance_terms(b.coordinate_terms(), sums, scheme.n) for b in blocks]
    return Terms(np.hstack(parts), 0.0)


def per_coordinate(
    strip: Terms,
    summed: Sums,
    guess: Floats,
    estimator: Estimator,
    dtype: DTypeLike,
    sampler: Sampler,
    measures: Measures,
    gain: Floats | None,
    confidence: float,
) -> Arrays:
    """Blend a strip's indices with those that `auto` makes of its sums."""
    n, spread = summed.n, coordinates.spread(summed, guess, estimator, dtype)
    auto, squares = coordinates.finalize(estimator, summed, spread)
    stated = intervals.coordinate_variance(squares, sampler, n)
    own = control.coordinate_indices(np.asarray(strip.per_coordinate), n)
    rival = blending.Rival(auto, squares / n, stated, gain)
    values, variances, _ = blending.blend(own, rival)
    half_widths = intervals.half_width(variances, confidence)
    return measures.at_coordinates(values, half_widths, half_widths, spread)
