"""From labelled outputs to labelled indices: tiles, sums, a tree reduction, a result.

`preparation` checks the outputs and picks the samples, `reduction` reads them, and `assembly`
labels what comes out. Nothing here knows of the store.
"""

from sobol_dask.analysis.api import analyze, analyze_with_design, convergence

__all__ = ["analyze", "analyze_with_design", "convergence"]
