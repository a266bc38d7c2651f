"""Which columns of a sample depend on each other, linearly or not.

All tests work on ranks whose ties are broken at random. Under independence those are independent
permutations, whatever the inputs' distributions are, so one set of thresholds serves them all.
"""

import numpy as np
from scipy import special
from scipy.linalg import hadamard
from scipy.sparse.csgraph import connected_components

from sobol_dask.arrays import Flags, Floats

FALSE_ALARMS = 1e-3  # For a whole table, however many columns it has.

_DEGREE = 4
_TESTS = 4
_SPARE_ROWS = 10
_NEGLIGIBLE = 0.05  # A correlation that a huge sample could prove, and that changes no index.
_UNEXPLAINED = 1e-4  # Under this share of its variance, a column is a sum of others, rounded.
_WEAK = 0.15  # Pairs of a Sobol' sequence share this much of their waves by its construction.
_FUNCTIONAL = 1.5  # Two columns that share more waves than this nearly fix each other.


def ranks_of(keys: Floats, generator: np.random.Generator) -> Floats:
    """Give each value's rank as a point of (0, 1), shape (rows,)."""
    order = np.lexsort((generator.random(len(keys)), keys))
    return (np.argsort(order) + 0.5) / len(keys)


def dependent_sets(values: Floats, false_alarms: float = FALSE_ALARMS) -> list[list[int]]:
    """Part the columns of `values` (rows, columns) into sets, and give those of two or more."""
    n, p = values.shape
    if p < 2 or n < _SPARE_ROWS:
        return []
    generator = np.random.default_rng(0)
    ranks = np.column_stack([ranks_of(column, generator) for column in values.T])
    level = false_alarms / _TESTS
    pair_level = level / (p * (p - 1) / 2)
    correlation = np.atleast_2d(np.corrcoef(ranks.T))
    shared = _shared_waves(ranks)
    curved = special.chdtrc(_DEGREE**2, (n - 1) * shared) < pair_level
    linked = (curved & (shared > _NEGLIGIBLE**2)) | _correlated(correlation, n - 2, pair_level)
    np.fill_diagonal(linked, False)
    if balanced := _is_balanced(ranks):
        for i, j in np.argwhere(linked & (shared < _FUNCTIONAL)):
            linked[i, j] = shared[i, j] > _WEAK and not _share_a_digit(ranks[:, i], ranks[:, j])
    if n > p + _SPARE_ROWS:
        linked |= _sum_to_each_other(values)
    if n > p + _SPARE_ROWS and not balanced:
        linked |= _correlated(_partial(correlation), n - p, pair_level)
        chances = _chance_of_regression(correlation, connected_components(linked)[1], n)
        diffuse = (chances < 0.1 / p) & (chances.min() < level / p)
        linked |= np.outer(diffuse, diffuse)
    count, labels = connected_components(linked)
    sets = (np.flatnonzero(labels == label).tolist() for label in range(count))
    return [members for members in sets if len(members) > 1]


def _sum_to_each_other(values: Floats) -> Flags:
    """Link the columns of an exact sum, such as shares of 1, which no two of them show."""

    def links(rows: Floats) -> Flags:
        with np.errstate(all="ignore"):
            correlation = np.nan_to_num(np.atleast_2d(np.corrcoef(rows.T)))
        np.fill_diagonal(correlation, 1)
        bound = np.diag(_precision(correlation)) > 1 / _UNEXPLAINED
        return np.outer(bound, bound) & (_partial(correlation) ** 2 > 0.1)

    found = links(values)
    # One huge value in the same row makes any two columns look proportional.
    extreme = np.abs(values - np.median(values, axis=0)).argmax(axis=0)[found.any(axis=0)]
    rest = np.delete(values, extreme, axis=0)
    return found & links(rest) if found.any() and len(rest) > len(found) + 2 else found


def _precision(correlation: Floats) -> Floats:
    return np.linalg.inv(correlation + 1e-9 * np.eye(len(correlation))).astype(float)


def _partial(correlation: Floats) -> Floats:
    """Give each pair's correlation with the other columns held fixed, up to its sign."""
    precision = _precision(correlation)
    return precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))


def _correlated(correlation: Floats, freedom: int, level: float) -> Flags:
    """Student's test of each correlation."""
    squared = np.minimum(correlation**2, 1)
    return (special.betainc(freedom / 2, 0.5, 1 - squared) < level) & (squared > _NEGLIGIBLE**2)


def _shared_waves(ranks: Floats) -> Floats:
    """Sum the squared correlations of two columns' first cosine waves: Neyman's smooth test."""
    n, p = ranks.shape
    waves = np.sqrt(2) * np.cos(np.pi * ranks[..., None] * np.arange(1, _DEGREE + 1)).reshape(n, -1)
    return ((waves.T @ waves / n) ** 2).reshape(p, _DEGREE, p, _DEGREE).sum(axis=(1, 3))


def _chance_of_regression(correlation: Floats, sets: Floats, n: int) -> Floats:
    """Fisher's test of each column's regression on all the columns outside its own set."""
    chances, precision = np.ones(len(sets)), _precision(correlation)
    for own in (sets == label for label in np.unique(sets)):
        if others := int((~own).sum()):
            left = np.clip(np.diag(np.linalg.inv(precision[np.ix_(own, own)])), 0, 1)
            chance = special.betainc((n - others - 1) / 2, others / 2, left)
            chances[own] = np.where(1 - left > _NEGLIGIBLE**2 + others / n, chance, 1)
    return chances


def _is_balanced(ranks: Floats) -> bool:
    """Whether most pairs of columns fill their four quadrants far more evenly than chance does."""
    halves = np.where(ranks < 0.5, -1.0, 1.0)
    scores = np.abs(halves.T @ halves)[np.triu_indices(ranks.shape[1], 1)] / np.sqrt(len(ranks))
    return len(scores) >= 10 and bool(np.median(scores) < 0.45)


def _share_a_digit(one: Floats, other: Floats) -> bool:
    """Whether two columns form the chequerboard that some pairs of a Sobol' sequence do."""
    signs = hadamard(16)
    cells = np.histogram2d(one, other, 16, [[0, 1], [0, 1]])[0] / len(one)
    energy = (signs @ cells @ signs)[1:, 1:] ** 2
    spread = max(energy.sum(axis=0).max(), energy.sum(axis=1).max())
    return bool(energy.max() > 0.2 or spread > 0.7)
