"""The share of an output's variance that its coefficients keep."""

from typing import Any

import xarray as xr


def split_residuals(outputs: xr.Dataset, client: Any = None) -> xr.Dataset:
    """Drop the residual sketches of a coefficients-only study."""
    return outputs.drop_vars([name for name, y in outputs.items() if "residual_sketch" in y.dims])
