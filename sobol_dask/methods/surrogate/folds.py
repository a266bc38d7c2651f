"""Cross-fitting: each fold of the samples gets a surrogate that has never seen it.

A surrogate is fitted on the principal components of a sketch of the output, a few random sums of
its coordinates. Each coordinate then gets its own loadings on those components.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.methods.surrogate import chaos, process
from sobol_dask.methods.surrogate.chaos import Chaos, Training
from sobol_dask.methods.surrogate.families import Cells, Products
from sobol_dask.methods.surrogate.inputs import Points, Space
from sobol_dask.methods.surrogate.process import Process

SKETCH_WIDTH = 96
MOST_COMPONENTS = 48
_MOST_PAIRED, _MOST_PLAIN, _MOST_RUNS = 2048, 4096, 2**14  # To fit on.
_FEWEST_RUNS = 12
_KERNEL_RUNS = 384  # To choose the kernel on.
_PROCESS_RUNS, _PROCESS_VALUES = 2048, 3e7  # To condition it on; and that squared, times inputs.

Positions = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Scheme:
    """What the surrogates of all outputs share. The first `paired` samples have every arm.

    Attributes
    ----------
    fold_of : array (sample,)
    samples, arms : arrays (run,)
        The runs to fit on, by sample.
    turn : array (sample,)
        The order in which samples are taken for fitting.
    """

    space: Space
    points: Points
    paired: int
    fold_of: Positions
    samples: Positions
    arms: Positions
    turn: Positions

    @classmethod
    def of(cls, space: Space, points: Points, paired: int, shuffle: bool) -> Self:
        """A fold is a run of consecutive samples, and so a balanced set of its own.

        Samples that came in no known order, and may be sorted, are shuffled first.
        """
        n, pairing = points.cells.shape[2], space.pairing
        turn = np.arange(n)
        if shuffle:
            turn[paired:] = np.random.default_rng(0).permutation(turn[paired:])
        with_arms, plain = min(paired, _MOST_PAIRED), min(n - paired, _MOST_PLAIN)
        samples = np.flatnonzero((turn >= paired) & (turn < paired + plain))
        arms = np.full(len(samples), pairing.a if pairing else 0)
        if pairing and paired:
            # Where the arms are many, samples take turns at them.
            others = np.delete(np.arange(pairing.arms), [pairing.a, pairing.b])
            others = others[np.lexsort(space.from_b[others].T)]  # Whatever their order was.
            each = min(len(others), _MOST_RUNS // with_arms - 2)
            slots = np.insert(
                np.resize(others, (with_arms, each)), [0, 0], [pairing.a, pairing.b], 1
            )
            samples = np.r_[np.repeat(np.arange(with_arms), each + 2), samples]
            arms = np.r_[slots.ravel(), arms]
        folds = min(n, 8 if len(samples) <= 512 else 4)
        place, count = np.where(
            turn < paired, [turn, 0 * turn + with_arms], [turn - paired, 0 * turn + plain]
        )
        return cls(
            space,
            points,
            paired,
            np.minimum(place * folds // count, folds - 1),
            samples,
            arms,
            turn,
        )

    @property
    def n(self) -> int:
        return len(self.fold_of)

    @property
    def folds(self) -> int:
        return int(self.fold_of.max()) + 1

    def runs_in(self, samples: slice) -> slice:
        """Which of the runs to fit on belong to these samples."""
        return slice(*np.searchsorted(self.samples, [samples.start, samples.stop]).tolist())

    def blocks(self, samples: slice, height: int) -> Iterator[tuple[int, Positions]]:
        """Cut some samples into blocks of one fold each."""
        for fold in range(self.folds):
            own = samples.start + np.flatnonzero(self.fold_of[samples] == fold)
            yield from ((fold, own[start : start + height]) for start in range(0, len(own), height))

    def cells(self, arms: Positions, samples: Positions) -> Cells:
        """The cells (input, ...) of the runs with these arms and samples, which broadcast."""
        from_b, cells = np.moveaxis(self.space.from_b[arms], -1, 0), self.points.cells
        return np.where(from_b, cells[:, 1, samples], cells[:, 0, samples])

    @cached_property
    def arm_weights(self) -> Floats:
        """Weights for a mean over a sample's arms. An arm that resembles many counts for less."""
        signs = np.where(self.space.from_b, 1.0, -1.0)
        shared = (1 + signs @ signs.T / signs.shape[1]) / 2
        weights = 1 / (shared**3).sum(axis=1)
        return weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Functions of the inputs that stand for the components: a chaos plus a process.

    `scores` (run, component) are the components at the `runs` that it was fitted on. They have
    mean 0 and variance 1 there, and are uncorrelated. `shares` are of the sketch's variance.
    """

    space: Space
    chaos: Chaos
    process: Process | None
    runs: Positions
    scores: Floats
    shares: Floats

    def __call__(self, cells: Cells) -> Floats:
        """The components (run, component) at the runs whose cells are (input, run)."""
        products = Products(self.space.families, cells, np.float64)(self.chaos.degrees)
        values = products.T @ self.chaos.coefficients
        return values if self.process is None else values + self.process(cells)


def projection(coordinates: Positions, size: int) -> Floats:
    """The rows of the sketching matrix for some of `size` coordinates, by their number."""
    if size <= SKETCH_WIDTH:
        return np.eye(size)[coordinates]
    # SplitMix64: a row depends on its coordinate alone, and so not on the chunks.
    words = coordinates.astype(np.uint64)[:, None] * np.uint64(2) + np.array([1, 2], np.uint64)
    bits = words * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    signs = (bits[..., None] >> np.arange(64 - SKETCH_WIDTH // 2, 64, dtype=np.uint64)) & np.uint64(
        1
    )
    return signs.reshape(len(coordinates), -1) * 2.0 - 1


def fit(scheme: Scheme, sketch: Floats, fold: int) -> Surrogate:
    """Fit the surrogate of one fold, on the sketch (run, sum) of the others."""
    space = scheme.space
    runs, training = _training(scheme, fold)
    scores, shares = _components(sketch[runs])
    usable = any(len(family.values) > 1 for family in space.families)
    if not (usable and len(shares) and training.aside >= _FEWEST_RUNS):
        nothing = Chaos(np.zeros((1, len(space.names)), np.uint8), np.zeros((1, 1)))
        return Surrogate(space, nothing, None, runs, np.zeros((len(runs), 1)), np.ones(1))
    root = np.sqrt(shares)
    found, errors = chaos.fit(training, scores * root)
    error, share, fitted = float(np.square(errors).sum(axis=1).mean()), 0.0, None
    most = min(_PROCESS_RUNS, int((_PROCESS_VALUES / len(space.names)) ** 0.5))
    # A process costs far more than a chaos, and cannot take all of many runs.
    if error > (1e-5 if len(runs) <= most else 1e-2):
        fitted, others = _process(training, scores * root, most)
        gap = errors - others
        share = float(np.clip(np.sum(errors * gap) / (np.sum(gap * gap) + 1e-300), 0, 1))
        error = float(np.square(errors - share * gap).sum(axis=1).mean())
    # Components far below the error are not worth their cost.
    kept = 1 + int((np.cumsum(shares[::-1])[:-1] > 0.003 * error).sum())
    found = replace(found, coefficients=(1 - share) * (found.coefficients / root)[:, :kept])
    fitted = fitted and replace(fitted, weights=share * (fitted.weights / root)[:, :kept])
    return Surrogate(space, found, fitted, runs, scores[:, :kept], shares[:kept])


def _training(scheme: Scheme, fold: int) -> tuple[Positions, Training]:
    """The other folds' runs, with every sixth sample last, where it is kept aside."""
    runs = np.flatnonzero(scheme.fold_of[scheme.samples] != fold)
    turn = scheme.turn[scheme.samples[runs]]
    # Every sixth point of a Sobol' sequence would lie in one half of some range. Blocks do not.
    aside = turn // 4 % 6 == 5 if scheme.n >= 48 else turn % 5 == 4
    order = np.lexsort((turn, aside))
    runs, turn = runs[order], turn[order]
    samples, arms = scheme.samples[runs], scheme.arms[runs]
    starts = np.r_[True, turn[1:] != turn[:-1]][: len(runs)]
    a = np.flatnonzero(starts)[np.cumsum(starts) - 1]
    bases = np.array([a, a + (samples < scheme.paired)])
    cells, space = scheme.cells(arms, samples), scheme.space
    fitted = int((~aside).sum()) if aside.any() else 0
    return runs, Training(space.families, cells, arms, space.from_b, bases, fitted)


def _components(sketch: Floats) -> tuple[Floats, Floats]:
    """The scores (run, component) of the leading principal components, and their shares."""
    centred = sketch - sketch.sum(axis=0) / max(len(sketch), 1)
    variances, axes = np.linalg.eigh(centred.T @ centred / max(len(sketch), 1))
    kept = np.flatnonzero(variances > max(1e-10 * variances[-1], 1e-24))[::-1][:MOST_COMPONENTS]
    scores = centred @ (axes[:, kept] / np.sqrt(variances[kept]))
    return scores, variances[kept] / max(variances[kept].sum(), 1e-300)


def _process(training: Training, outputs: Floats, most: int) -> tuple[Process, Floats]:
    """Fit a process on up to `most` runs, and give its errors on the runs aside, as `chaos.fit`."""
    every, aside = np.arange(len(outputs)), training.aside
    # Runs that share no input with another tell the most.
    first = np.argsort((training.bases != every).all(axis=0), kind="stable")
    few = first[:_KERNEL_RUNS]
    kernel = process.learn(training.families, training.cells[:, few], outputs[few])
    used = np.sort(first[:most])
    seen = used[used < aside]
    features = kernel.features(training.cells)
    matrix = kernel.matrix(features[:, used], features[:, used])
    across = kernel.matrix(features[:, aside:], features[:, seen])
    # What looks like noise in a few runs may be resolved in many.
    noises = kernel.noise * np.array([1.0] if len(few) == len(every) else [0.03, 0.2, 1.0])
    known = matrix[: len(seen), : len(seen)]
    errors = [outputs[aside:] - across @ process.solve(known, x, outputs[seen]) for x in noises]
    best = int(np.argmin([np.vdot(x, x) for x in errors]))
    weights = kernel.size * process.solve(matrix, noises[best], outputs[used])
    return Process(replace(kernel, noise=noises[best]), training.cells[:, used], weights), errors[
        best
    ]
