"""Plan tasks, run them on dask workers, and record how each run ended.

On the driver, `driver` fills a `task_queue`, which asks the `pilot` for the size of a chunk and
hands blocks to the `dispatcher`. On each worker, a `plugin` holds the model, and `tasks` use it.
"""
