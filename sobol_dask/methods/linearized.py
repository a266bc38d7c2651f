"""Estimates that err by about the mean of an influence for each sample, as all of ours do."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sobol_dask.arrays import Floats


@dataclass(frozen=True)
class Linearized:
    """The generalized indices of one output, in the order of the method's rows.

    Attributes
    ----------
    values : array (index,)
    influences : array (index, sample)
    energy : array (sample,)
        Each sample's term of the output's total variance.
    replicates : array (index, resample), optional
        The indices of bootstrap resamples.
    """

    values: Floats
    influences: Floats
    energy: Floats
    replicates: Floats | None = None

    @classmethod
    def undefined(cls, indices: int, n: int) -> Self:
        """What a constant output has."""
        return cls(np.full(indices, np.nan), np.full((indices, n), np.nan), np.zeros(n))

    @property
    def variance(self) -> float:
        return float(self.energy.mean())
