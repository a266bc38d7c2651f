"""What is run: the inputs, the base samples, and the arms that mix them."""

from sobol_dask.design.arms import DONE, FAILED, PENDING, UNPLANNED, parse_run_id, run_id
from sobol_dask.design.definition import Design
from sobol_dask.design.inputs import Choice, Input, Seed
from sobol_dask.design.joint import Joint

__all__ = [
    "DONE",
    "FAILED",
    "PENDING",
    "UNPLANNED",
    "Choice",
    "Design",
    "Input",
    "Joint",
    "Seed",
    "parse_run_id",
    "run_id",
]
