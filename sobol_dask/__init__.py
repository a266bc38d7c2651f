"""Sobol indices for expensive simulators whose output is a time series or a field.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from importlib import import_module as _import_module

__version__ = "0.1.0"

# Names load on first use, so that `sobol-dask --help` and each model's process start at once.
_EXPORTS = {
    "analysis": ["analyze"],
    "analysis.projection": ["project"],
    "design": ["Choice", "Seed"],
    "errors": ["AnalysisError", "ClusterError", "DefinitionError", "FileFormatError", "ModelError",
               "SobolDaskError", "SobolDaskWarning", "StoreError"],
    "interop": ["from_openturns", "from_salib", "from_scipy"],
    "models.command": ["Command"],
    "result": ["Result"],
    "study": ["Study", "sobol_indices"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
