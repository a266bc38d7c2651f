"""Part a quantity of any library of units into its numbers and its unit."""

from typing import Any

import numpy as np

from sobol_dask.models.fields import is_a


def split(value: Any) -> tuple[Any, dict[str, str]]:
    """Give the value without its unit, and the attributes that say which it was."""
    if is_a(value, "pint", "Quantity"):
        return value.magnitude, {"units": f"{value.units:~}"}
    if is_a(value, "pint_pandas", "PintArray"):
        return split(value.quantity)
    if is_a(value, "astropy.units", "Quantity"):
        return value.value, {"units": str(value.unit)}
    if is_a(value, "astropy.table", "Column"):
        return value.data, {} if value.unit is None else {"units": str(value.unit)}
    if is_a(value, "unyt", "unyt_array"):
        return value.view(np.ndarray), {"units": str(value.units)}
    if is_a(value, "quantities", "Quantity"):
        return value.magnitude, {"units": str(value.dimensionality)}
    if is_a(value, "openmm.unit", "Quantity"):
        return value.value_in_unit(value.unit), {"units": value.unit.get_symbol()}
    return value, {}
