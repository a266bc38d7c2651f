"""Places to run: local workers, a batch queue, or a scheduler that is already there.

Each module has one context manager that gives a plain ``distributed.Client``, whose workers have
as many threads as they own cores.
"""

from sobol_dask.clusters.local import local_client

__all__ = ["local_client"]
