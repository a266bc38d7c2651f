"""Make any dataset fit NetCDF and zarr, and get the same dataset back.

Neither format takes every name (``a/b``), NetCDF takes few kinds of attribute, and xarray acts on
some (``scale_factor``, ``units="days"``) as it reads. So names and attributes go into one JSON
attribute, and the file keeps as many of them as other tools can use.
"""

import json
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sobol_dask.result.export import plain

_MANIFEST = "sobol_dask_labels"
_DESCRIPTIVE = ("units", "long_name", "standard_name")
_PORTABLE_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,99}")
OPEN_OPTIONS: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


def portable_names(names: Iterable[Hashable]) -> dict[Any, str]:
    """Keep each name that every format and file system takes, and number the others."""
    portable: dict[Any, str] = {}
    for position, name in enumerate(dict.fromkeys(names)):
        text = str(name)
        taken = text.casefold() in {other.casefold() for other in portable.values()}
        portable[name] = text if _PORTABLE_NAME.fullmatch(text) and not taken else f"_{position}"
    return portable


def encode(dataset: xr.Dataset) -> xr.Dataset:
    stacked = {
        dim: list(index.names)
        for dim, index in dataset.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in dataset.dims
    }
    dataset = dataset.reset_index(list(stacked))
    names = portable_names([*dataset.variables, *dataset.dims])
    manifest = {
        "names": {stored: name for name, stored in names.items()},
        "attrs": dataset.attrs,
        "stacked": stacked,
        "variables": {
            names[name]: {"attrs": variable.attrs, **_type_of(variable)}
            for name, variable in dataset.variables.items()
        },
    }
    variables = {
        names[name]: xr.Variable(
            [names[dim] for dim in variable.dims], _storable(variable), _descriptive(variable)
        )
        for name, variable in dataset.variables.items()
    }
    attrs = {**_simple(dataset.attrs), _MANIFEST: json.dumps(plain(manifest))}
    encoded = xr.Dataset(variables, attrs=attrs)
    return encoded.set_coords([names[name] for name in dataset.coords])


def decode(stored: xr.Dataset) -> xr.Dataset:
    """Undo ``encode``, on a dataset that was opened with ``OPEN_OPTIONS``."""
    manifest = json.loads(stored.attrs[_MANIFEST])
    names = manifest["names"]
    variables = {}
    for name, about in manifest["variables"].items():
        variable = stored.variables[name]
        dims = [names[dim] for dim in variable.dims]
        data = _restored(variable, about["kind"], about.get("zone"))
        variables[names[name]] = xr.Variable(dims, data, about["attrs"])
    dataset = xr.Dataset(variables, attrs=manifest["attrs"])
    return dataset.set_coords([names[name] for name in stored.coords]).set_index(
        manifest["stacked"]
    )


def stored_names(attrs: Mapping[str, Any]) -> dict[Hashable, str]:
    """What ``encode`` called each variable and dimension, given a stored group's attributes."""
    return {name: short for short, name in json.loads(attrs[_MANIFEST])["names"].items()}


def _type_of(variable: xr.Variable) -> dict[str, str]:
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return {"kind": "time", "zone": str(variable.dtype.tz)}
    if variable.dtype.kind in "mM":
        return {"kind": "time"}
    if variable.dtype.kind not in "OSTU":
        return {"kind": "number"}
    in_a_calendar = hasattr(next(np.asarray(variable.values).flat, None), "calendar")
    return {"kind": "cftime" if in_a_calendar else "text"}


def _storable(variable: xr.Variable) -> Any:
    about = _type_of(variable)
    if "zone" in about:
        return pd.DatetimeIndex(variable.data).tz_convert(None).to_numpy()
    if about["kind"] != "text":
        return variable.data
    # Text of variable length is the only kind that zarr 3 specifies.
    values = np.asarray(variable.values)
    return np.array([str(item) for item in values.flat], dtype=object).reshape(values.shape)


def _simple(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The dataset's attributes that NetCDF takes as they are."""
    return {
        key: value
        for key, value in plain(attrs).items()
        if _PORTABLE_NAME.fullmatch(key)
        and key != "coordinates"
        and (type(value) in (str, float) or (type(value) is int and abs(value) < 2**63))
    }


def _descriptive(variable: xr.Variable) -> dict[str, str]:
    if _type_of(variable)["kind"] in ("time", "cftime"):  # xarray writes a time's units itself
        return {}
    return {key: str(variable.attrs[key]) for key in _DESCRIPTIVE if key in variable.attrs}


def _restored(variable: xr.Variable, kind: str, zone: str | None) -> Any:
    if kind == "number":
        return variable.data
    if kind == "text":
        return np.array(np.asarray(variable.values).tolist(), dtype=object)
    dates = xr.coders.CFDatetimeCoder(use_cftime=kind == "cftime", time_unit="s")
    encoded = xr.Dataset({"times": variable.compute()})
    times = xr.decode_cf(encoded, decode_times=dates, decode_timedelta=True)["times"].values
    return pd.DatetimeIndex(times, tz="UTC").tz_convert(zone) if zone else times
