"""`from_runs`: an ensemble as outputs for `analyze`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sobol_dask.arrays import Flags, Floats
from sobol_dask.design import DONE, FAILED
from sobol_dask.design.arms import coordinates
from sobol_dask.design.sampled import Sampled
from sobol_dask.errors import AnalysisError, DefinitionError, SobolDaskError, SobolDaskWarning
from sobol_dask.interop.arrays import ROW, by_row
from sobol_dask.interop.ensemble import rows
from sobol_dask.interop.ensemble.files import id_of
from sobol_dask.interop.ensemble.laws import DEPENDENT, Inference
from sobol_dask.interop.problems import as_inputs


def from_runs(
    X: Any,
    Y: Any,
    inputs: Any = None,
    *,
    names: Sequence[str] | None = None,
    coords: Mapping[str, Any] | None = None,
    groups: Mapping[str, Iterable[str]] | None = None,
    subsets: Iterable[Iterable[str]] | None = None,
    second_order: bool = False,
    correlation: Any = None,
    dependent: str = "group",
) -> xr.Dataset:
    """Arrange an ensemble of runs that follow no particular design for `analyze`.

    Parameters
    ----------
    X : data frame, dict of columns, array, xarray object or path
        A row for each run and a column for each input: a random sample, a Latin hypercube, a
        posterior. Columns may hold numbers or categories.
    Y : array, pandas or xarray object, dict of those, or path
        A row for each row of `X`, in the same order, then any dimensions. A row with NaN is a
        failed run. Lazy arrays stay lazy.
    inputs : dict, SALib problem or path, optional
        The distributions that some or all columns were drawn from, which are checked against
        them. The others are taken from the sample, which widens the intervals.
    names : list of str, optional
        The columns of `X` to use, or names for those of an array. By default an array's columns
        are the `inputs` in order, or else x1, x2, ...
    coords : dict, optional
        As for `from_salib`.
    groups, subsets, second_order, correlation : optional
        As for `Study.create`. They cost no runs here.
    dependent : {"group", "copula", "raise", "ignore"}
        What to do with columns that depend on each other: give them one index; fit a Gaussian
        copula, for an index each; refuse; or take them as independent. Under ``"group"``, columns
        that `inputs` declares as independent are refused.

    Returns
    -------
    xarray.Dataset
        Outputs with dimensions (arm, sample, ...), where the only arm is A. The coordinate ``row``
        gives each sample's position in `X`.

    Examples
    --------
    >>> import numpy as np
    >>> import sobol_dask as sd
    >>> X = np.random.default_rng(0).random((100, 2))
    >>> outputs = sd.from_runs(X, X @ [1, 2], names=["m", "k"])
    >>> dict(outputs.sizes)
    {'arm': 1, 'sample': 100}
    """
    if dependent not in DEPENDENT:
        raise DefinitionError(f"dependent must be one of {DEPENDENT}, not {dependent!r}.")
    declared, own_groups = as_inputs({} if inputs is None else inputs)
    if not isinstance(declared, Mapping):
        raise DefinitionError("inputs must be a dict from a column's name to its distribution.")
    if own_groups and groups:
        raise DefinitionError("The problem has groups of its own, so groups= cannot be given too.")
    columns = rows.read_inputs(X, names, list(declared))
    keys = rows.keys_of(columns)
    _check_order(X, Y)
    outputs = by_row(_runs_first(X, Y), len(keys), coords)
    failed = _failed(outputs)
    kept, findings = rows.independent_rows(keys, failed), []
    if len(kept) < len(keys):
        findings.append(
            f"{len(keys) - len(kept):,} of {len(keys):,} runs repeat the inputs of another, so "
            "they are no independent evidence. One run of each was kept."
        )
        columns = {name: column[kept] for name, column in columns.items()}
        outputs = outputs.isel({ROW: kept})
    rows.check_not_a_design(keys[kept][:, np.ptp(keys, axis=0) > 0])
    inference = Inference(columns, declared, _listed(own_groups or groups), findings)
    inference.place_columns()
    inference.take_correlation(correlation)
    inference.settle_dependence(dependent)
    sampled = inference.sampled(subsets=subsets, second_order=second_order)
    for finding in findings:
        warnings.warn(finding, SobolDaskWarning, stacklevel=2)
    status = np.where(failed[kept], FAILED, DONE).astype(np.int8)[None]
    labels = coordinates(["A"], len(kept), status=status, findings=findings)
    if "row" not in outputs.variables and "row" not in outputs.dims:
        labels["row"] = ("sample", kept)
    return _carrying(
        outputs.rename({ROW: "sample"}).expand_dims("arm").assign_coords(labels), sampled
    )


def with_inputs(
    outputs: xr.Dataset, base: Floats, names: Sequence[str], groups: Sequence[str], declared: Any
) -> xr.Dataset:
    """Tell the analysis the inputs of another tool's design, from its A and B (2, n, p).

    The indices need none of this, so inputs that are in any doubt are just left unknown.
    """
    members: dict[str, list[str]] = {}
    for name, group in zip(names, groups, strict=True):
        members.setdefault(group, []).append(name)
    columns = dict(zip(names, np.vstack(list(base)).T, strict=True))
    second_order = any(arm.startswith("BA:") for arm in outputs["arm"].values)
    with suppress(SobolDaskError), warnings.catch_warnings(action="ignore"):
        inference = Inference(columns, declared, {k: v for k, v in members.items() if v != [k]})
        inference.place_columns()
        inference.settle_dependence("raise")
        both = inference.sampled(second_order=second_order)
        if set(outputs["arm"].values) <= set(both.design.arms):
            unit = both.unit[0].reshape(2, base.shape[1], -1)
            return _carrying(outputs, replace(both, n=base.shape[1], given=unit))
    return outputs


def _carrying(outputs: xr.Dataset, sampled: Sampled) -> xr.Dataset:
    sample = outputs["sample"]
    return outputs.assign_coords(sample=("sample", sample.values, sample.attrs | sampled.attrs()))


def _listed(groups: Any) -> dict[str, list[str]]:
    if groups is None:
        return {}
    if not isinstance(groups, Mapping) or any(isinstance(v, str) for v in groups.values()):
        raise DefinitionError("groups must map each group's name to a list of inputs.")
    return {group: list(members) for group, members in groups.items()}


def _run_dimension(X: Any, Y: xr.Dataset | xr.DataArray) -> str | None:
    shared = [str(dim) for dim in getattr(X, "dims", ()) if dim in Y.dims]
    return shared[0] if len(shared) == 1 else id_of([str(dim) for dim in Y.dims])


def _runs_first(X: Any, Y: Any) -> Any:
    """Put the runs first where a name tells them, as another dimension may be equally long."""
    if not isinstance(Y, xr.Dataset | xr.DataArray) or not (dim := _run_dimension(X, Y)):
        return Y
    if isinstance(Y, xr.Dataset):
        Y = Y[[name for name, array in Y.items() if dim in array.dims]]
    return Y.transpose(dim, ...)


def _check_order(X: Any, Y: Any) -> None:
    """Refuse labels which say that Y has the runs of X in another order."""

    def indexes(value: Any) -> list[pd.Index]:
        if isinstance(value, xr.Dataset | xr.DataArray):
            dim = _run_dimension(X, value) if value is Y else None
            return [index for key, index in value.indexes.items() if dim in (None, key)]
        if isinstance(value, Mapping):
            return [index for part in value.values() for index in indexes(part)]
        return [value.index] if isinstance(value, pd.Series | pd.DataFrame) else []

    for own in indexes(X):
        for other in indexes(Y):
            if len(own) == len(other) and not own.equals(other) and set(own) == set(other):
                raise AnalysisError(
                    "X and Y have the same labels for their rows, in different orders. If the "
                    "labels tell the runs, reorder Y by those of X, as Y.loc[X.index] does. If the "
                    "rows match as they stand, drop Y's labels."
                )


def _failed(outputs: xr.Dataset) -> Flags:
    """Mark the runs with a value missing that others have. The analysis sees to lazy outputs."""
    failed = np.zeros(outputs.sizes[ROW], dtype=bool)
    for array in (array for array in outputs.values() if array.chunks is None):
        finite = np.isfinite(array.values).reshape(len(failed), -1)
        cells = finite.any(axis=0)
        failed |= ~finite[:, cells].all(axis=1) if cells.any() else True
    return failed
