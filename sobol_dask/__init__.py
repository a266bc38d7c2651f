"""Sobol indices for expensive simulators whose output is a time series or a field.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

import importlib
import typing

from sobol_dask.errors import (
    AnalysisError,
    ClusterError,
    DefinitionError,
    FileFormatError,
    ModelError,
    SobolDaskError,
    SobolDaskWarning,
    StoreError,
)

__version__ = "0.1.0"

# The rest loads on first use, so that `sobol-dask --help` and each model's process start at once.
_HOMES = {
    "Choice": "design",
    "Command": "models.command",
    "Joint": "design",
    "Projected": "bases.projected",
    "Result": "result",
    "Seed": "design",
    "Study": "study",
    "align": "engine.alignment",
    "analyze": "methods.api",
    "concentration_bounds": "methods.bounds.api",
    "from_openturns": "interop",
    "from_runs": "interop",
    "from_salib": "interop",
    "from_scipy": "interop",
    "matrix_indices": "methods.matrix.api",
    "plot_convergence": "report.convergence",
    "project": "bases.api",
    "sobol_indices": "study",
}

if typing.TYPE_CHECKING:
    from sobol_dask.bases.api import project
    from sobol_dask.bases.projected import Projected
    from sobol_dask.design import Choice, Joint, Seed
    from sobol_dask.engine.alignment import align
    from sobol_dask.interop import from_openturns, from_runs, from_salib, from_scipy
    from sobol_dask.methods.api import analyze
    from sobol_dask.methods.bounds.api import concentration_bounds
    from sobol_dask.methods.matrix.api import matrix_indices
    from sobol_dask.models.command import Command
    from sobol_dask.report.convergence import plot_convergence
    from sobol_dask.result import Result
    from sobol_dask.study import Study, sobol_indices
else:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__():
        return __all__


__all__ = [
    "AnalysisError",
    "Choice",
    "ClusterError",
    "Command",
    "DefinitionError",
    "FileFormatError",
    "Joint",
    "ModelError",
    "Projected",
    "Result",
    "Seed",
    "SobolDaskError",
    "SobolDaskWarning",
    "StoreError",
    "Study",
    "align",
    "analyze",
    "concentration_bounds",
    "from_openturns",
    "from_runs",
    "from_salib",
    "from_scipy",
    "matrix_indices",
    "plot_convergence",
    "project",
    "sobol_indices",
]
