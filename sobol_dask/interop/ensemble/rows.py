"""An ensemble's inputs as columns, and which of its rows are independent runs."""

import math
import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.arrays import Arrays, Flags, Floats
from sobol_dask.design.joint.tables import columns_of, encoded
from sobol_dask.errors import AnalysisError, DefinitionError
from sobol_dask.interop.ensemble.files import as_columns, id_of, run_dimension

_ELEMENT = re.compile(r"(.+)\[(\d+)\]")
_MANY_VALUES = 20


def read_inputs(X: Any, names: Sequence[str] | None, known: Sequence[str]) -> Arrays:
    """Give X by column. Without `names`, bare columns are the `known` inputs, or x1, x2, ..."""
    if isinstance(X, xr.DataArray) and any(X[dim].dtype.kind in "OSUT" for dim in X.dims):
        dataset = X.to_dataset(name="X")
        X = as_columns(dataset["X"], run_dimension(dataset, ["X"], "X"), "X")
    if names is None and hasattr(X, "getDescription") and all(X.getDescription()):
        names = list(X.getDescription())
    try:
        columns = columns_of(X, "", None)
        if list(columns) == [""]:
            columns = _named(columns[""], names, known)
        elif names is not None:
            if absent := [name for name in names if name not in columns]:
                raise ValueError(f"it has no column {absent[0]!r}, but {list(columns)[:50]}")
            columns = {name: columns[name] for name in names}
        key = None if names else id_of([name for name in columns if name not in known])
        if key and columns[key].dtype.kind != "f" and pd.Index(columns[key]).is_unique:
            del columns[key]  # It numbers the runs.
        if not columns:
            raise ValueError("it has no column")
        encoded(columns := _with_arrays(columns))
    except (ValueError, TypeError) as error:
        raise DefinitionError(f"Cannot read X: {str(error).rstrip('.')}.") from None
    return columns


def _named(matrix: NDArray[Any], names: Sequence[str] | None, known: Sequence[str]) -> Arrays:
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2:
        raise ValueError(f"it needs a row for each run and a column for each input: {matrix.shape}")
    count = matrix.shape[1]
    names = names or known or [f"x{position + 1}" for position in range(count)]
    if isinstance(names, str) or not len(names) == len(set(names)) == count:
        raise ValueError(f"its {count} columns need as many different names, not {names!r}")
    return columns_of({name: matrix[:, j].tolist() for j, name in enumerate(names)}, "", None)


def _with_arrays(columns: Arrays) -> Arrays:
    """Join ``rain[0]``, ``rain[1]`` and so on into one input."""
    parts: dict[str, list[str]] = {}
    for name in columns:
        match = _ELEMENT.fullmatch(name)
        parts.setdefault(match[1] if match and match[1] not in columns else name, []).append(name)
    return {
        name: columns[name] if members == [name] else np.stack([columns[m] for m in members], 1)
        for name, members in parts.items()
    }


def keys_of(columns: Arrays) -> Floats:
    """Give one number for each input and row, which is equal where the input's values are."""
    each = (encoded({name: column})[1] for name, column in columns.items())
    return np.column_stack(
        [codes[:, 0] if codes.shape[1] == 1 else _order_of_arrays(codes) for codes in each]
    )


def _order_of_arrays(codes: Floats) -> Floats:
    """Rank arrays by their sum, which is what other inputs most often go with."""
    return (
        np.unique(np.c_[codes.sum(axis=1), codes], axis=0, return_inverse=True)[1]
        .ravel()
        .astype(float)
    )


def independent_rows(keys: Floats, failed: Flags) -> NDArray[np.intp]:
    """Keep one of each set of rows that are equal by more than chance: one that succeeded."""
    order = np.argsort(failed, kind="stable")
    kept = np.sort(order[np.unique(keys[order], axis=0, return_index=True)[1]])
    most = max(len(np.unique(column)) for column in keys.T)
    # Where every input takes few values, rows are bound to repeat.
    continuous = most >= _MANY_VALUES and most > 0.9 * len(kept) and keys.shape[1] > 1
    return kept if continuous else np.arange(len(keys))


def check_not_a_design(keys: Floats) -> None:
    """Refuse rows that are built from each other, and so are no sample of the inputs."""
    n, p = keys.shape
    if p < 2 or n < _MANY_VALUES:
        return
    levels = np.column_stack([np.unique(column, return_inverse=True)[1] for column in keys.T])
    counts = [np.bincount(column) for column in levels.T]
    tied = np.array([(count * (count - 1)).sum() for count in counts]) / (n * (n - 1))
    if _share_values(np.unique(levels, axis=0)):
        raise AnalysisError(
            "The rows of X repeat each other's values in every column, as those of a Sobol' design "
            "do, so they are not independent runs. Use sd.from_salib or sd.from_openturns."
        )
    off_centre = (levels != [count.argmax() for count in counts]).sum(axis=1)
    steps = np.median((np.diff(levels, axis=0) != 0).sum(axis=1))
    whole_grid = len(np.unique(levels, axis=0)) > 0.5 * math.prod(map(len, counts))
    if not whole_grid and (off_centre.max() <= 1 or steps <= min(2, (1 - tied).sum() / 2)):
        raise AnalysisError(
            "The rows of X change one input at a time, as in a local or a Morris study. Sobol "
            "indices need runs in which all inputs vary at once, such as a Latin hypercube."
        )


def _share_values(levels: NDArray[np.intp]) -> bool:
    """Whether these distinct rows mix two samples, whose values each recur equally often."""
    n = len(levels)
    counts = {j: np.bincount(c) for j, c in enumerate(levels.T) if c.max() >= _MANY_VALUES / 2}
    for count in counts.values():
        if np.median(count) < 2 or np.sort(np.bincount(count))[-2:].sum() < 0.8 * len(count):
            return False
    if levels.shape[1] == len(counts) == 2:  # Each sample is then the corners of a rectangle.
        return all((count == 2).all() for count in counts.values())
    shares = []
    for i, j in combinations(list(counts)[:8], 2):
        cells = len(counts[i]) * len(counts[j])
        shares.append(len(np.unique(levels[:, [i, j]], axis=0)) / (cells * -np.expm1(-n / cells)))
    return len(shares) > 1 and bool(np.median(shares) < 0.85)
