"""Analysis with a cross-fitted surrogate: `inputs` describes the design, `passes` reads tiles."""

from sobol_dask.analysis.surrogate.driver import analyze_surrogate

__all__ = ["analyze_surrogate"]
