"""Extend a study until its intervals are narrow enough, or its budget is spent."""

import numbers
import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import cache
from typing import Any

from sobol_dask.design import Design, Input
from sobol_dask.design.checks import whole_number
from sobol_dask.engine.options import Options
from sobol_dask.errors import DefinitionError, SobolDaskWarning
from sobol_dask.evaluation.driver import capacity, evaluate, workers_for
from sobol_dask.evaluation.options import RunOptions
from sobol_dask.evaluation.stopping import stopping_cleanly
from sobol_dask.methods import budget
from sobol_dask.models.protocol import Model
from sobol_dask.registry import METHODS
from sobol_dask.result import Result
from sobol_dask.store import Location, Snapshot, datasets
from sobol_dask.study import tables
from sobol_dask.study.analysing import analyze
from sobol_dask.study.defining import extend


def run_until(
    location: Location,
    live: Mapping[str, Input],
    model: Model,
    half_width: float | None,
    max_runs: int,
    options: dict[str, Any],
) -> Result:
    if not (half_width is None or (isinstance(half_width, numbers.Real) and half_width > 0)):
        raise DefinitionError(f"half_width must be a positive number, not {half_width!r}.")
    study, max_runs = Snapshot.open(location), whole_number("max_runs", max_runs, least=1)
    if study.total > max_runs and tables.status(study).pending:
        raise DefinitionError(
            f"The study starts with {study.total:,} runs, over the budget of {max_runs:,}. Start "
            "from a smaller n, or raise the budget."
        )
    running, analysing = split_options(options)
    estimator = Options.of(analysing).estimator
    if study.paired is not None and estimator != "auto" and METHODS[estimator].needs_arms:
        raise DefinitionError(
            f"estimator={estimator!r} needs arms on every sample, and a budget is spent on plain "
            "runs first. Leave the estimator out, or give n and max_runs in place of budget."
        )

    @cache
    def result_of(n: int, paired: int) -> Result:
        """A step often looks back to the one before."""
        outputs = datasets.outputs(study).isel(sample=slice(n))
        return analyze(study, outputs, analysing | {"per_coordinate": False})

    with workers_for(settings := RunOptions(**running), model) as client:
        while True:
            evaluate(location, model, replace(settings, client=client))
            settings, study = replace(settings, retry_failed=False), Snapshot.open(location)
            with stopping_cleanly(location.url):
                slots = capacity(client, settings.cores_for(model))
                with warnings.catch_warnings(action="ignore", category=SobolDaskWarning):
                    n, paired = _growth(study, result_of, half_width, max_runs, slots)
                if (n, paired) == (study.n, study.paired):
                    break
                extend(location, live, n, None, None, paired)
    result = analyze(study, None, analysing)
    precise, widest = budget.is_precise(result, half_width), float(budget.half_widths(result).max())
    attrs = {**result.attrs, "stopped": "precision" if precise else "budget", "half_width": widest}
    if half_width and not precise:
        note = (
            f"The budget of {max_runs:,} runs ended the study at n = {study.n:,}, with a "
            f"half-width of {widest:.2g} where {half_width:g} was asked for."
        )
        warnings.warn(note, SobolDaskWarning, stacklevel=3)
        attrs["notes"] = [*attrs.get("notes", ()), note]
    return replace(result, attrs=attrs)


def first_samples(
    runs: object, design: Design, *, half_width: float | None, repeats: int | None
) -> int:
    """The plain runs that a budget starts with. The runs that are made twice count too."""
    repeats = RunOptions.repeats if repeats is None else repeats
    runs = whole_number("budget", runs, least=repeats + 2) - repeats
    arms = runs + 1 if design.correlated else len(design.arms)  # No arms are to be had there.
    return budget.first_size(runs, arms, stops_early=half_width is not None)


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Sort keywords into those of `run` and of `analyze`, checking the latter before any run."""
    names = {item.name for item in fields(RunOptions)}
    analysing = {key: value for key, value in options.items() if key not in names - {"client"}}
    Options.of(analysing)
    return {key: value for key, value in options.items() if key in names}, analysing


def _growth(
    study: Snapshot,
    result_of: Callable[[int, int], Result],
    half_width: float | None,
    max_runs: int,
    slots: int,
) -> tuple[int, int | None]:
    """The n and the paired samples to grow to, or the study's own to stop."""
    size = budget.Size(study.n, study.n_paired, len(study.design.arms))
    if study.paired is None:
        return budget.double(size, result_of, budget=max_runs, half_width=half_width).n, None
    size = budget.decide(
        size,
        result_of,
        budget=max_runs - study.history.get("repeats", 0),
        half_width=half_width,
        slots=slots,
        may_pair=not study.design.correlated,
    )
    return size.n, size.paired
