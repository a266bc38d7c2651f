"""Other tools' runs as outputs for `analyze`. Each tool stacks the same arms in its own order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.design.arms import coordinates
from sobol_dask.design.checks import warn_of_lookalikes
from sobol_dask.errors import AnalysisError, DefinitionError
from sobol_dask.interop.arrays import ROW, as_array, by_row, input_matrix
from sobol_dask.interop.ensemble.api import with_inputs
from sobol_dask.interop.problems import Problem


def from_salib(
    problem: Any, X: Any, Y: Any, *, coords: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Arrange the runs of a SALib Sobol' design for `analyze`, with no new runs.

    Parameters
    ----------
    problem : dict or path
        The problem that `X` was sampled from, or its parameter file.
    X : array, DataFrame or path
        The rows from ``SALib.sample.sobol.sample``. They show whether the design has second
        order, and are refused if they do not form it.
    Y : array, pandas or xarray object, dict of those, or path
        A row for each row of `X`, in the same order, then any dimensions. Lazy arrays stay lazy.
    coords : dict, optional
        A name and values for each further dimension of `Y`, in order. Values may be
        ``(array, {"units": "s"})``.

    Returns
    -------
    xarray.Dataset
        Outputs with dimensions (arm, sample, ...).

    Examples
    --------
    >>> import numpy as np
    >>> import sobol_dask as sd
    >>> X = np.array([[1, 2], [3, 2], [1, 4], [3, 4], [5, 6], [7, 6], [5, 8], [7, 8]])
    >>> outputs = sd.from_salib({"names": ["m", "k"]}, X, X.sum(axis=1))
    >>> outputs.y.sel(arm="AB:k").values
    array([ 5, 13])
    """
    parsed = Problem.read(problem)
    warn_of_lookalikes(parsed.groups if parsed.groups != parsed.names else ())
    orders = [
        _RowOrder(groups, ["A", *_mixed_arms(groups, second), "B"], interleaved=True)
        for groups in (parsed.groups, parsed.sampled_groups)
        for second in (False, True)
        if groups is parsed.groups or len(set(groups)) > 1
    ]
    matrix = input_matrix(X, parsed.names)
    _check_row_order(X, Y, len(matrix))
    order = _detect(orders, matrix, parsed.names, "SALib.sample.sobol.sample")
    outputs = order.arrange(by_row(Y, len(matrix), coords, names=parsed.spec.get("outputs")))
    try:
        declared = parsed.inputs()
    except DefinitionError:  # A problem needs no bounds to be arranged.
        declared = {}
    return with_inputs(outputs, order.base(matrix), parsed.names, order.groups, declared)


def from_openturns(
    X: Any, Y: Any, *, names: Sequence[str] | None = None, coords: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Arrange the runs of an OpenTURNS ``SobolIndicesExperiment`` for `analyze`.

    Parameters
    ----------
    X : openturns.Sample, array, DataFrame or path
        The experiment's design. It shows n and whether there is second order.
    Y : openturns.Sample, or anything that `from_salib` takes
        A row for each row of `X`, in the same order.
    names : list of str, optional
        The inputs' names. By default those that `X` carries, or else x1, x2, ...
    coords : dict, optional
        As for `from_salib`.

    Examples
    --------
    >>> import numpy as np
    >>> import sobol_dask as sd
    >>> X = np.array([[1, 2], [5, 6], [3, 4], [7, 8], [3, 2], [7, 6], [1, 4], [5, 8]])
    >>> sd.from_openturns(X, X.sum(axis=1), names=["m", "k"]).y.sel(arm="AB:k").values
    array([ 5, 13])
    """
    if names is None and hasattr(X, "getDescription") and all(X.getDescription()):
        names = list(X.getDescription())
    if names is None and isinstance(X, pd.DataFrame):
        names = [str(name) for name in X.columns]
    matrix = input_matrix(X, names)
    _check_row_order(X, Y, len(matrix))
    names = _input_names(names, matrix.shape[1])
    orders = [
        _RowOrder(names, ["A", "B", *_mixed_arms(names, second)], interleaved=False)
        for second in (False, True)
    ]
    order = _detect(orders, matrix, names, "SobolIndicesExperiment.generate")
    outputs = order.arrange(by_row(Y, len(matrix), coords))
    return with_inputs(outputs, order.base(matrix), names, names, {})


def from_scipy(
    f_A: Any,
    f_B: Any,
    f_AB: Any,
    *,
    names: Sequence[str] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Arrange the arrays that ``scipy.stats.sobol_indices`` takes for `analyze`.

    Parameters
    ----------
    f_A, f_B : array, shape (s, n)
        Outputs on the two samples. The runs are on the last axis, after any number of others.
    f_AB : array, shape (inputs, s, n)
        Outputs on A, with each input in turn taken from B.
    names : list of str, optional
        The inputs' names. By default x1, x2, ...
    coords : dict, optional
        As for `from_salib`.

    Examples
    --------
    >>> import sobol_dask as sd
    >>> outputs = sd.from_scipy([3, 11], [7, 15], [[5, 13], [5, 13]], names=["m", "k"])
    >>> outputs.arm.values.tolist()
    ['A', 'B', 'AB:m', 'AB:k']
    """
    a, b, mixed = as_array(f_A, "f_A"), as_array(f_B, "f_B"), as_array(f_AB, "f_AB")
    if not a.ndim or not a.shape == b.shape == mixed.shape[1:]:
        raise AnalysisError(
            "f_A and f_B must have shape (s, n), and f_AB (inputs, s, n), but they have "
            f"{a.shape}, {b.shape} and {mixed.shape}."
        )
    names = _input_names(names, len(mixed))
    stacked = np.concatenate([np.moveaxis(arm, -1, 0) for arm in (a, b, *mixed)])
    order = _RowOrder(names, ["A", "B", *_mixed_arms(names, False)], interleaved=False)
    return order.arrange(by_row(stacked, len(stacked), coords))


@dataclass(frozen=True)
class _RowOrder:
    """An order of rows: arm after arm, or `interleaved` with a block of arms for each sample."""

    groups: Sequence[str]  # For each column of X.
    arms: Sequence[str]
    interleaved: bool

    def fold(self, rows: Any) -> Any:
        """Reshape (row, ...) to (arm, sample, ...), as a view or lazily."""
        count, own = len(self.arms), rows.shape[1:]
        n = len(rows) // count
        if not self.interleaved:
            if isinstance(rows, np.ndarray):
                return rows.reshape(count, n, *own)
            return np.stack([rows[arm * n : (arm + 1) * n] for arm in range(count)])
        if not isinstance(rows, np.ndarray):
            # With whole samples in each chunk, reshaping moves no data between chunks.
            rows = rows.rechunk({0: max(rows.chunksize[0] // count, 1) * count})
        return rows.reshape(n, count, *own).swapaxes(0, 1)

    def base(self, matrix: NDArray[np.float64]) -> NDArray[np.float64]:
        """Give the rows of A and B, shape (2, n, inputs)."""
        return self.fold(matrix)[[self.arms.index("A"), self.arms.index("B")]]

    def misfits(self, matrix: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Mark the cells of X that are not the copy of A or B that their arm calls for."""
        rows = self.fold(np.arange(len(matrix)))
        a, b = self.base(matrix)
        # A copy may differ in its last bits, having gone through a quantile function by itself.
        spread = np.median(np.abs(np.nan_to_num(a, posinf=0, neginf=0) - b), axis=0)
        wrong = np.zeros(matrix.shape, dtype=bool)
        for arm, index in zip(self.arms, rows, strict=True):
            from_b = np.array([group == arm[3:] for group in self.groups]) ^ arm.startswith("B")
            expected = np.where(from_b, b, a)
            wrong[index] = ~np.isclose(matrix[index], expected, rtol=0, atol=1e-9 * spread)
        return wrong

    def arrange(self, outputs: xr.Dataset) -> xr.Dataset:
        variables = {
            name: (("arm", "sample", *array.dims[1:]), self.fold(array.data), array.attrs)
            for name, array in outputs.data_vars.items()
        }
        labels = coordinates(self.arms, outputs.sizes[ROW] // len(self.arms))
        return xr.Dataset(variables, {**outputs.coords, **labels})


def _mixed_arms(groups: Sequence[str], second_order: bool) -> list[str]:
    kinds = ("AB", "BA") if second_order else ("AB",)
    return [f"{kind}:{group}" for kind in kinds for group in dict.fromkeys(groups)]


def _detect(
    orders: Sequence[_RowOrder], matrix: NDArray[np.float64], names: Sequence[str], sampler: str
) -> _RowOrder:
    """Pick the order that X follows. Row counts alone often fit both."""
    mend = (
        f"Pass all the rows that {sampler} gave, in their order, and Y in that same order. For "
        "runs that follow no such design, such as a Latin hypercube, use sd.from_runs(X, Y)."
    )
    if np.isnan(matrix).any():
        row, column = np.argwhere(np.isnan(matrix))[0]
        raise AnalysisError(
            f"X has NaN for {names[column]!r} in row {row}, and in {np.isnan(matrix).sum()} of its "
            "cells in all. Keep X as it was sampled, and mark a failed run by NaN in Y alone."
        )
    possible = [order for order in orders if len(matrix) % len(order.arms) == 0]
    if not possible or not len(matrix):
        first, second = (len(order.arms) for order in orders[:2])
        raise AnalysisError(
            f"X has {len(matrix)} rows, but this design has a multiple of {first}, or of {second} "
            f"with second order. {mend}"
        )
    if (matrix == matrix[0]).all():
        raise AnalysisError(f"All rows of X are the same, so they show no design. {mend}")
    order, wrong = min(
        ((order, order.misfits(matrix)) for order in possible), key=lambda pair: pair[1].mean()
    )
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise AnalysisError(
            f"The rows of X do not form the design: in row {row}, {names[column]!r} does not "
            f"repeat the value of its base sample, and {wrong.any(axis=1).sum()} of "
            f"{len(matrix)} rows are like that. The rows may be reordered, from another sampler, "
            f"or sampled with other groups. {mend}"
        )
    return order


def _check_row_order(X: Any, Y: Any, rows: int) -> None:
    """Refuse a Y whose own index says that it is in another order than X."""
    outputs = list(Y.values()) if isinstance(Y, Mapping) else [Y]
    indexes = [y.index for y in outputs if isinstance(y, pd.Series | pd.DataFrame)]
    indexes += [i for y in outputs if isinstance(y, xr.DataArray) for i in y.indexes.values()]
    for index in indexes:
        if len(index) != rows or (isinstance(X, pd.DataFrame) and index.equals(X.index)):
            continue
        ids = pd.to_numeric(index.to_flat_index().astype(str), errors="coerce")
        if ids.is_unique and not ids.hasnans and not ids.is_monotonic_increasing:
            raise AnalysisError(
                "Y's index is out of order, so its rows may not be those of X. If the index "
                "numbers the rows of X, sort Y by it as integers. If Y is already in the order of "
                "X, drop its index."
            )


def _input_names(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"x{position + 1}" for position in range(count)]
    listed = [str(name) for name in names]
    if isinstance(names, str) or not len(listed) == len(set(listed)) == count:
        raise DefinitionError(f"names must be a list of {count} different names, not {names!r}.")
    return listed
