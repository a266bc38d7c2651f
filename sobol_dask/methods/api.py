"""The calls that users and studies make."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import xarray as xr

from sobol_dask.bases.share import separate_residuals
from sobol_dask.design.sampled import Sampled
from sobol_dask.engine.alignment import aligned_as
from sobol_dask.engine.options import Options
from sobol_dask.engine.outputs import as_dataset
from sobol_dask.engine.preparation import on_usable_samples
from sobol_dask.errors import AnalysisError, SobolDaskWarning
from sobol_dask.methods import auto
from sobol_dask.methods.pick_freeze.arms import paired_samples
from sobol_dask.registry import METHODS
from sobol_dask.result import Result

_SMALLEST_STEP = 16


def analyze(
    outputs: xr.Dataset | xr.DataArray,
    *,
    estimator: str = "auto",
    confidence: float = 0.95,
    weights: Any = None,
    joint: bool | Mapping[str, float] | None = None,
    on_failed: str = "raise",
    partial: bool = False,
    interval: str = "asymptotic",
    per_coordinate: bool | str | os.PathLike[str] = True,
    client: Any = None,
    shapley: bool = False,
    align: str | Mapping[str, Any] | None = None,
    missing: str | float | None = None,
    cumulative: str | None = None,
) -> Result:
    """Estimate Sobol indices, with intervals, from a study's outputs. No runs are made.

    Parameters
    ----------
    outputs : xarray.Dataset or xarray.DataArray
        ``study.outputs``, or any expression of it that keeps the dimensions ``arm`` and
        ``sample``. Lazy outputs are read a tile at a time, and may be larger than memory.
    estimator : {"auto", "surrogate", "janon", "saltelli"}
        ``"auto"`` is the most accurate, and may improve between releases. It is ``"surrogate"``
        wherever the inputs are known, unless the outputs are very large. ``"janon"`` is the
        paper's, and ``"saltelli"`` that of SciPy and SALib; both use only the paired samples.
    confidence : float
        The probability that an interval holds the true index.
    weights : array, str or mapping, optional
        How much each coordinate counts in the generalized indices: a ``DataArray`` over some of
        the output's dimensions (cell areas, a mask); a positive semi-definite matrix, as
        an array (k, k) or a ``DataArray`` with a second dimension for each of the output's;
        ``"trapezoid"`` for an uneven grid; ``"cell_size"`` for a mesh; ``"unit_variance"``;
        ``"uniform"``; or a mapping from output to one of those.
    joint : bool or mapping, optional
        Adds one index over several outputs, labelled ``"joint"``. True scales each output to a
        total variance of 1. ``{output: scale}`` divides those outputs by scales in their units.
    on_failed : {"raise", "drop"}
        ``"drop"`` leaves out, in every arm, each sample that has a failed or non-finite run.
    partial : bool
        Analyse an unfinished study, up to its first unfinished sample.
    interval : {"asymptotic", "bootstrap"}
        How the generalized indices get their intervals. Per-coordinate ones are asymptotic.
    per_coordinate : bool or path
        False skips the per-coordinate indices. With a path, workers write them there as zarr, and
        the result reads them lazily.
    client : distributed.Client, optional
        By default the active client, or else dask's threads. Outputs that are already in memory
        are analysed in this process.
    shapley : bool
        Add Shapley effects, which share the variance out among the inputs and add up to 1.
    align : {"hold", "rescale", "common"} or mapping, optional
        How to put ragged curves on one grid, or the keywords of `align`, such as
        ``{"how": "fill", "value": 0}``.
    missing : "drop" or float, optional
        Leave out the cells that are NaN in some runs, or fill them with this number. Cells that
        are NaN in every run are a mask, and are always left out.
    cumulative : str, optional
        A dimension, such as ``"time"``. ``result.cumulative`` then has the generalized indices of
        the part from its start to each of its points.

    Returns
    -------
    Result

    Raises
    ------
    AnalysisError
        If a run has failed, is missing or is not finite, or the outputs lack their labels.

    Examples
    --------
    >>> import numpy as np
    >>> import sobol_dask as sd
    >>> import xarray as xr
    >>> a, b = np.random.default_rng(0).random((2, 4096, 2))
    >>> x = np.stack([a, b, np.where([1, 0], b, a), np.where([0, 1], b, a)])
    >>> arms = {"arm": ["A", "B", "AB:x1", "AB:x2"]}
    >>> outputs = xr.DataArray(x * [1, 2], arms, dims=("arm", "sample", "time"))
    >>> result = sd.analyze(outputs)
    >>> result.generalized.first_order.values.round(1)
    array([[0.2, 0.8]])
    >>> result.per_coordinate["y"].total_order.values.round(1)
    array([[1., 0.],
           [0., 1.]])
    """
    options = Options(**{key: value for key, value in locals().items() if key != "outputs"})
    return analyze_with(outputs, None, options)


def analyze_with(
    outputs: xr.Dataset | xr.DataArray, inputs: Sampled | None, options: Options
) -> Result:
    """Like `analyze`, given a study's own record of its inputs."""
    dataset, notes = _checked(outputs, options)
    result = _apply(dataset, inputs, options, notes)
    _warn(result.attrs["notes"])
    return result


def convergence(
    outputs: xr.Dataset | xr.DataArray, inputs: Sampled | None = None, **options: Any
) -> xr.Dataset:
    """The generalized indices (n, output, input) that the first 16, 32, ... samples give.

    Each row is what a study of that size would have given, and the last is the whole. Together
    they read the outputs about twice.
    """
    checked = replace(Options.of(options), per_coordinate=False, cumulative=None)
    dataset, notes = _checked(outputs, checked)
    whole = _apply(dataset, inputs, checked, notes)
    _warn(whole.attrs["notes"])
    return _steps(whole, dataset, inputs, checked, _SMALLEST_STEP)


def last_steps(
    whole: Result, outputs: xr.Dataset, inputs: Sampled | None, options: Options
) -> xr.Dataset:
    """Like `convergence`, from an eighth of the samples on, given the analysis of them all."""
    options = replace(options, per_coordinate=False, cumulative=None)
    first = max(_SMALLEST_STEP, 2 ** math.ceil(math.log2(whole.attrs["n"] / 8)))
    return _steps(whole, _checked(outputs, options)[0], inputs, options, first)


def _steps(
    whole: Result, dataset: xr.Dataset, inputs: Sampled | None, options: Options, size: int
) -> xr.Dataset:
    n, rows = dataset.sizes["sample"] - whole.attrs["n_unfinished"], {}
    while size < n:
        # The whole could be analysed, so a refusal here means too few usable samples.
        with suppress(AnalysisError):
            first = dataset.isel(sample=slice(size))
            rows[size] = _apply(first, inputs, options).generalized
        size *= 2
    rows[n] = whole.generalized
    table = xr.concat(
        list(rows.values()), "n", data_vars="all", coords="minimal", compat="override"
    )
    table.attrs = dict(whole.generalized.attrs)
    return table.assign_coords(n=list(rows))


def _checked(outputs: object, options: Options) -> tuple[xr.Dataset, tuple[str, ...]]:
    return separate_residuals(aligned_as(as_dataset(outputs), options.align), options.client)


def _apply(
    dataset: xr.Dataset, inputs: Sampled | None, options: Options, notes: tuple[str, ...] = ()
) -> Result:
    """Give the chosen method what it needs, or say what is missing."""
    carried = Sampled.from_attrs(dataset["sample"].attrs)
    if inputs is None or (carried and carried.design.to_json() != inputs.design.to_json()):
        inputs = carried
    name, remarks = options.estimator, tuple[str, ...]()
    if name == "auto":
        name, remarks = auto.choose(dataset, carried and inputs, options)
    method, notes = METHODS[name], notes + remarks
    if method.needs_inputs and inputs is None:
        raise AnalysisError(
            "This analysis needs the inputs of each run, which these outputs do not carry. Keep "
            "the attributes of the coordinate 'sample', or use study.analyze(expression, "
            'estimator="surrogate").'
        )
    if method.needs_arms:
        dataset = paired_samples(dataset)
    run = method.load()
    return on_usable_samples(
        lambda ready: run(replace(ready, inputs=inputs)), dataset, options, notes
    )


def _warn(notes: Sequence[str]) -> None:
    for note in (note for note in notes if note != auto.SKIPPED):  # That one is no doubt.
        warnings.warn(note, SobolDaskWarning, stacklevel=4)
