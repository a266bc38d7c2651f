"""All outputs at once: the leading index of each input for each."""

from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from sobol_dask.result import lookup
from sobol_dask.result.parts import Parts

SMALL = 0.05  # the share of the variance that divides inputs that matter from those that do not
_MANY_ALIKE = 12


@dataclass(frozen=True, eq=False)
class Overview:
    """Tables (input, output), with the input first that has the largest index anywhere.

    Constant outputs are left out of them.
    """

    measure: str
    value: pd.DataFrame
    low: pd.DataFrame
    high: pd.DataFrame
    constant: list[str]

    @classmethod
    def of(cls, result: Parts, measure: str | None = None, inputs: list[str] | None = None) -> Self:
        indices = result.generalized
        measure = measure or lookup.leading(indices)
        names = inputs or lookup.singles(indices) or lookup.subsets(indices)
        value, low, high = (
            indices[name].sel(input=names).transpose("input", "output").to_pandas()
            for name in lookup.with_interval(measure)
        )
        varying = value.notna().any().to_numpy()
        order = np.argsort(-value.fillna(0).max(axis=1).to_numpy(), kind="stable")
        tables = (table.iloc[order, varying] for table in (value, low, high))
        return cls(measure, *tables, constant=list(value.columns[~varying]))  # type: ignore[misc]

    @property
    def half_width(self) -> float:
        """That of the widest interval."""
        return float((self.high - self.low).max().max()) / 2


def field_hint(result: Parts) -> str | None:
    """Suggest one field in place of a wide table's many outputs."""
    shapes = Counter(
        (tuple(field["variance"].shape), field.attrs.get("units"))
        for field in result.per_coordinate.values()
    )
    count = max(shapes.values(), default=0)
    if count <= _MANY_ALIKE:
        return None
    return (
        f"{count:,} outputs have the same shape. If they are one quantity at many places, have the "
        'model return them as one field, as xr.DataArray(frame, dims=("time", "node")) does: it '
        "gets one set of indices and maps, and takes far fewer files. For the stored runs, analyse "
        'study.outputs.to_dataarray("node").'
    )
