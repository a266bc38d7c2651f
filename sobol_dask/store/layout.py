"""How runs are cut into chunks. The pilot decides this once, and it never changes."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import numpy as np

from sobol_dask.models.forms import Coordinate, Output, Role
from sobol_dask.models.labels import CALENDAR
from sobol_dask.models.schema import Schema
from sobol_dask.store import archives

FEATURES = ("dates", "gaps", "ragged")
TILE_BYTES = 48e6  # All arms of one chunk: the least that an analysis task reads.
_CHUNK_BYTES = 8e6
_BLOCK_BYTES = 70e6  # All outputs of the runs that one task holds.
_WIDEST = 2**15
_TALLEST = 2**15
_OWN_KEYS = ("arm", "sample", "status", "subset", "zarr.json")


@dataclass(frozen=True)
class Layout:
    rows: int  # Samples in a chunk, and so runs in a task.
    seconds: float  # A run's time in the pilot.
    arrays: Mapping[str, Output]  # The outputs, and what the study itself records of each run.
    chunks: Mapping[str, tuple[int, ...]]  # Along each output's own dimensions.
    coords: tuple[str, ...]
    keys: Mapping[str, str]  # Each output's and coordinate's array in the store.
    coord_units: Mapping[str, str]
    masked: tuple[str, ...]  # The outputs that have a mask.
    keep_missing: bool
    far_dates: bool  # A coordinate has times that format 1 cannot hold.

    @classmethod
    def choose(
        cls, schema: Schema, *, n: int, arms: int, seconds: float, most_rows: float, fold_case: bool
    ) -> "Layout":
        """Take as many rows as time (`most_rows`) and memory allow, as a power of two."""
        chunk_row = max(
            o.nbytes if o.ragged else min(o.nbytes, _WIDEST * np.dtype(o.dtype).itemsize)
            for o in schema.outputs.values()
        )
        limits = (
            most_rows,
            min(_CHUNK_BYTES, TILE_BYTES / arms) / chunk_row,
            _BLOCK_BYTES / schema.nbytes,
            # A chunk is written whole, so leave only a little room for the study to grow.
            max(2 * n - 1, min(256, 1e6 / schema.nbytes)),
            _TALLEST,
        )
        rows = 2 ** int(math.log2(max(1, min(limits))))
        hidden = [name for name, output in schema.outputs.items() if output.hidden]
        shown = [name for name in schema.outputs if name not in hidden]
        keys = _keys([*schema.coords, *shown], fold_case)
        keys |= {name: f"_runs/{key}" for name, key in _keys(hidden, fold_case).items()}
        ragged = [name for name, output in schema.outputs.items() if output.ragged]
        keys |= {name: f"{archives.GROUP}/{key}" for name, key in _keys(ragged, fold_case).items()}
        return cls(
            rows,
            seconds,
            schema.outputs,
            {name: o.shape if o.ragged else _split(o.shape) for name, o in schema.outputs.items()},
            tuple(schema.coords),
            keys,
            schema.coord_units,
            tuple(schema.masks),
            schema.keep_missing,
            any(map(_beyond_format_1, schema.coords.values())),
        )

    @property
    def has_gaps(self) -> bool:
        return bool(self.masked or self.keep_missing)

    @property
    def features(self) -> list[str]:
        """What a reader must understand."""
        used = self.far_dates, self.has_gaps, any(o.ragged for o in self.arrays.values())
        return [name for name, needed in zip(FEATURES, used, strict=True) if needed]

    def mask_key(self, name: str) -> str:
        return f"_masks/{self.keys[name]}"

    @property
    def outputs(self) -> dict[str, Output]:
        return {name: output for name, output in self.arrays.items() if not output.hidden}

    def blocks(self, n: int) -> int:
        return -(-n // self.rows)

    def grid(self, name: str) -> tuple[int, ...]:
        """Count an output's chunks along each of its own dimensions."""
        shape, chunks = self.arrays[name].shape, self.chunks[name]
        return tuple(-(-size // chunk) for size, chunk in zip(shape, chunks, strict=True))

    def footprint(self, n: int, arms: int, paired: int) -> tuple[int, int]:
        """Return the bytes and the number of chunk files that all runs will take."""
        nbytes, files = 5 * self.rows, 2  # Status and duration.
        for name, output in self.arrays.items():
            if output.role == Role.CUT:
                continue
            count = math.prod(self.grid(name))
            values = self.rows * math.prod(self.chunks[name])
            nbytes += count * values * np.dtype(output.dtype).itemsize
            files += count
        blocks = self.blocks(n) + (arms - 1) * self.blocks(paired)
        return nbytes * blocks, files * blocks

    def to_json(self) -> dict[str, Any]:
        described = {
            name: {
                "name": name,
                "key": self.keys[name],
                "dims": list(output.dims),
                "shape": list(output.shape),
                "chunks": list(self.chunks[name]),
                "dtype": output.dtype,
                "attrs": dict(output.attrs),
            }
            | ({"role": str(output.role), "about": output.about} if output.about else {})
            | ({"ragged": output.ragged} if output.ragged else {})
            for name, output in self.arrays.items()
        }
        return {
            "rows": self.rows,
            "seconds": self.seconds,
            "outputs": [described.pop(name) for name in self.outputs],
            "records": list(described.values()),
            "coords": [{"name": name, "key": self.keys[name]} for name in self.coords],
            "coord_units": dict(self.coord_units),
            "masked": list(self.masked),
            "keep_missing": self.keep_missing,
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any], features: Iterable[str]) -> "Layout":
        arrays = {item["name"]: item for item in (*data["outputs"], *data.get("records", ()))}
        return cls(
            data["rows"],
            data["seconds"],
            {name: _output(item) for name, item in arrays.items()},
            {name: tuple(item["chunks"]) for name, item in arrays.items()},
            tuple(item["name"] for item in data["coords"]),
            {item["name"]: item["key"] for item in (*data["coords"], *arrays.values())},
            data.get("coord_units", {}),
            tuple(data.get("masked", ())),
            data.get("keep_missing", False),
            "dates" in features,
        )


def _output(item: Mapping[str, Any]) -> Output:
    return Output(
        tuple(item["dims"]),
        tuple(item["shape"]),
        item["dtype"],
        item["attrs"],
        ragged=item.get("ragged", ""),
        role=Role(item.get("role", Role.RETURNED)),
        about=item.get("about", ""),
    )


def _beyond_format_1(coordinate: Coordinate) -> bool:
    dtype = coordinate.values.dtype
    return dtype.kind in "mM" and (
        np.datetime_data(dtype)[0] != "ns" or CALENDAR in coordinate.attrs
    )


def _split(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Cut a wide output evenly, keeping its last axes whole for as long as they fit."""
    chunks, room = [], _WIDEST
    for size in reversed(shape):
        chunks.append(math.ceil(size / math.ceil(size / room)))
        room = max(1, room // chunks[-1])
    return tuple(reversed(chunks))


def _keys(names: Iterable[str], fold_case: bool) -> dict[str, str]:
    """Make each name a safe folder name, unique even where `T` and `t` are one file."""
    fold = str.casefold if fold_case else str
    keys, taken = {}, set(_OWN_KEYS)
    for name in names:
        key = "".join(quote(c, safe="") if c in '/\\%:*?"<>|' or c < " " else c for c in name)
        if key[0] in "_.":
            key = f"%{ord(key[0]):02X}{key[1:]}"
        key = key.encode()[:200].decode(errors="ignore")
        while fold(key) in taken:
            key += "~"
        keys[name] = key
        taken.add(fold(key))
    return keys
