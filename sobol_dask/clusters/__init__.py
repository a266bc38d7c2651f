"""Places to run: local workers, a batch queue, or a scheduler that is already there.

Each is a context manager that gives a plain ``distributed.Client``. The workers that are started
here have a thread for each run that they can make; any others are taken to have one for each core.
"""

from sobol_dask.clusters.local import local_client

__all__ = ["local_client"]
