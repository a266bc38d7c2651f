"""Which numbers a method gives, and in what order."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from sobol_dask.arrays import Arrays, Flags, Floats
from sobol_dask.result.lookup import ORDERS


@dataclass(frozen=True)
class Measures:
    """Rows of estimates: each of `names` for every input in turn, then each pair's second order.

    An input here is whatever has an index. `subsets` has, for each, the JSON list of its members
    if it is a subset, and else nothing.
    """

    inputs: tuple[str, ...]
    subsets: tuple[str, ...]
    names: tuple[str, ...] = ORDERS
    pairs: tuple[tuple[int, int], ...] = ()

    @property
    def single_rows(self) -> int:
        return len(self.names) * len(self.inputs)

    @property
    def rows(self) -> int:
        return self.single_rows + len(self.pairs)

    def arrays(self, values: Floats, low: Floats, high: Floats) -> Arrays:
        """Split arrays (row, x) into the variables of a result: (input, x), (input, other, x)."""
        p, ends = len(self.inputs), {"": values, "_low": low, "_high": high}
        arrays = {
            name + end: rows[at * p : (at + 1) * p]
            for at, name in enumerate(self.names)
            for end, rows in ends.items()
        }
        for end, rows in ends.items() if self.pairs else ():
            i, j = np.transpose(self.pairs)
            square = arrays[f"second_order{end}"] = np.full((p, p, rows.shape[1]), np.nan)
            square[i, j] = square[j, i] = rows[self.single_rows :]
        return arrays

    def at_coordinates(
        self, values: Floats, below: Floats, above: Floats, spread: "Spread"
    ) -> Arrays:
        """The variables of one strip, from estimates (row, coordinate) and their reach."""
        values = np.where(spread.constant | np.isinf(values), np.nan, values)
        about = {"mean": spread.mean, "variance": spread.variance, "constant": spread.constant}
        return self.arrays(values, values - below, values + above) | about


@dataclass(frozen=True, eq=False)
class Spread:
    """How each coordinate of a strip varies."""

    mean: Floats
    variance: Floats
    constant: Flags


@dataclass(frozen=True, eq=False)
class Estimates:
    """What a method finds for one whole output: a value and an interval for each row.

    `covariance` is of the rows that are not pairs. `extra` are more figures about the output.
    """

    values: Floats
    low: Floats
    high: Floats
    covariance: Floats
    variance: float
    extra: Mapping[str, float] = field(default_factory=dict)
