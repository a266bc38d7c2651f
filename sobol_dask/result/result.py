"""The ``Result`` class, a thin front over the modules beside it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr


@dataclass(frozen=True, eq=False)
class Result:
    """Sobol indices with their intervals."""

    generalized: xr.Dataset
    per_coordinate: Mapping[str, xr.Dataset]
    attrs: dict[str, Any]
    covariance: xr.DataArray | None = None
