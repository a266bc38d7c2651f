"""A result for other tools: pandas, CSV and JSON."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sobol_dask.result import lookup
from sobol_dask.result.lookup import with_interval
from sobol_dask.result.parts import Parts
from sobol_dask.text import spreadsheet_safe

FORMAT = "sobol-dask result"
VERSION = 1


def dataframe(result: Parts, output: str | None) -> pd.DataFrame:
    if output is None:
        indices, dims = result.generalized, ["output", "input"]
    else:
        indices = lookup.per_coordinate_of(result, output)
        dims = ["input", *lookup.own_dims(indices)]
    indices, measures = indices.drop_vars("subset", errors="ignore"), lookup.measures(indices)
    if "second_order" in indices:
        # A column for each partner keeps the table at one row an input.
        pairs = {
            f"{name}[{other}]": indices[name].sel(other=other, drop=True)
            for other in lookup.labels(indices, "other")
            for name in with_interval("second_order")
        }
        indices = indices.drop_dims("other").assign(pairs)
    frame = indices.to_dataframe(dim_order=dims)
    first = [column for name in measures for column in with_interval(name)]
    rest = [c for c in frame.columns if c not in first and c not in frame.index.names]
    return frame[[*first, *rest]]


def write_csv(result: Parts, path: Path, output: str | None) -> None:
    frame = dataframe(result, output).reset_index()
    for column in frame.select_dtypes(exclude=["number", "bool"]):
        frame[column] = frame[column].map(_cell)
    frame.columns = [_cell(column) for column in frame.columns]
    # Excel reads UTF-8 only after a byte-order mark, which trips other readers: add it if needed.
    text = frame.to_csv(index=False, lineterminator="\r\n")
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def json_text(result: Parts, *, per_coordinate: bool) -> str:
    outputs = lookup.labels(result.generalized, "output")
    document = {
        "format": FORMAT,
        "version": VERSION,
        "attrs": result.attrs,
        "generalized": {name: _by_input(lookup.generalized_of(result, name)) for name in outputs},
    }
    if not per_coordinate:
        return json.dumps(plain(document), indent=2, allow_nan=False)
    document["per_coordinate"] = {
        name: _arrays(indices) for name, indices in result.per_coordinate.items()
    }
    if result.cumulative:
        document["cumulative"] = {name: _arrays(x) for name, x in result.cumulative.items()}
    return json.dumps(plain(document), allow_nan=False)


def plain(value: Any) -> Any:
    """The same data in the types of strict JSON, where NaN and infinity are null."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":  # the bulk of a result
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def _cell(value: object) -> object:
    return spreadsheet_safe(value) if isinstance(value, str) else value


def _by_input(indices: xr.Dataset) -> dict[str, Any]:
    """One output's figures, nested so that a script reaches each by name."""

    def entry(array: xr.DataArray) -> Any:
        if "other" in array.dims:
            return dict(zip(lookup.labels(array, "other"), array.values, strict=True))
        return array.values

    varying = [name for name, array in indices.items() if "input" in array.dims]
    inputs = {
        label: {name: entry(indices[name].sel(input=label)) for name in varying}
        for label in lookup.labels(indices, "input")
    }
    for label in lookup.subsets(indices):
        inputs[label]["subset"] = json.loads(str(indices["subset"].sel(input=label).values))
    whole = {str(name): array.values for name, array in indices.items() if name not in varying}
    return {**whole, "constant": lookup.is_constant(indices), "inputs": inputs}


def _data(array: xr.DataArray) -> Any:
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        return [time.isoformat() for time in array.to_index()]
    return array.values


def _arrays(indices: xr.Dataset) -> dict[str, Any]:
    """The layout that ``xarray.Dataset.from_dict`` reads."""

    def described(arrays: Mapping[Any, xr.DataArray]) -> dict[str, Any]:
        return {
            name: {"dims": array.dims, "attrs": array.attrs, "data": _data(array)}
            for name, array in arrays.items()
        }

    return {
        "attrs": indices.attrs,
        "coords": described(indices.coords),
        "data_vars": described(indices.data_vars),
    }
