"""A store's samples and outputs as labelled datasets."""

import copy
import json
import math
import uuid
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.design import DONE, Input
from sobol_dask.design.arms import coordinates
from sobol_dask.design.sampled import Sampled
from sobol_dask.models import ragged
from sobol_dask.models.forms import GAPS, Role
from sobol_dask.models.labels import for_xarray
from sobol_dask.store import archives
from sobol_dask.store.layout import TILE_BYTES
from sobol_dask.store.snapshot import CODES, Snapshot


def samples(snapshot: Snapshot) -> xr.Dataset:
    design = snapshot.design
    values = design.values(snapshot.base(CODES), np.arange(len(snapshot.arms))[:, None])
    return xr.Dataset(
        {
            x.name: (("arm", "sample", *_own_dims(x)), values[x.name], {"input": x.describe()})
            for x in design.inputs
        },
        coords={"arm": np.array(snapshot.arms, dtype=object), "sample": np.arange(snapshot.n)},
    )


def _own_dims(item: Input) -> list[str]:
    return [f"{item.name}_dim_{axis}" for axis in range(len(item.shape))]


def outputs(snapshot: Snapshot) -> xr.Dataset:
    """Open the outputs lazily, in blocks that hold every arm, as the analysis wants them."""
    design, layout, arms = snapshot.design, snapshot.fixed_layout, snapshot.arms
    status = snapshot.status((slice(0, len(arms)), slice(0, snapshot.n)))
    region = tuple(slice(0, size) for size in status.shape)
    extents = {
        dim: ragged.summary(snapshot.values(Role.EXTENT.name_for(dim), region, status))
        for dim in snapshot.schema.ragged
    }
    longest = {dim: int(extent[-1]) if extent else 1 for dim, extent in extents.items()}
    variables = {name: _lazy(snapshot, name, status, longest) for name in layout.outputs}
    labels = coordinates(
        arms,
        snapshot.n,
        sampler=design.sampler,
        seed=design.seed,
        status=status,
        subsets=design.subsets,
        findings=snapshot.findings(),
    )
    labels["sample"][2].update(Sampled(design, snapshot.n).attrs())
    for name, coordinate in snapshot.schema.coords.items():
        labels[name] = (coordinate.dims, *for_xarray(coordinate.values, coordinate.attrs))
    for dim, extent in extents.items():
        labels[dim] = _points(_lazy(snapshot, Role.POINTS.name_for(dim), status, longest), extent)
    dataset = xr.Dataset(variables, coords=labels)
    if layout.has_gaps:
        dataset["sample"].attrs[GAPS] = 1
    return dataset


def _lazy(
    snapshot: Snapshot, name: str, status: NDArray[np.int8], longest: Mapping[str, int]
) -> xr.Variable:
    layout = snapshot.fixed_layout
    output = layout.arrays[name]
    shape = output.shape_with(longest.get(output.ragged, 0))
    chunks = shape if output.ragged else layout.chunks[name]
    stacked = TILE_BYTES / (
        len(status) * layout.rows * math.prod(chunks) * np.dtype(output.dtype).itemsize
    )
    # Every chunk is a file to read, so small chunks make for smaller tasks.
    rows = layout.rows * 2 ** int(math.log2(max(1, min(stacked, 512 / len(status)))))
    lazy = _Stored.of(_Reader(snapshot, name, status, shape), (-1, rows, *chunks))
    dims = [ragged.point_dim(dim) if dim == output.ragged else dim for dim in output.dims]
    return xr.Variable(("arm", "sample", *dims), lazy, output.attrs)


def _points(stored: xr.Variable, extent: list[float]) -> xr.Variable:
    """Each run's own points along a ragged dimension."""
    attrs = {key: value for key, value in stored.attrs.items() if key != "origin"}
    points: Any = stored.data
    if dtype := attrs.pop(ragged.TICKS, None):
        points = points.map_blocks(ragged.times, dtype, meta=np.empty((0,) * 3, dtype))
    attrs[ragged.EXTENT] = json.dumps({"of": points.name, "figures": extent})
    return xr.Variable(stored.dims, points, attrs)


class _Reader:
    """An output as an array whose reads are checked against the status at the time of opening."""

    def __init__(
        self, snapshot: Snapshot, name: str, status: NDArray[np.int8], shape: tuple[int, ...]
    ) -> None:
        output = snapshot.fixed_layout.arrays[name]
        self.shape, self.dtype = status.shape + shape, np.dtype(output.dtype)
        self.ndim = len(self.shape)
        self._status_shape, self._arms = status.shape, list(range(len(status)))
        # This travels in the task graph: no open arrays, and the status in a few bytes.
        self._snapshot, self._name = replace(snapshot, history={}), name
        self._packed = None if (status == DONE).all() else zlib.compress(status.tobytes())

    def of_arms(self, arms: Any) -> "_Reader":
        narrowed = copy.copy(self)
        narrowed._arms = np.array(self._arms)[arms].tolist()
        narrowed.shape = (len(narrowed._arms), *self.shape[1:])
        return narrowed

    def __getitem__(self, index: tuple[Any, ...]) -> NDArray[Any]:
        index = (*index, *[slice(None)] * (self.ndim - len(index)))
        region = tuple(
            slice(*part.indices(size)) if isinstance(part, slice) else slice(part, part + 1)
            for part, size in zip(index, self.shape, strict=True)
        )
        status = np.broadcast_to(np.int8(DONE), self._status_shape)
        if self._packed:
            status = np.frombuffer(zlib.decompress(self._packed), np.int8).reshape(status.shape)
        arms = np.array(self._arms[region[0]], dtype=int)
        parts = []
        for neighbours in np.split(arms, np.flatnonzero(np.diff(arms) != 1) + 1):
            first = neighbours[0] if len(neighbours) else 0
            own = (slice(first, first + len(neighbours)), *region[1:])
            parts.append(self._snapshot.values(self._name, own, status[own[:2]]))
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if values.dtype == object:
            values = archives.padded(values, self.shape[2:], self.dtype)[:, :, *region[2:]]
        return values[tuple(slice(None) if isinstance(part, slice) else 0 for part in index)]


class _OneKind(type):
    """xarray computes arrays together only if their types are equal, so a subclass must say so."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is da.Array

    def __hash__(cls) -> int:
        return hash(da.Array)


class _Stored(da.Array, metaclass=_OneKind):
    """A lazy output that, when arms are selected from it, reads those arms only."""

    _reader: _Reader | None = None
    _read_as = ""

    @classmethod
    def of(cls, reader: _Reader, chunks: tuple[Any, ...]) -> "_Stored":
        name, meta = f"read-outputs-{uuid.uuid4().hex}", np.empty((0,) * reader.ndim, reader.dtype)
        plain = da.from_array(reader, chunks, name=name, fancy=False, meta=meta)
        stored = cls(plain.dask, name, plain.chunks, meta=meta)
        stored._reader, stored._read_as = reader, name
        return stored

    def __getitem__(self, index: Any) -> Any:
        arms, *rest = index if isinstance(index, tuple) and index else (index,)
        listed = isinstance(arms, np.ndarray | list) and np.ndim(arms) == 1 and len(arms)
        # An assignment gives the array another name, and values that are not the store's.
        if not (self._reader and self.name == self._read_as and (listed or type(arms) is slice)):
            return super().__getitem__(index)
        narrowed = self.of(self._reader.of_arms(arms), (-1, *self.chunks[1:]))
        return da.Array.__getitem__(narrowed, (slice(None), *rest))
