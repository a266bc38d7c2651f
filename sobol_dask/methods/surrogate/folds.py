"""Cross-fitting: each fold of the samples gets a surrogate that has never seen it.

The products are chosen on a sketch of the output, a few random sums of its coordinates. All
coordinates then share them, and each gets coefficients of its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from sobol_dask.arrays import Floats
from sobol_dask.design.pairing import Pairing
from sobol_dask.methods.surrogate.families import Cells, Degrees, Family, Products, mixed
from sobol_dask.methods.surrogate.selection import Training, select

FOLDS = 4
SKETCH_WIDTH = 16
_MOST_SAMPLES = 2048
_MOST_RUNS = 2**14
_BLOCK_RUNS = 4096

Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Scheme:
    """What the surrogates of all outputs share. `from_b` is (arm, input), for n samples."""

    pairing: Pairing
    from_b: Flags
    families: Sequence[Family]
    n: int

    @property
    def fitted(self) -> int:
        """How many first samples are used for fitting."""
        return min(self.n, _MOST_SAMPLES)

    @cached_property
    def training_arms(self) -> NDArray[np.intp]:
        """The arms (sample, slot) to fit on. Where they are many, samples take turns at them."""
        a, b = self.pairing.a, self.pairing.b
        others = np.delete(np.arange(self.pairing.arms), [a, b])
        each = min(len(others), _MOST_RUNS // self.fitted - 2)
        turns = np.resize(others, (self.fitted, each))
        return np.column_stack([np.full(self.fitted, a), np.full(self.fitted, b), turns])

    @cached_property
    def arm_weights(self) -> Floats:
        """Weights for a mean over a sample's arms. An arm that resembles many counts for less."""
        signs = np.where(self.from_b, 1.0, -1.0)
        shared = (1 + signs @ signs.T / signs.shape[1]) / 2
        weights = 1 / (shared**3).sum(axis=1)
        return weights / weights.sum()

    def blocks(self, samples: slice, height: int) -> Iterator[tuple[int, slice]]:
        """Cut a tile's samples into blocks of one fold each, at positions within the tile.

        A fold is a run of consecutive samples, and so a balanced set of its own. The samples that
        no surrogate has seen join the last.
        """
        ends = [*(fold * self.fitted // FOLDS for fold in range(FOLDS)), self.n]
        for fold, (first, last) in enumerate(pairwise(ends)):
            stop = min(last, samples.stop) - samples.start
            for start in range(max(first - samples.start, 0), stop, height):
                yield fold, slice(start, min(start + height, stop))

    def training_runs(self, values: NDArray[Any], start: int) -> NDArray[Any]:
        """Pick (sample, slot, ...) from a tile (arm, sample, ...) that begins at sample `start`."""
        arms = self.training_arms[start : start + values.shape[1]]
        return values[arms, np.arange(len(arms))[:, None]]

    def training_cells(self, cells: Cells, start: int) -> Cells:
        """The cells (input, sample, slot) of those runs."""
        arms = self.training_arms[start : start + cells.shape[2]]
        return mixed(cells[:, :, : len(arms)], self.from_b[arms.T]).transpose(0, 2, 1)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The products of one fold, and the inverse of their normal equations."""

    degrees: Degrees
    inverse: Floats


def projection(coordinates: NDArray[np.intp], size: int) -> Floats:
    """The rows of the sketching matrix for some of an output's coordinates, by their number."""
    if size <= SKETCH_WIDTH:
        return np.eye(size)[coordinates]
    # SplitMix64: a row depends on its coordinate alone, and so not on the chunks.
    bits = (coordinates.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    shifts = np.arange(64 - SKETCH_WIDTH, 64, dtype=np.uint64)
    return ((bits[:, None] >> shifts) & np.uint64(1)) * 2.0 - 1


def choose(scheme: Scheme, cells: Cells, sketch: Floats, fold: int) -> Surrogate:
    """Choose the products of one fold, from the sketch (sample, slot, sum) of the others."""
    others = np.ones(scheme.fitted, dtype=bool)
    for own, block in scheme.blocks(slice(0, scheme.fitted), scheme.fitted):
        others[block] = own != fold
    runs = scheme.training_cells(cells, 0)[:, others]
    training = Training(scheme.families, runs, scheme.training_arms[others], scheme.from_b)
    expansion = select(training, sketch[others])
    values = _products(scheme, runs)(expansion.degrees)
    system = values @ values.T + np.diag(expansion.ridge * values.shape[1])
    return Surrogate(expansion.degrees, cho_solve(cho_factor(system), np.eye(len(system))))


def moments(
    scheme: Scheme, surrogates: Sequence[Surrogate], runs: Floats, cells: Cells, start: int
) -> list[Floats]:
    """Sum product × output over training runs (sample, slot, coordinate), for each surrogate."""
    n, slots, width = runs.shape
    cells = scheme.training_cells(cells, start)
    sums = [np.zeros((len(surrogate.degrees), width)) for surrogate in surrogates]
    for own, block in scheme.blocks(slice(start, start + n), max(1, _BLOCK_RUNS // slots)):
        products = _products(scheme, cells[:, block])
        for fold, surrogate in enumerate(surrogates):
            if fold != own:
                sums[fold] += products(surrogate.degrees) @ runs[block].reshape(-1, width)
    return sums


def coefficients(surrogates: Sequence[Surrogate], moments: Sequence[Floats]) -> list[Floats]:
    """The coefficients (product, coordinate) of each surrogate, from the moments of all tiles."""
    return [one.inverse @ sums for one, sums in zip(surrogates, moments, strict=True)]


def _products(scheme: Scheme, cells: Cells) -> Products:
    return Products(scheme.families, cells.reshape(len(cells), -1), np.float64)
