"""A store as its manifest describes it at one moment, with checked reads of its arrays."""

import functools
import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray

from sobol_dask.design import DONE, PENDING, UNPLANNED, Design
from sobol_dask.errors import StoreError
from sobol_dask.models.forms import Role
from sobol_dask.models.labels import EPOCH
from sobol_dask.models.schema import Coordinate, Schema
from sobol_dask.store import archives, findings, laws
from sobol_dask.store.layout import FEATURES as OUTPUT_FEATURES
from sobol_dask.store.layout import Layout
from sobol_dask.store.location import Location

FORMAT = 2  # Format 1, and a list of the features that a reader must understand.
FEATURES = (
    "paired",
    "joint",
    "correlation",
    *OUTPUT_FEATURES,
)
MANIFEST = "sobol_dask"
STATUS, DURATION, REASON = "status", "_runs/duration", "_runs/reason"
UNIT, CODES = "_design/unit", "_design/codes"
SPARE = "_spare"  # A second copy of the outputs' coordinates, which no run could give back.

Region = tuple[slice, ...]


class Block(NamedTuple):
    """The runs that one task owns: one chunk's worth of samples, in one arm."""

    arm: int
    number: int


class DamagedChunkError(StoreError):
    def __init__(self, url: str, chunk: str, problem: str) -> None:
        super().__init__(url, chunk, problem)
        self.url, self.chunk, self.problem = url, chunk, problem

    def __str__(self) -> str:
        return (
            f"Chunk {self.chunk} of {self.url} {self.problem}. Call study.verify(requeue=True) or "
            "`sobol-dask verify --requeue`, then run the study again to replace just its runs."
        )


@dataclass(frozen=True)
class Snapshot:
    """The manifest is the commit point: arrays may be larger than it says, and never smaller."""

    location: Location
    design: Design
    sizes: tuple[int, ...]  # Every n that the study has had.
    layout: Layout | None
    history: dict[str, Any]
    paired: int | None = None  # How many first samples have every arm; None is all, however many.
    _arrays: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def find(cls, location: Location) -> "Snapshot | None":
        if (data := location.get("zarr.json")) is None:
            return None
        try:
            manifest = json.loads(data).get("attributes", {}).get(MANIFEST)
            if not isinstance(manifest, dict) or "format" not in manifest:
                return None
            if manifest["format"] > FORMAT:
                raise StoreError(
                    f"The study {location.url} has store format {manifest['format']}, and this "
                    f"release reads up to format {FORMAT}. Upgrade sobol-dask."
                )
            features = manifest.get("features", ())
            if unknown := [name for name in features if name not in FEATURES]:
                raise StoreError(
                    f"The study {location.url} uses {unknown[0]!r}, which this release cannot "
                    "read. Upgrade sobol-dask."
                )
            layout = manifest["layout"] and Layout.from_json(manifest["layout"], features)
            design = Design.from_json(manifest["design"], partial(laws.read, location))
            sizes, history = tuple(manifest["sizes"]), manifest["history"]
            return cls(location, design, sizes, layout, history, manifest.get("paired"))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise StoreError(
                f"{location.url}/zarr.json is damaged ({error!r}). Restore it from a copy."
            ) from None

    @classmethod
    def open(cls, location: Location) -> "Snapshot":
        if snapshot := cls.find(location):
            return snapshot
        raise StoreError(f"There is no study at {location.url}. Check the path, or create one.")

    def manifest(self) -> dict[str, Any]:
        features = self.features()
        return {
            "format": FORMAT if features else 1,
            **({"features": features} if features else {}),
            **({} if self.paired is None else {"paired": self.paired}),
            "design": self.design.to_json(),
            "sizes": list(self.sizes),
            "layout": self.layout and self.layout.to_json(),
            "history": self.history,
        }

    def features(self) -> list[str]:
        used = {
            "paired": self.paired is not None,
            "joint": bool(self.design.joints),
            "correlation": bool(self.design.correlated),
        }
        return [name for name in used if used[name]] + list(
            self.layout.features if self.layout else ()
        )

    @property
    def n(self) -> int:
        return self.sizes[-1]

    @property
    def n_paired(self) -> int:
        return self.n if self.paired is None else self.paired

    @property
    def arms(self) -> tuple[str, ...]:
        """The arms that have any run. The arrays have room for all of the design's."""
        return self.design.arms if self.n_paired else self.design.arms[:1]

    @property
    def total(self) -> int:
        """The number of runs."""
        return self.n + self.n_paired * (len(self.design.arms) - 1)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.design.arms), self.n

    @property
    def fixed_layout(self) -> Layout:
        if self.layout is None:
            raise StoreError(f"The study {self.location.url} has no outputs yet. Run it first.")
        return self.layout

    @cached_property
    def schema(self) -> Schema:
        layout = self.fixed_layout
        coords = {name: self._coordinate(layout.keys[name]) for name in layout.coords}
        masks = {name: self._coordinate(layout.mask_key(name)).values for name in layout.masked}
        return Schema(layout.arrays, coords, layout.coord_units, masks, layout.keep_missing)

    def overhead(self) -> tuple[int, int]:
        """Return the bytes and files of everything but the runs: design, labels and metadata."""
        layout, base = self.fixed_layout, self.array(UNIT)
        labels = sum(coordinate.values.nbytes for coordinate in self.schema.coords.values())
        files = 2 * base.nchunks + len(layout.arrays) + 4 * len(layout.coords) + 17
        return 2 * (base.nchunks * int(np.prod(base.chunks)) * 8 + labels) + 20_000, files

    def block_of(self, run: tuple[int, int]) -> Block:
        arm, sample = run
        return Block(arm, sample // self.fixed_layout.rows)

    def samples_of(self, block: Block) -> slice:
        rows = self.fixed_layout.rows
        return slice(block.number * rows, min((block.number + 1) * rows, self.n))

    def region_of(self, block: Block) -> Region:
        return slice(block.arm, block.arm + 1), self.samples_of(block)

    def array(self, key: str) -> Any:
        if key not in self._arrays:
            with self.location.access("read"):
                try:
                    array = zarr.open_array(self.location.store, path=key, mode="r+", zarr_format=3)
                except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
                    raise StoreError(
                        f"{key}/zarr.json of {self.location.url} is missing or damaged "
                        f"({error}). Restore it from a copy."
                    ) from None
            # By default zarr leaves out a chunk that holds only the fill value.
            self._arrays[key] = array.with_config({"write_empty_chunks": True})
        return self._arrays[key]

    def read(self, key: str, region: Region = ()) -> NDArray[Any]:
        """Read part of an array. zarr's checksum error names no chunk, so look for it."""
        array = self.array(key)
        try:
            with self.location.access("read"):
                return np.asarray(array[region])
        except (ValueError, RuntimeError):
            chunks = list(self.chunks_in(key, region))
            if len(chunks) == 1:
                problem = "is damaged: it fails its checksum"
                raise DamagedChunkError(self.location.url, chunks[0][0], problem) from None
            for _, part in chunks:
                self.read(key, part)
            raise

    def write(self, key: str, region: Region, values: NDArray[Any]) -> None:
        with self.location.access("write"):
            self.array(key)[region] = values

    def chunks_in(self, key: str, region: Region = ()) -> Iterator[tuple[str, Region]]:
        """Yield the file and the whole region of each chunk that a region touches."""
        array = self.array(key)
        touched = [np.unique(index // size) for index, size in self._indices(key, region)]
        for position in itertools.product(*touched):
            part = (slice(i * c, (i + 1) * c) for i, c in zip(position, array.chunks, strict=True))
            yield _chunk_file(key, position), tuple(part)

    def status(self, region: Region = ()) -> NDArray[np.int8]:
        arms, samples = region or tuple(slice(0, size) for size in self.shape)
        if self.layout is None:
            status = np.zeros(self.shape, dtype=np.int8)[arms, samples]
        else:
            status = self.read(STATUS, (arms, samples))
        status[int(arms.start == 0) :, max(self.n_paired - samples.start, 0) :] = UNPLANNED
        return status

    def write_status(self, region: Region, status: NDArray[np.int8]) -> None:
        """Store runs that are not planned as pending, which they are once `paired` is raised."""
        self.write(STATUS, region, np.where(status == UNPLANNED, PENDING, status))

    def base(self, key: str, samples: slice | None = None) -> NDArray[np.float64]:
        """Read the unit points or the codes of A and B, shape (2, samples, inputs)."""
        region = slice(None), samples or slice(self.n)
        points = self.read(key, region)
        self._require_data(key, region, np.isnan(points))
        return points

    def values(self, name: str, region: Region, status: NDArray[np.int8]) -> NDArray[Any]:
        """Read an output. Runs that are not done are NaN, and those that are done are all there.

        A ragged output comes as objects (arm, sample): each run's array, or None.
        """
        if self.fixed_layout.arrays[name].ragged:
            return self._curves(name, region, status)
        key = self.fixed_layout.keys[name]
        values, done = self.read(key, region), status == DONE
        if self.fixed_layout.arrays[name].role == Role.CUT:
            return np.nan_to_num(values)  # A block in which nothing was cut has no file.
        # A chunk is written whole, so one value from each tells whether its runs are there.
        indices = self._indices(key, region)[2:]
        firsts = [np.unique(index // size, return_index=True)[1] for index, size in indices]
        probe = values[np.ix_(*map(range, done.shape), *firsts)]
        holes = is_unwritten(probe) & done.reshape(done.shape + (1,) * len(firsts))
        self._require_data(key, region, holes, [*map(np.arange, done.shape), *firsts])
        values[~done] = np.nan
        return values

    def write_values(self, name: str, region: Region, values: NDArray[Any]) -> None:
        """Write one block of an output."""
        key, output = self.fixed_layout.keys[name], self.fixed_layout.arrays[name]
        if output.ragged:
            file = archives.file_of(key, *self.block_of((region[0].start, region[1].start)))
            self.location.put(file, archives.packed(list(values[0]), output.ragged_axis))
        elif output.role != Role.CUT or (values > 0).any():  # Most studies cut nothing.
            self.write(key, region, values)

    def curves_in(self, name: str, block: Block) -> tuple[str, list[NDArray[Any] | None]]:
        """Give a block's file of a ragged output, and what it holds of each run."""
        layout = self.fixed_layout
        file = archives.file_of(layout.keys[name], *block)
        data = self.location.get(file)
        runs = [] if data is None else archives.unpacked(data, layout.arrays[name].ragged_axis)
        if runs is None:
            raise DamagedChunkError(self.location.url, file, "is damaged: it fails its checksum")
        return file, [run if run.size else None for run in runs] + [None] * (
            layout.rows - len(runs)
        )

    def findings(self) -> list[str]:
        """Every doubt that has come up while the runs were made."""
        arrays = self.layout.arrays if self.layout else {}
        cuts = [self._cut_finding(name) for name, o in arrays.items() if o.role == Role.CUT]
        stored = [*self.history.get("findings", {}).values(), *findings.read(self.location)]
        return [*stored, *filter(None, cuts)]

    def why_empty(self, chunk: str) -> str:
        gone = self.location.get(chunk) is None
        return "is missing" if gone else "is out of date: it lacks runs that are marked done"

    def _curves(self, name: str, region: Region, status: NDArray[np.int8]) -> NDArray[Any]:
        arms, samples = (range(size)[part] for size, part in zip(self.shape, region, strict=False))
        values, read = np.empty(status.shape, object), functools.lru_cache(1)(self.curves_in)
        for at in map(tuple, np.argwhere(status == DONE).tolist()):
            file, runs = read(name, self.block_of((arms[at[0]], samples[at[1]])))
            if (run := runs[samples[at[1]] % self.fixed_layout.rows]) is None:
                raise DamagedChunkError(self.location.url, file, self.why_empty(file))
            values[at] = run
        return values

    def _cut_finding(self, name: str) -> str | None:
        key, dim = self.fixed_layout.keys[name], self.fixed_layout.arrays[name].about
        if len(self.location.names(key)) < 2:
            return None
        done = self.status() == DONE
        cuts = self.read(key, tuple(slice(size) for size in self.shape))[done]
        return findings.of_cuts(dim, self.schema.coords[dim], cuts)

    def _indices(self, key: str, region: Region) -> list[tuple[NDArray[np.intp], int]]:
        array = self.array(key)
        parts = itertools.chain(region, itertools.repeat(slice(None)))
        axes = zip(parts, array.shape, array.chunks, strict=False)
        return [(np.arange(*part.indices(length)), size) for part, length, size in axes]

    def _require_data(
        self, key: str, region: Region, holes: NDArray[np.bool_], probed: Sequence[Any] = ()
    ) -> None:
        if not holes.any():
            return
        first = np.argwhere(holes)[0]
        offsets = [axis[i] for axis, i in zip(probed, first, strict=True)] if probed else first
        axes = zip(self._indices(key, region), offsets, strict=True)
        chunk = _chunk_file(key, [index[offset] // size for (index, size), offset in axes])
        raise DamagedChunkError(self.location.url, chunk, self.why_empty(chunk))

    def _coordinate(self, key: str) -> Coordinate:
        array = self.array(key)
        chunk = _chunk_file(key, [0] * array.ndim)
        if self.location.get(chunk) is None:
            raise DamagedChunkError(self.location.url, chunk, "is missing")
        values, attrs = self.read(key), dict(array.attrs)
        if values.dtype.kind in "TO":
            values = np.array(values.tolist(), dtype=str)
        if str(attrs.get("dtype")).startswith(("datetime64", "timedelta64")):
            values = values.view(attrs.pop("dtype"))
            del attrs["units"]
        elif attrs.get("units") == EPOCH and attrs.pop("dates", False):
            values = values.view("m8[us]")
            del attrs["units"]
        return Coordinate(tuple(array.metadata.dimension_names), values, attrs)


def is_unwritten(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Find the fill value. A NaN that a run itself has is stored with its sign set."""
    return np.isnan(values) & ~np.signbit(values)


def _chunk_file(key: str, position: Sequence[Any]) -> str:
    return f"{key}/" + ".".join(["c", *map(str, position)])
