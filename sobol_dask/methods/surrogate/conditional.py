"""The projections of a surrogate by conditional draws, for inputs under a Gaussian copula.

Every row is a combination of conditional means E_u g = E[g | the inputs u]. The first order is
E_u − E_none, the total is E_all − E_rest, and a Shapley effect is the mean of E_(u and i) − E_u
over the orders in which the inputs could be revealed. See Kucherenko, Tarantola and Annoni (2012)
and Song, Nelson and Staum (2016). Only the surrogate is evaluated, never the model.
"""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from sobol_dask.arrays import Flags, Floats
from sobol_dask.design.sampling import unit_points
from sobol_dask.methods.surrogate.folds import Surrogate
from sobol_dask.methods.surrogate.inputs import Space
from sobol_dask.methods.surrogate.projections import Decomposed

MOST_EXACT_PLAYERS = 5
_EVALUATIONS = 2**18  # For the Gram matrices of all folds, unless that leaves too few points.
_FEWEST_POINTS = 256
_POINTS_PER_ORDER = 32
_DRAWS = 8  # For each held-out run.


def project(surrogate: Surrogate, fold: int, folds: int) -> Decomposed:
    """Integrate on two independent Sobol' sequences, whose difference shows the error."""
    space, generator = surrogate.space, np.random.default_rng(fold)
    sets = len(_plan(space, generator)[0])
    count = max(_FEWEST_POINTS, 2 ** int(np.log2(_EVALUATIONS / (2 * folds * sets))))
    step = _POINTS_PER_ORDER if _samples_orders(space) else count
    grams, means = [], []
    for half in range(2):
        scores = _scores(space, unit_points("sobol", 2 * fold + half, len(space.names), count))
        gram: Any = 0.0
        for start in range(0, count, step):
            known, rows = _plan(space, generator)
            values = _evaluate(surrogate, _mixed(space, known, *scores[:, start : start + step]))
            # ⟨g, E_u g⟩ is the variance less half the mean square of what redrawing the rest does.
            changes = values - values[0]
            gram -= np.tensordot(rows, changes.mT @ changes, 1) / (2 * count)
            means.append(values[:2].mean(axis=(0, 1)))
        grams.append(gram)
    one, other = np.array(grams)
    return Decomposed(surrogate, np.mean(means, axis=0), (one + other) / 2, (one - other) / 2)


def parts(decomposed: Decomposed, unit: Floats, samples: Sequence[int]) -> Floats:
    """Unbiased estimates of P g (row, run, component) at some samples' unit points (input, run)."""
    space, points, plans = decomposed.surrogate.space, [], []
    same = None if _samples_orders(space) else _plan(space, np.random.default_rng(0))
    for scores, sample in zip(ndtri(unit.T), samples, strict=True):
        generator = np.random.default_rng(sample)
        fresh = _scores(space, generator.random((_DRAWS // 2, len(scores))))
        known, rows = same or _plan(space, generator)
        points.append(_mixed(space, known, scores, np.vstack([fresh, -fresh])))
        plans.append(rows)
    means = _evaluate(decomposed.surrogate, np.array(points)).mean(axis=2)
    found = np.einsum("nrs,nsc->rnc", plans, means)
    found[-1] = means[:, 0] - decomposed.mean
    return found


def alone(decomposed: Decomposed, j: int, unit: Floats) -> Floats:
    """E[g | one input] (point, component) at some of its unit points, less the mean."""
    space = decomposed.surrogate.space
    p, known = len(space.names), np.arange(len(space.names)) == j
    fresh = _scores(space, unit_points("sobol", j, p, 128)[0])
    points = [_mixed(space, known[None], np.full(p, z), fresh)[0] for z in ndtri(unit)]
    values = _evaluate(decomposed.surrogate, np.array([fresh, *points])).mean(axis=1)
    return values[1:] - values[0]


def _samples_orders(space: Space) -> bool:
    return space.shapley and space.players.sum() > MOST_EXACT_PLAYERS


def _plan(space: Space, generator: np.random.Generator) -> tuple[Flags, Floats]:
    """Sets of known inputs (set, input), all first and none second, and the rows (row, set)."""
    p, everything = len(space.members), np.ones(len(space.names), dtype=bool)
    sampled, count = _samples_orders(space), space.measures.rows
    terms = [(count, everything, ~everything, 1.0)]
    terms += [(row, own, ~everything, 1.0) for row, own in enumerate(space.members)]
    terms += [(p + row, everything, ~own, 1.0) for row, own in enumerate(space.members)]
    if space.shapley:
        players = np.flatnonzero(space.players).tolist()
        orders = (
            [tuple(generator.permutation(players).tolist())]
            if sampled
            else list(permutations(players))
        )
        for order in orders:
            after = np.logical_or.accumulate(space.members[list(order)])
            steps = zip(order, after, [~everything, *after], strict=False)
            terms += [(2 * p + row, more, less, 1 / len(orders)) for row, more, less in steps]
    # Sampled orders keep their repeats, so that every plan has the same number of sets.
    places: dict[object, int] = {}
    sets: list[Flags] = []
    rows = np.zeros((count + 1, 2 * len(terms)))
    for row, more, less, weight in terms:
        for known, sign in ((more, weight), (less, -weight)):
            key = known.tobytes(), sampled and 2 * p <= row < count
            if key not in places:
                places[key] = len(sets)
                sets.append(known)
            rows[row, places[key]] += sign
    return np.array(sets), rows[:, : len(sets)]


def _scores(space: Space, unit: Floats) -> Floats:
    assert space.correlation is not None
    return ndtri(unit) @ np.linalg.cholesky(space.correlation).T


def _mixed(space: Space, sets: Flags, given: Floats, fresh: Floats) -> Floats:
    """Move fresh normal scores to draws (set, point, input) that agree with `given` on each set."""
    assert space.correlation is not None
    on = sets[:, :, None] & sets[:, None, :]
    inner = np.where(on, space.correlation, np.eye(sets.shape[1]))
    slopes = np.linalg.solve(inner, sets[:, :, None] * space.correlation)
    return np.where(sets[:, None], given, fresh + (given - fresh) @ slopes)


def _evaluate(surrogate: Surrogate, scores: Floats) -> Floats:
    unit = ndtr(scores.reshape(-1, scores.shape[-1]).T)
    cells = np.array([x.cells(u) for x, u in zip(surrogate.space.families, unit, strict=True)])
    values = [surrogate(cells[:, start : start + 4096]) for start in range(0, cells.shape[1], 4096)]
    return np.vstack(values).reshape(*scores.shape[:-1], -1)
