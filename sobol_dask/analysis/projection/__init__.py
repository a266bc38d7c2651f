"""Functional outputs: coefficients on a basis, and the share of variance that they keep."""

from sobol_dask.analysis.projection.api import project
from sobol_dask.analysis.projection.share import separate_residuals

__all__ = ["project", "separate_residuals"]
