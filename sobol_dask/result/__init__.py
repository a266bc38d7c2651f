"""Labelled indices: reading them, comparing them, and keeping them in files."""

from sobol_dask.result.result import Result

__all__ = ["Result"]
