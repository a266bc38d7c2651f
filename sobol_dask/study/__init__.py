"""The `Study` facade, and the one call that does everything."""

from sobol_dask.study.facade import Study
from sobol_dask.study.one_call import sobol_indices

__all__ = ["Study", "sobol_indices"]
