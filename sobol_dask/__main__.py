"""``python -m sobol_dask`` is the ``sobol-dask`` command."""

from sobol_dask.cli import main

if __name__ == "__main__":
    main(prog_name="sobol-dask")
