"""Chunk and combine: from tiles of outputs to sums of an estimator's terms.

A tile is an array (arm, sample, coordinate). The tiles that share their coordinates form a strip.
Each is read once. It is centred on a guess at the arms' means, and `recentring` later moves the
sums to the means of all samples.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.engine.metric import Diagonal, Factored, Metric
from sobol_dask.engine.windows import Stretches
from sobol_dask.methods.pick_freeze import fused
from sobol_dask.methods.pick_freeze.formulas import Estimator

# A block of one term: large enough to hide the cost of a call, small enough to stay in the cache.
BLOCK_VALUES = 32768
BLOCK_WIDTH = 512
WORKSPACE_VALUES = 2**22


@dataclass(frozen=True)
class Sums:
    """What is kept of some consecutive tiles of one strip.

    Attributes
    ----------
    per_sample : arrays (term, sample)
        Weighted sums over coordinates, for the generalized indices. One array for each tile.
    per_coordinate : array (row, coordinate)
        Sums over samples: of each centred arm, then each term, then each product of two terms.
        Without per-coordinate indices, of each arm and the variance's term only.
    per_stretch : arrays (term, sample, stretch)
        Like `per_sample`, for cumulative indices.
    """

    per_sample: tuple[Floats, ...]
    per_coordinate: Floats
    per_stretch: tuple[Floats, ...] = ()

    @property
    def n(self) -> int:
        return sum(part.shape[1] for part in self.per_sample)

    def __sizeof__(self) -> int:
        return self.per_coordinate.nbytes + sum(
            x.nbytes for x in self.per_sample + self.per_stretch
        )


@np.errstate(all="ignore")
def chunk(
    tile: NDArray[Any],
    guess: Floats,
    metric: Metric,
    estimator: Estimator,
    per_coordinate: bool,
    *,
    earlier: Sums | None = None,
    compiled: bool = False,
) -> Sums:
    """Sum the terms of one tile both ways, and add them in place to those of `earlier` tiles.

    `guess` (arm, coordinate) estimates the arms' means. `compiled` changes only the speed.
    """
    arms, n, width = tile.shape
    centre = centre_of(estimator, guess)
    if isinstance(metric, Factored):
        # S(L·Lᵀ; f) is the plain index of Lᵀ·f.
        ones = Diagonal(np.ones(metric.factor.shape[1]))
        mixed = chunk(
            metric.root(tile - centre), metric.root(guess - centre), ones, estimator, False
        )
        plain = chunk(
            tile, guess, Diagonal(np.ones(width)), estimator, per_coordinate, earlier=earlier
        )
        return Sums(plain.per_sample[:-1] + mixed.per_sample, plain.per_coordinate)
    summed = arms + (estimator.terms if per_coordinate else 1)
    products = list(estimator.products) if per_coordinate else []
    earlier = earlier or Sums((), np.zeros((summed + len(products), width)))
    over_coordinates, over_samples = np.zeros((estimator.terms, n)), earlier.per_coordinate
    if compiled and width >= fused.WIDTH // 2:
        program, sums = estimator.program, (over_coordinates, over_samples)
        fused.sum_tile(tile, centre, guess - centre, metric.diagonal, program, products, *sums)
    else:
        for samples, coordinates, block in blocks(estimator, tile, guess):
            over_coordinates[:, samples] += Diagonal(metric.diagonal[coordinates]).sum(block[arms:])
            rows, terms = over_samples[:, coordinates], list(block[arms:])
            rows[:summed] += np.ones(block.shape[1]) @ block[:summed]
            for row, (s, t) in zip(rows[summed:], products, strict=True):
                row += np.einsum("ik,ik->k", terms[s], terms[t])
    return Sums((*earlier.per_sample, over_coordinates), over_samples)


@np.errstate(all="ignore")
def combine(*parts: Sums) -> Sums:
    """Join the sums of one strip's tiles, given in the order of their samples."""
    if len(parts) == 1:
        return parts[0]
    per_coordinate = parts[0].per_coordinate + parts[1].per_coordinate
    for part in parts[2:]:
        per_coordinate += part.per_coordinate
    per_sample = tuple(terms for part in parts for terms in part.per_sample)
    return Sums(per_sample, per_coordinate, tuple(x for part in parts for x in part.per_stretch))


@np.errstate(all="ignore")
def by_stretch(
    tile: NDArray[Any], guess: Floats, stretches: Stretches, estimator: Estimator
) -> Floats:
    """Sum the terms of one tile over each stretch: (term, sample, stretch)."""
    summed = np.zeros((estimator.terms, tile.shape[1], stretches.count))
    for samples, coordinates, block in blocks(estimator, tile, guess):
        summed[:, samples] += stretches.sum(block[len(tile) :], coordinates)
    return summed


def blocks(
    estimator: Estimator, tile: NDArray[Any], guess: Floats
) -> Iterator[tuple[slice, slice, Floats]]:
    """Yield samples, coordinates, and the centred arms and the terms there, as one array.

    The array (arm then term, sample, coordinate) is overwritten by the next block.
    """
    arms, n, width = tile.shape
    kept = arms + estimator.terms
    depth = kept + estimator.program.scratch
    height, breadth = _block_shape(n, width, depth)
    memory = np.empty(depth * height * breadth)
    centre = centre_of(estimator, guess)
    for coordinates in _slices(width, breadth):
        means = guess[:, coordinates] - centre[coordinates]
        for samples in _slices(n, height):
            values = tile[:, samples, coordinates]
            block = _shaped(memory, depth, *values.shape[1:])
            np.subtract(values, centre[coordinates], out=block[:arms])
            estimator.program.run([*block[:arms], *means, *block[arms:]])
            yield samples, coordinates, block[:kept]


def centre_of(estimator: Estimator, means: Floats) -> Floats:
    """The mean of the arms A and B, which alone are independent of each other."""
    return (means[estimator.pairing.a] + means[estimator.pairing.b]) / 2


def recentring(estimator: Estimator, guess: Floats, means: Floats) -> Floats:
    """What to add to each term's mean (term, coordinate) to centre it on all samples.

    `means` are the arms' means over all samples, about the guess's centre. A term is quadratic in
    the outputs, so its mean is its value at their means, plus covariances that no centre changes.
    """
    exact = means - centre_of(estimator, means)
    used = guess - centre_of(estimator, guess)
    return _terms_at(estimator, exact, exact) - _terms_at(estimator, means, used)


@np.errstate(all="ignore")
def sample_terms(
    estimator: Estimator, sums: Sums, guess: Floats, shift: Floats, metric: Metric
) -> Floats:
    """A whole strip's part (term, sample) of the generalized terms, centred on all samples.

    `shift` is the `recentring` of each coordinate.
    """
    if isinstance(metric, Factored):
        means = sums.per_coordinate[: len(guess)] / sums.n
        guess = guess - centre_of(estimator, guess)
        shift = recentring(estimator, metric.root(guess), metric.root(means)).sum(axis=1)
    else:
        shift = metric.sum(shift)
    terms = np.concatenate(sums.per_sample, axis=1)
    terms += shift[:, None]
    return terms


def _terms_at(estimator: Estimator, arms: Floats, means: Floats) -> Floats:
    work = np.empty((estimator.terms + estimator.program.scratch, arms.shape[1]))
    estimator.program.run([*arms, *means, *work])
    return work[: estimator.terms]


def _block_shape(n: int, width: int, depth: int) -> tuple[int, int]:
    values = max(1, min(BLOCK_VALUES, WORKSPACE_VALUES // depth))
    widest = min(values, max(BLOCK_WIDTH, values // n))
    breadth = math.ceil(width / math.ceil(width / widest))
    return min(n, values // breadth), breadth


def _shaped(memory: Floats, depth: int, height: int, breadth: int) -> Floats:
    block = memory[: depth * height * breadth]
    if breadth < min(height, 32):
        # NumPy is fast along the axis that is contiguous, if that axis is long.
        return block.reshape(depth, breadth, height).transpose(0, 2, 1)
    return block.reshape(depth, height, breadth)


def _slices(length: int, step: int) -> Sequence[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]
