"""Principal components of an output that may be larger than memory, in either direction.

They are fitted on every arm. Fitted on A and B alone, they would suit those arms better than the
others, and bias the indices when the runs are few.
"""

from collections.abc import Callable
from typing import Any

import dask
import numpy as np
from scipy import linalg

from sobol_dask.arrays import Floats
from sobol_dask.bases import orthonormal
from sobol_dask.bases.curves import Curves, cut_like

#: Up to this many points, the covariance matrix is formed in one read and decomposed exactly.
EXACT_POINTS = 2000
_SPARE_DIRECTIONS = 10
_MOST_ITERATIONS = 8
#: Iteration stops once a further step adds less than this share of the variance.
_SETTLED = 1e-4


def components(curves: Curves) -> Callable[[int], Floats]:
    """Return a function from m to the m leading components, orthonormal under the weights."""
    weights = curves.weights.ravel()
    y, (mean, _) = curves.values, curves.moments
    centred = (y - cut_like(y, mean)) * cut_like(y, np.sqrt(curves.weights))
    every = _exact(curves, centred) if weights.size <= EXACT_POINTS else None

    def leading(m: int) -> Floats:
        orthonormal.check_terms(m, weights)
        rows = _iterated(curves, centred, m) if every is None else every[:m]
        # An eigenvector's sign is arbitrary. Ties are common, so take the first of the large ones.
        size = np.abs(rows)
        first = np.argmax(size > 0.9 * size.max(axis=1, keepdims=True), axis=1)
        return orthonormal.unweighted(rows * np.sign(rows[np.arange(m), first])[:, None], weights)

    return leading


def _exact(curves: Curves, centred: Any) -> Floats:
    others = tuple(range(curves.grid_axes[0]))
    if dask.is_dask_collection(centred) and max(centred.numblocks[len(others) :]) > 1:
        chunks = dict.fromkeys(others[1:], "auto") | dict.fromkeys(curves.grid_axes, -1)
        centred = centred.rechunk(chunks, block_size_limit=2**25)
    gram = curves.scheduler.compute(np.tensordot(centred, centred, (others, others)))
    counted = curves.weights.ravel() > 0
    gram = gram.reshape(counted.size, -1)[np.ix_(counted, counted)]
    rows = np.zeros((len(gram), counted.size))
    rows[:, counted] = np.linalg.eigh(gram)[1].T[::-1]
    return rows


def _iterated(curves: Curves, centred: Any, m: int) -> Floats:
    """Subspace iteration from a seeded random start, at two reads a step.

    Only the directions (m, k) are in this process. The scores stay with the workers.
    """
    scheduler, others = curves.scheduler, tuple(range(curves.grid_axes[0]))
    counted = curves.weights.ravel() > 0
    width = min(m + _SPARE_DIRECTIONS, int(counted.sum()))
    rows = np.random.default_rng(0).standard_normal((width, counted.size)) * counted
    captured = 0.0
    for step in range(_MOST_ITERATIONS + 1):
        scores = scheduler.persist(curves.dot(centred, rows))
        if step:
            gram = scheduler.compute(np.tensordot(scores, scores, (others, others)))
            variances, rotation = np.linalg.eigh(gram)
            gain, captured = variances[-m:].sum() - captured, variances[-m:].sum()
            if gain <= _SETTLED * captured or step == _MOST_ITERATIONS:
                break
        turned = scheduler.compute(np.tensordot(scores, centred, (others, others)))
        columns = turned.reshape(width, -1)[:, counted].T
        rows[:, counted] = linalg.qr(columns, mode="economic", overwrite_a=True)[0].T
    return rotation.T[::-1][:m] @ rows
