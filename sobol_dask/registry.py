"""The methods, and the other choices that the options, the command line and study files share.

Nothing heavy is imported here, so that ``sobol-dask --help`` answers at once.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Method:
    """A function from `Prepared` outputs to a `Result`, by its path, and what it needs."""

    path: str
    needs_arms: bool = False
    needs_inputs: bool = False

    def load(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(self.path)


_PICK_FREEZE = Method("sobol_dask.methods.pick_freeze.reduction:reduce", needs_arms=True)

METHODS = {
    "auto": _PICK_FREEZE,
    "janon": _PICK_FREEZE,
    "saltelli": _PICK_FREEZE,
    "surrogate": Method("sobol_dask.methods.surrogate.driver:analyze", needs_inputs=True),
}
ALIGNMENTS = ("hold", "fill", "rescale", "common")
INTERVALS = ("asymptotic", "bootstrap")
ON_FAILED = ("raise", "drop")
WEIGHTS = ("uniform", "trapezoid", "cell_size", "unit_variance")
SAMPLERS = ("sobol", "random")
