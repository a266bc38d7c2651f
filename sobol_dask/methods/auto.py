"""Which method `auto` stands for: the surrogate wherever it can be had at a fair cost."""

import math

import xarray as xr

from sobol_dask.design.sampled import Sampled
from sobol_dask.engine.options import Options
from sobol_dask.engine.outputs import arrays_of
from sobol_dask.engine.runs import Runs
from sobol_dask.methods.surrogate.inputs import mismatch

FEWEST_SAMPLES_TO_GAIN = 16
# In multiply-adds for each component: about a minute of one core. Pick-freeze needs a tenth.
MOST_WORK = 1e10
_WORK_OF_A_READ, _WORK_OF_A_RUN = 20, 2000
SKIPPED = (
    "No surrogate was fitted, as these outputs are large. It would take about ten times as long, "
    'and often gives far narrower intervals: ask for it with estimator="surrogate".'
)


def choose(
    outputs: xr.Dataset, inputs: Sampled | None, options: Options
) -> tuple[str, tuple[str, ...]]:
    """Give the name of a method, and any note on the choice."""
    runs = Runs.of(outputs)
    if options.shapley:
        return "surrogate", ()
    if inputs is None or mismatch(runs, inputs):
        return "auto", ()
    if len(runs.arms) == 1 or not runs.paired.all():
        return "surrogate", ()
    if runs.n < FEWEST_SAMPLES_TO_GAIN:
        return "auto", ()
    pairs = math.comb(sum(arm.startswith("BA:") for arm in runs.arms), 2)
    each = 2 * len(runs.arms) + pairs + _WORK_OF_A_READ
    work = sum(y.size * each + runs.count * _WORK_OF_A_RUN for y in arrays_of(outputs).values())
    return ("surrogate", ()) if work <= MOST_WORK else ("auto", (SKIPPED,))
