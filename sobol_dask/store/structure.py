"""Create, lay out and grow a store. Only a driver that holds the claim calls these.

Each change prepares the arrays first and writes the manifest last, in one atomic step. A change
that is cut short leaves the old study, and can be made again.
"""

import contextlib
import datetime
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import Crc32cCodec, ZstdCodec

from sobol_dask import __version__
from sobol_dask.design import Design
from sobol_dask.design.arms import STATUS_ATTRS, coordinates
from sobol_dask.errors import DefinitionError, StoreError
from sobol_dask.models.labels import CALENDAR, EPOCH
from sobol_dask.models.schema import Coordinate, Schema
from sobol_dask.store import archives, claim, findings, laws, pilots
from sobol_dask.store.layout import Layout
from sobol_dask.store.location import Location
from sobol_dask.store.snapshot import (
    CODES,
    DURATION,
    MANIFEST,
    REASON,
    SPARE,
    STATUS,
    UNIT,
    Snapshot,
)

_RUN_DIMS = ("arm", "sample")
_CREATED_FIRST = {claim.GROUP, "_design", "arm", "sample", "subset", "zarr.json"}
_TIME_UNITS = {"ns": "nanoseconds", "us": "microseconds", "s": "seconds"}


def check_vacant(location: Location) -> None:
    """Accept nothing, an empty folder, or what a killed `create` left behind."""
    if location.path and location.path.is_file():
        raise StoreError(f"{location.url} is a file. A store is a folder; choose another path.")
    names = {name for name in location.names() if not name.endswith(".partial")} - {".DS_Store"}
    if names and not (claim.GROUP in names and names <= _CREATED_FIRST):
        damaged = claim.GROUP in names
        what = "a study that has lost its zarr.json" if damaged else "files that are not a study"
        raise StoreError(f"{location.url} holds {what}, and is never overwritten. Use a new path.")


def create(
    location: Location,
    design: Design,
    unit: NDArray[np.float64],
    codes: NDArray[np.float64],
    paired: int | None = None,
) -> Snapshot:
    history = {"created": now(), "version": __version__, "models": []}
    snapshot = Snapshot(location, design, (unit.shape[1],), None, history, paired)
    chunks = (2, max(64, 2**14 // unit.shape[2]), unit.shape[2])
    for key in (UNIT, CODES):
        _create(location, key, ("half", "sample", "input"), unit.shape, chunks, "float64", np.nan)
    _append_base(snapshot, unit, codes)
    laws.write(location, design)
    _create(location, "sample", ("sample",), (0,), (2**20,), "int64", 0, compress=True)
    for key in ("arm", "subset"):
        _create(location, key, ("arm",), (0,), (4096,), str, "")
    return commit(_conformed(snapshot))


def grow(snapshot: Snapshot, design: Design, n: int, paired: int | None) -> Snapshot:
    sizes = snapshot.sizes if n == snapshot.n else (*snapshot.sizes, n)
    grown = replace(snapshot, design=design, sizes=sizes, paired=paired)
    if n > snapshot.n:
        unit = design.unit_points(n)
        # A copula's points are computed, and may differ in their last bits.
        if not np.allclose(unit[:, : snapshot.n], snapshot.base(UNIT), rtol=0, atol=1e-12):
            raise StoreError(
                f"This installation does not draw the stored base points of {snapshot.location.url}"
                f" again, so it cannot continue them. Extend the study with sobol-dask "
                f"{snapshot.history['version']} and the libraries that created it."
            )
        _append_base(grown, unit[:, snapshot.n :], design.codes(unit[:, snapshot.n :]))
    return commit(_conformed(grown))


def lay_out(snapshot: Snapshot, schema: Schema, *, seconds: float, most_rows: float) -> Snapshot:
    """Make the arrays for outputs of this form."""
    location, (arms, n) = snapshot.location, snapshot.shape
    schema = schema.recording_cuts()
    fold_case = location.get("ZARR.JSON") is not None
    layout = Layout.choose(
        schema, n=n, arms=arms, seconds=seconds, most_rows=most_rows, fold_case=fold_case
    )
    # An earlier attempt may have been cut short, with other outputs. It holds no run.
    if STATUS in location.names():
        for name in set(location.names()) - _CREATED_FIRST - {pilots.GROUP, findings.GROUP, STATUS}:
            if location.get(f"{name}/zarr.json"):
                location.delete(name)
    chunks = (1, layout.rows)
    _create(location, STATUS, _RUN_DIMS, (arms, n), chunks, "int8", 0, STATUS_ATTRS)
    _create(location, DURATION, _RUN_DIMS, (arms, n), chunks, "float32", np.nan, {"units": "s"})
    _create(location, REASON, _RUN_DIMS, (arms, n), chunks, str, "", compress=True)
    for name, coordinate in schema.coords.items():
        for key in (layout.keys[name], f"{SPARE}/{layout.keys[name]}"):
            _write_coordinate(location, key, coordinate)
    for name, mask in schema.masks.items():
        for key in (layout.mask_key(name), f"{SPARE}/{layout.mask_key(name)}"):
            _write_coordinate(location, key, Coordinate(schema.outputs[name].dims, mask))
    if schema.ragged:
        location.put(f"{archives.GROUP}/zarr.json", b'{"zarr_format": 3, "node_type": "group"}')
    for name, output in schema.outputs.items():
        if output.ragged:
            continue
        beside = [
            layout.keys[key]
            for key, coordinate in schema.coords.items()
            if key not in output.dims and set(coordinate.dims) <= set(output.dims)
        ]
        _create(
            location,
            layout.keys[name],
            _RUN_DIMS + output.dims,
            (arms, n, *output.shape),
            chunks + layout.chunks[name],
            output.dtype,
            np.nan,
            {**output.attrs, "coordinates": " ".join([STATUS, "subset", *beside])},
        )
    findings.add(location, schema.doubts)
    return commit(replace(snapshot, layout=layout))


def check_options(snapshot: Snapshot, given: Mapping[str, Coordinate], ragged: bool | str) -> None:
    """Refuse options for the outputs that are not valid, or that the study cannot follow."""
    if not isinstance(ragged, bool | str):
        raise DefinitionError(f"ragged must be True, False or a dimension's name, not {ragged!r}.")
    if snapshot.layout is None:
        return
    dims = snapshot.schema.ragged
    if ragged and (not dims or ragged not in (True, *dims)):
        has = f"are ragged along {dims}" if dims else "lie on one grid"
        raise DefinitionError(
            f"The outputs of {snapshot.location.url} {has}, which cannot change. For "
            f"ragged={ragged!r}, use a new store."
        )
    snapshot.schema.check_given(given)


def keeping_missing(snapshot: Snapshot, keep_missing: bool) -> Snapshot:
    """Let runs with gaps be done from now on, if that is asked for."""
    layout = snapshot.layout
    if layout is None or layout.keep_missing or not keep_missing:
        return snapshot
    return commit(replace(snapshot, layout=replace(layout, keep_missing=True)))


def commit(snapshot: Snapshot) -> Snapshot:
    location = snapshot.location
    attributes = {MANIFEST: snapshot.manifest()}
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    location.put("zarr.json", json.dumps(document, indent=1).encode())
    if location.path:
        # Chunks that a power cut damages can be run again; the metadata cannot.
        patterns = ["zarr.json", "_design/*/zarr.json", "_runs/*/zarr.json", "*/zarr.json"]
        for file in (file for pattern in patterns for file in location.path.glob(pattern)):
            with contextlib.suppress(OSError), file.open("rb") as opened:
                os.fsync(opened.fileno())
    return snapshot


def tidy(snapshot: Snapshot) -> None:
    """Undo what a killed driver left half done, so that plain xarray opens the store again."""
    for name in snapshot.location.names():
        if name.endswith(".partial"):
            snapshot.location.delete(name)
    keys = {"arm": snapshot.shape[:1], "sample": snapshot.shape[1:]}
    if any(snapshot.array(key).shape != shape for key, shape in keys.items()):
        _conformed(snapshot)


def _append_base(snapshot: Snapshot, unit: NDArray[np.float64], codes: NDArray[np.float64]) -> None:
    """Write the last base points of the snapshot's n."""
    for key, points in ((UNIT, unit), (CODES, codes)):
        _resize(snapshot, key, (2, snapshot.n, points.shape[2]))
        snapshot.write(key, (slice(None), slice(snapshot.n - points.shape[1], None)), points)


def write_labels(snapshot: Snapshot) -> None:
    design = snapshot.design
    labels = coordinates(design.arms, snapshot.n, subsets=design.subsets)
    labels = {"arm": labels["arm"], "sample": labels["sample"][1], "subset": labels["subset"][1]}
    for key, values in labels.items():
        _resize(snapshot, key, values.shape)
        snapshot.write(key, (slice(None),), values)
    with snapshot.location.access("write"):
        snapshot.array("sample").attrs.update(sampler=design.sampler, seed=design.seed)


def _write_coordinate(location: Location, key: str, coordinate: Coordinate) -> None:
    values, attrs = coordinate.values, dict(coordinate.attrs)
    if values.dtype.kind == "m" and CALENDAR in attrs:
        values, attrs = (
            values.astype("m8[us]").view("int64"),
            attrs | {"units": EPOCH, "dates": True},
        )
    elif values.dtype.kind in "mM":
        units = _TIME_UNITS[np.datetime_data(values.dtype)[0]]
        units += " since 1970-01-01" * (values.dtype.kind == "M")
        values, attrs = values.view("int64"), attrs | {"units": units, "dtype": str(values.dtype)}
    dtype, fill = (str, "") if values.dtype.kind == "U" else (values.dtype, None)
    array = _create(location, key, coordinate.dims, values.shape, values.shape, dtype, fill, attrs)
    with location.access("write"):
        array[...] = values.astype(object) if dtype is str else values


def now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


def _conformed(snapshot: Snapshot) -> Snapshot:
    """Give every array the manifest's size. Labels grow first and shrink last, as `tidy` needs."""
    growing = snapshot.array("arm").shape + snapshot.array("sample").shape < snapshot.shape
    if growing:
        write_labels(snapshot)
    if layout := snapshot.layout:
        regular = [layout.keys[name] for name, output in layout.arrays.items() if not output.ragged]
        for key in (STATUS, DURATION, REASON, *regular):
            _resize(snapshot, key, snapshot.shape + snapshot.array(key).shape[2:])
    if not growing:
        write_labels(snapshot)
    return snapshot


def _resize(snapshot: Snapshot, key: str, shape: tuple[int, ...]) -> None:
    array = snapshot.array(key)
    if array.shape != shape:
        with snapshot.location.access("write"):
            array.resize(shape)


def _create(
    location: Location,
    key: str,
    dims: Sequence[str],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: Any,
    fill: Any,
    attrs: Mapping[str, Any] | None = None,
    *,
    compress: bool = False,
) -> Any:
    # Simulated floats hardly compress, and reading them raw is several times faster.
    with location.access("write"):
        return zarr.create_array(
            location.store,
            name=key,
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            fill_value=fill,
            compressors=[ZstdCodec(), Crc32cCodec()] if compress else [Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=dims,
            attributes=dict(attrs or {}),
            config={"write_empty_chunks": True},
            overwrite=True,
            zarr_format=3,
        )
