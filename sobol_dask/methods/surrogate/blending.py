"""Weigh the surrogate's estimates against those of pick-freeze, so that they are never much worse.

On a Sobol' sequence pick-freeze can be nearly exact where no polynomial fits, as on a step, and its
influences do not show that. So it gets the benefit of the doubt: the surrogate takes over only as
far as the two disagree by more than the surrogate's own error explains.

Arrays are (index, coordinate), with one coordinate for generalized indices.
"""

from dataclasses import dataclass

import numpy as np

from sobol_dask.arrays import Floats

_EXPLAINED_DISAGREEMENT = 3.0


@dataclass(frozen=True, eq=False)
class Rival:
    """The estimates of pick-freeze, by the formulas of `auto`.

    Attributes
    ----------
    independent
        Their variance if samples were independent.
    stated
        The variance behind their intervals.
    gain
        The share of `independent` that blocks of a Sobol' sequence show; None for other samplers.
    """

    values: Floats
    independent: Floats
    stated: Floats
    gain: Floats | None


@np.errstate(all="ignore")
def blend(
    values: Floats, independent: Floats, stated: Floats, rival: Rival
) -> tuple[Floats, Floats, Floats]:
    """Return the blended indices, the variance for their intervals, and the surrogate's weight."""
    weight = _weight(values, independent, rival)
    difference = np.nan_to_num(values - rival.values)
    # Two bounds: the errors add up at worst, and the blend is this far from the surrogate's own.
    added = (np.nan_to_num(weight * np.sqrt(stated)) + (1 - weight) * np.sqrt(rival.stated)) ** 2
    shifted = stated + ((1 - weight) * difference) ** 2
    return rival.values + weight * difference, np.fmin(added, shifted), weight


def _weight(values: Floats, independent: Floats, rival: Rival) -> Floats:
    variance = rival.independent
    if rival.gain is not None:
        squares = np.where(independent > 0, (values - rival.values) ** 2 / independent, 0.0)
        shown = (squares.mean(axis=0) - _EXPLAINED_DISAGREEMENT) * independent
        variance = np.clip(shown, 0.0, variance * rival.gain)
    return np.nan_to_num(1 / (1 + (independent / variance) ** 3))
