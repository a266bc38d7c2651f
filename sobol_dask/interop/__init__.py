"""Inputs and runs that come from other tools, and tables of runs that are made elsewhere."""

from sobol_dask.interop.designs import from_openturns, from_salib, from_scipy
from sobol_dask.interop.ensemble.api import from_runs
from sobol_dask.interop.problems import as_inputs
from sobol_dask.interop.tables import ExternalRun, read_results, write_pending

__all__ = [
    "ExternalRun",
    "as_inputs",
    "from_openturns",
    "from_runs",
    "from_salib",
    "from_scipy",
    "read_results",
    "write_pending",
]
