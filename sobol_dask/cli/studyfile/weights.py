"""Weights of the coordinates, by name or from a file."""

from pathlib import Path

import xarray as xr

from sobol_dask.cli.studyfile.mistakes import as_toml, keyword
from sobol_dask.errors import DefinitionError
from sobol_dask.registry import WEIGHTS


def read_weights(given: str, folder: Path) -> str | xr.DataArray:
    if keyword(given) in WEIGHTS:
        return keyword(given)
    file = folder / given
    if not file.is_file():
        raise DefinitionError(
            f"weights must be {', '.join(WEIGHTS)} or a NetCDF file, and {as_toml(given)} is none."
        )
    try:
        return xr.load_dataarray(file)
    except (OSError, ValueError):
        raise DefinitionError(
            f"{file} is not a NetCDF file with exactly one variable. Write the weights with "
            "xarray's DataArray.to_netcdf."
        ) from None
