"""Tables of any library, as named columns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sobol_dask.models.fields import Field, is_a, library_of

# What comes from these is no data frame, or is read without narwhals, whose import takes time.
_OWN_WAY = frozenset({"builtins", "numpy", "pandas", "xarray", "narwhals", "sobol_dask"})


def recognised(value: Any) -> Any:
    """Wrap a table or a column of polars, Arrow, DuckDB and their like in narwhals."""
    arrow_like = any(hasattr(type(value), name) for name in ("__arrow_c_stream__", "columns"))
    if library_of(value) in _OWN_WAY or not arrow_like:
        return value
    if is_a(value, "dask.dataframe", "DataFrame"):  # narwhals would drop its index.
        return value.compute(scheduler="synchronous")
    import narwhals

    wrapped = narwhals.from_native(value, pass_through=True, allow_series=True)
    return wrapped.collect() if isinstance(wrapped, narwhals.LazyFrame) else wrapped


def columns(table: Any) -> list[tuple[Any, Any]] | None:
    """List a table's columns by name, or give None for what is no table.

    In a table without an index, a lone column of dates labels the others.
    """
    template = Field(np.empty(0))
    if is_a(table, "pandas", "DataFrame"):
        found = list(table.items())
        if not _numbers_rows(table.index):
            return found
    elif is_a(table, "narwhals", "DataFrame"):
        found, template = list(table.to_dict().items()), replace(template, in_table=True)
    elif names := getattr(getattr(table, "dtype", None), "names", None):
        found = [(name, table[name]) for name in names]
    else:
        return _named_columns(table)
    dates = [(key, column) for key, column in found if _holds_dates(column)]
    if len(dates) == 1 and len(found) > 1:
        (dim, points), found = dates[0], [pair for pair in found if pair[1] is not dates[0][1]]
        template = replace(template, dims=(str(dim),), coords={str(dim): points})
    return [(key, replace(template, values=column)) for key, column in found]


def as_pandas(table: Any) -> Any:
    """Make a pandas object of another library's table or column. Anything else comes back as is."""
    import pandas as pd

    wrapped = recognised(table)
    if is_a(wrapped, "narwhals", "DataFrame"):
        return pd.DataFrame({name: as_pandas(c) for name, c in wrapped.to_dict().items()})
    if is_a(wrapped, "narwhals", "Series"):
        cells = wrapped.to_numpy()
        column = pd.Series(list(cells) if cells.ndim > 1 else cells, name=wrapped.name or None)
        zone = getattr(wrapped.dtype, "time_zone", None)
        return column.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else column
    return wrapped


def on_index(series: Any) -> Field:
    if _numbers_rows(series.index):
        return Field(series.array, attrs=series.attrs)
    dim = "index" if series.index.name is None else str(series.index.name)
    return Field(series.array, (dim,), {dim: series.index}, series.attrs)


def column_values(column: Any) -> Any:
    """Give a column's values, with NaN or None for its gaps. What is no column comes back as is."""
    if is_a(column, "pyarrow", "Array"):
        return column.to_numpy(zero_copy_only=False)
    if is_a(wrapped := recognised(column), "narwhals", "Series"):
        return wrapped.to_numpy()
    if is_a(column, "pandas", "Index"):
        return column.array
    if is_a(column, "pandas.api.extensions", "ExtensionArray"):
        return np.asarray(column)
    return column


def _numbers_rows(index: Any) -> bool:
    plain = index.nlevels == 1 and index.name is None and index.dtype.kind in "iuf"
    return plain and np.array_equal(index, np.arange(len(index)))


def _holds_dates(column: Any) -> bool:
    if library_of(column) == "narwhals":
        return bool(column.dtype.is_temporal())
    if not np.ndim(column) or not len(column):
        return False
    return column.dtype.kind in "mM" or hasattr(next(iter(column)), "timetuple")


def _named_columns(table: Any) -> list[tuple[Any, Any]] | None:
    """Read a 2-D array that names its columns, as libroadrunner's results do."""
    names = None if isinstance(table, Mapping) else getattr(table, "colnames", None)
    if not names or not isinstance(table, np.ndarray) or table.shape[1:] != (len(names),):
        return None
    rows = list(getattr(table, "rownames", None) or ())
    template = Field(np.empty(0), in_table=True)
    if rows:
        template = replace(template, dims=("row",), coords={"row": np.array(rows)})
    plain = table if np.ma.isMaskedArray(table) else np.asarray(table)
    return [(name, replace(template, values=plain[:, at])) for at, name in enumerate(names)]
