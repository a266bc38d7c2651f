"""Weigh the surrogate's estimates against those of `auto`, so that they are never much worse.

On a Sobol' sequence `auto` can be nearly exact where no polynomial fits, as on a step, and its
influences do not show that. So it gets the benefit of the doubt: the surrogate takes over only as
far as the two disagree by more than the surrogate's own error explains.

Arrays are (index, coordinate), with one coordinate for generalized indices.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.design.sampling import Sampler
from sobol_dask.methods import intervals
from sobol_dask.methods.linearized import Linearized
from sobol_dask.methods.surrogate.control import Indices

# Each fold's surrogate is fitted on the other folds, so their errors are correlated. To second
# order that at most doubles the variance that the influences show.
_CROSS_FITTING = 2.0
# A residual that a few samples carry lives in the inputs' tails, most of which no sample has
# reached. The allowance for that is measured: see docs/accuracy.md.
_UNSEEN_TAILS = 40.0
_EXPLAINED_DISAGREEMENT = 3.0


@dataclass(frozen=True, eq=False)
class Rival:
    """The estimates of `auto`.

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
def blend(own: Indices, auto: Rival) -> tuple[Floats, Floats, Floats]:
    """Return the blended indices, the variance for their intervals, and the surrogate's weight."""
    weight = _weight(own, auto)
    difference = np.nan_to_num(own.values - auto.values)
    stated = own.independent * (_CROSS_FITTING + _UNSEEN_TAILS * np.nan_to_num(own.concentration))
    # Two bounds: the errors add up at worst, and the blend is this far from the surrogate's own.
    added = (np.nan_to_num(weight * np.sqrt(stated)) + (1 - weight) * np.sqrt(auto.stated)) ** 2
    shifted = stated + ((1 - weight) * difference) ** 2
    return auto.values + weight * difference, np.fmin(added, shifted), weight


def generalized(
    own: Indices,
    influences: Floats,
    auto: Linearized,
    sampler: Sampler,
    samples: NDArray[Any],
) -> Linearized:
    """Blend generalized indices.

    The influences that come out are scaled so that Var(ψ) / n is the variance, for any sampler.
    """
    n = len(samples)
    rival = Rival(
        auto.values[:, None],
        auto.influences.var(axis=1, keepdims=True) / n,
        intervals.variance(auto.influences, sampler, samples)[:, None],
        gain_of(auto, sampler, samples),
    )
    blended, variance, weight = blend(own, rival)
    mixed = weight * np.nan_to_num(influences) + (1 - weight) * auto.influences
    spread = mixed.var(axis=1, keepdims=True) / n
    scale = np.sqrt(np.divide(variance, spread, out=np.zeros_like(spread), where=spread > 0))
    return replace(auto, values=blended[:, 0], influences=mixed * scale, replicates=None)


def gain_of(auto: Linearized, sampler: Sampler, samples: NDArray[Any]) -> Floats | None:
    """The `Rival.gain` of an output, which its coordinates borrow."""
    if not sampler.balanced:
        return None
    return intervals.gain(auto.influences, sampler, samples)[:, None]


def _weight(own: Indices, auto: Rival) -> Floats:
    independent, variance = own.independent, auto.independent
    if auto.gain is not None:
        squares = np.where(independent > 0, (own.values - auto.values) ** 2 / independent, 0.0)
        shown = (squares.mean(axis=0) - _EXPLAINED_DISAGREEMENT) * independent
        variance = np.clip(shown, 0.0, variance * auto.gain)
    return np.nan_to_num(1 / (1 + (independent / variance) ** 3))
