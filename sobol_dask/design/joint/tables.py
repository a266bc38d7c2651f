"""A table of rows, in whatever holds it, as codes and weights."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.arrays import Arrays, Floats
from sobol_dask.design.inputs import Input, as_category
from sobol_dask.text.dialects import read_columns

_MOST_CATEGORIES = 1000
_DRAWS = ("chain", "draw")


def columns_of(table: Any, name: str, names: Sequence[str] | None) -> Arrays:
    """Give each column with the rows on its first axis. With no names, all are one array."""
    if isinstance(table, str | os.PathLike):
        table = read_columns(table)
    if hasattr(table, "groups") and hasattr(table, "posterior"):  # All that ArviZ knows of a fit.
        table = table.posterior
    if isinstance(table, list | tuple) and table and all(isinstance(r, Mapping) for r in table):
        if any(row.keys() != table[0].keys() for row in table):
            raise ValueError("every row must have the same keys")
        table = {key: [row[key] for row in table] for key in table[0]}
    headings = _headings(table)
    if headings is not None and all(isinstance(heading, str) for heading in headings):
        if len(set(headings)) < len(headings):
            raise ValueError("two columns have the same name")
        return {heading: _column(table[heading]) for heading in headings}
    array = _column(table)
    if not array.ndim:
        raise TypeError(
            "sd.Joint takes a table of rows, a multivariate distribution, or a dict of "
            f"distributions, not a {type(table).__name__}"
        )
    if names is None:
        return {name: array}
    if array.shape[1:2] != (len(names),):
        raise ValueError(f"{len(names)} names need as many columns, not shape {array.shape}")
    return {key: array[:, position] for position, key in enumerate(names)}


def _headings(table: Any) -> list[Any] | None:
    if hasattr(table, "getDescription"):  # An OpenTURNS Sample, whose own names are made up.
        return None
    if isinstance(table, Mapping) or hasattr(table, "data_vars"):
        return list(getattr(table, "data_vars", table))
    fields = getattr(getattr(table, "dtype", None), "names", None)
    found = fields or getattr(table, "column_names", getattr(table, "columns", None))
    return None if found is None else list(found)


def _column(values: Any) -> NDArray[Any]:
    if hasattr(values, "dims") and set(_DRAWS) <= set(values.dims):  # A posterior from ArviZ.
        values = values.transpose(*_DRAWS, ...).values
        return values.reshape(-1, *values.shape[2:])
    if hasattr(values, "dims") and "sample" in values.dims:
        values = values.transpose("sample", ...)
    if hasattr(values, "units") and hasattr(values, "magnitude"):
        raise TypeError("a column has units, which the model would not get. Give its magnitude")
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    mixed = isinstance(values, list | tuple) and len({type(value) for value in values}) > 1
    array = np.array(values, dtype=object) if mixed else np.asarray(values)
    items = array.ravel().tolist() if array.dtype == object else ()
    # Objects may be numbers, or the arrays of a column that has one in each row.
    if items and not any(item is None or isinstance(item, str | bool) for item in items):
        return np.array(array.tolist())
    return array


def encoded(columns: Arrays) -> tuple[list[Input], Floats]:
    """Describe each column as a member, and give the table's codes."""
    if len({np.shape(column)[:1] for column in columns.values()}) != 1:
        sizes = {name: np.shape(column) for name, column in list(columns.items())[:10]}
        raise ValueError(f"the columns must be equally long, but their shapes are {sizes}")
    if not all(column.ndim and column.size for column in columns.values()):
        raise ValueError("the table has no rows")
    pairs = [_encoded(name, column) for name, column in columns.items()]
    return [member for member, _ in pairs], np.hstack([codes for _, codes in pairs])


def _encoded(name: str, column: NDArray[Any]) -> tuple[Input, Floats]:
    spec: dict[str, Any] = {"shape": list(column.shape[1:])}
    if column.dtype.kind in "iuf":
        codes, whole = column.astype(float), column.dtype.kind != "f"
        if whole and np.abs(codes).max() >= 2**53:
            raise ValueError(f"column {name!r} has integers beyond 2**53. Give them as text")
        spec |= {"integer": whole, "support": [float(codes.min()), float(codes.max())]}
    elif column.dtype.kind in "bOUT":
        cells = column.ravel().tolist()
        blank = [cell != cell if isinstance(cell, float) else False for cell in cells]
        try:
            known = {repr(cell): as_category(cell) for cell in cells}
        except TypeError as error:
            raise TypeError(f"in column {name!r}, {error}") from None
        if len(known) > _MOST_CATEGORIES:
            raise ValueError(f"column {name!r} has {len(known):,} texts. Leave it out with names=")
        places = {key: place for place, key in enumerate(sorted(known))}
        codes = np.where(blank, np.nan, [places[repr(cell)] for cell in cells])
        spec["values"] = [known[key] for key in places]
    else:
        raise TypeError(f"column {name!r} holds {column.dtype}. Give it as numbers or text")
    codes = codes.reshape(len(column), -1)
    if len(gaps := np.flatnonzero(~np.isfinite(codes).all(axis=1))):
        raise ValueError(
            f"column {name!r} has no finite value in row {gaps[0]}, counting from 0, and in "
            f"{len(gaps):,} rows in all. Drop or fill them"
        )
    return Input(name, spec), codes


def weighted(codes: Floats, weights: Any) -> dict[str, Floats]:
    """Merge equal rows and sort them, so that their order is of no account."""
    order = np.lexsort((weights, *codes.T[::-1]))
    codes, weights = codes[order], weights[order]
    starts = np.flatnonzero(np.r_[True, (codes[1:] != codes[:-1]).any(axis=1)])
    if len(starts) < 2:
        raise ValueError("fewer than two different rows can be drawn, so it does not vary")
    return {"rows": codes[starts], "weights": np.add.reduceat(weights, starts) / weights.sum()}


def checked_weights(given: Any, rows: int) -> Floats:
    weights = np.ones(rows) if given is None else np.asarray(_column(given), dtype=float)
    if weights.shape != (rows,):
        raise ValueError(f"{rows:,} rows need as many weights, not shape {weights.shape}")
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError(
            "weights must be finite, not negative, and not all zero. For log weights, give "
            "np.exp(w - w.max())"
        )
    return weights / weights.max()
