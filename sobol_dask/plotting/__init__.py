"""Figures of results, and the report. matplotlib is imported only when something is drawn."""

from sobol_dask.plotting.convergence import plot_convergence
from sobol_dask.plotting.failures import plot_failures

__all__ = ["plot_convergence", "plot_failures"]
