"""The data of a result, which is all that the modules beside it need."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Parts:
    generalized: xr.Dataset
    per_coordinate: Mapping[str, xr.Dataset]
    attrs: dict[str, Any]
    covariance: xr.DataArray | None = None
    main_effects: Mapping[str, xr.Dataset] = field(default_factory=dict)
    cumulative: Mapping[str, xr.Dataset] = field(default_factory=dict)
