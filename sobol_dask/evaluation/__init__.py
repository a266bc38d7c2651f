"""Plan tasks, run them on dask workers, and record how each run ended.

On the driver, `driver` sets a `campaign` going: it asks the `pilot` for the size of a chunk, then
hands blocks to the `dispatcher`. On each worker, a `station` holds the model, and `tasks` use it.
"""
