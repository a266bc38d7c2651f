"""Extend a study until its intervals are narrow enough, or its budget is spent."""

import numbers
import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from sobol_dask.design import Input
from sobol_dask.design.definition import whole_number
from sobol_dask.engine.options import Options
from sobol_dask.errors import DefinitionError, SobolDaskWarning
from sobol_dask.evaluation.driver import evaluate, workers_for
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.evaluation.stopping import stopping_cleanly
from sobol_dask.models.protocol import Model
from sobol_dask.result import Result
from sobol_dask.store import Location, Snapshot
from sobol_dask.study import tables
from sobol_dask.study.analysing import analyze
from sobol_dask.study.defining import extend

# With fewer samples an interval is narrow by luck too often to stop on.
_LEAST_N = 64


def run_until(
    location: Location,
    live: Mapping[str, Input],
    model: Model,
    half_width: float,
    max_runs: int,
    options: dict[str, Any],
) -> Result:
    if not (isinstance(half_width, numbers.Real) and half_width > 0):
        raise DefinitionError(f"half_width must be a positive number, not {half_width!r}.")
    study = Snapshot.open(location)
    arms = len(study.design.arms)
    most = whole_number("max_runs", max_runs, least=1) // arms
    if study.n > most and tables.status(study).pending:
        raise DefinitionError(
            f"The study starts with {study.n * arms:,} runs, over max_runs = {max_runs:,}. Start "
            "from a smaller n, or raise the budget."
        )
    running, analysing = split_options(options)
    with workers_for(RunOptions(**running), model) as client:
        while True:
            evaluate(location, model, RunOptions(**running | {"client": client}))
            study = Snapshot.open(location)
            running["retry_failed"] = False
            with stopping_cleanly(location.url):
                with warnings.catch_warnings(action="ignore", category=SobolDaskWarning):
                    widest = _widest(analyze(study, None, analysing | {"per_coordinate": False}))
                precise = widest <= half_width and study.n >= _LEAST_N
                if precise or (n := _next_size(study.n, most)) == study.n:
                    break
                extend(location, live, n, None, None)
    result = analyze(study, None, analysing)
    attrs = {**result.attrs, "stopped": "precision" if precise else "budget", "half_width": widest}
    if not precise:
        note = (
            f"The budget of {max_runs:,} runs ended the study at n = {study.n:,}, with a "
            f"half-width of {widest:.2g} where {half_width:g} was asked for."
        )
        warnings.warn(note, SobolDaskWarning, stacklevel=3)
        attrs["notes"] = [*attrs.get("notes", ()), note]
    return replace(result, attrs=attrs)


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Sort keywords into those of `run` and of `analyze`, checking the latter before any run."""
    names = {item.name for item in fields(RunOptions)}
    analysing = {key: value for key, value in options.items() if key not in names - {"client"}}
    Options.of(analysing)
    return {key: value for key, value in options.items() if key in names}, analysing


def _widest(result: Result) -> float:
    indices = result.generalized
    widths = [indices[f"{o}_high"] - indices[f"{o}_low"] for o in ("first_order", "total_order")]
    # A constant output has no index, and more runs would not give it one.
    return float(np.nan_to_num(widths, nan=0.0, posinf=np.inf).max() / 2)


def _next_size(n: int, most: int) -> int:
    """Go to the next power of two; or, at the end of the budget, by eighths of it."""
    power = 1 << n.bit_length()
    step = max(1, power // 8)
    return max(n, min(power, most // step * step))
