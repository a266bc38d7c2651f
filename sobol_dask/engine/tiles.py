"""Cut an output into tiles: all arms, some samples, some coordinates.

A lazy output keeps its own chunks where they are fit for the job, so that each is read once and
nothing moves between workers.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, product
from typing import Any

import numpy as np
from dask.delayed import Delayed
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.engine.metric import Diagonal, Factored
from sobol_dask.engine.outputs import WeightedOutput
from sobol_dask.engine.scheduling import Loader, loaders_of, task
from sobol_dask.errors import AnalysisError

TILE_VALUES = 2**22
WIDEST = 32768
MOST_TILES = 1_000_000

Chunks = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Strip:
    """The tiles that share some coordinates.

    Attributes
    ----------
    region
        Those coordinates, as a slice of each of the output's own dimensions.
    tiles
        Arrays or tasks (arm, sample, *own dimensions), in the order of their samples.
    samples
        The positions of each tile's samples.
    loaders
        The same tiles, but where possible as a `Loader`, which is read by the task that uses it.
    metric
        A task for the `Metric` of those coordinates, flattened.
    """

    region: tuple[slice, ...]
    tiles: Sequence[Any]
    samples: Sequence[slice]
    metric: Any
    loaders: Sequence[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.region)

    def followed_by(self, other: "Strip") -> "Strip":
        """Append the tiles of later samples."""
        end = self.samples[-1].stop
        later = [slice(end + part.start, end + part.stop) for part in other.samples]
        tiles, loaders = [*self.tiles, *other.tiles], [*self.loaders, *other.loaders]
        return replace(self, tiles=tiles, samples=[*self.samples, *later], loaders=loaders)

    def map(
        self, name: str, function: Callable[..., Any], *arguments: Any, **constants: Any
    ) -> list[Delayed]:
        """Call `function(tile, *arguments, **constants)` on each tile (arm, sample, coordinate)."""
        return [
            task(name, _on_flat, tile, *arguments, apply=function, **constants)
            for tile in self.loaders
        ]


def strips(output: WeightedOutput, *, widest: int = WIDEST, regular: bool = False) -> list[Strip]:
    """Cut an output up. With `regular`, strips are of one shape but at the far edges."""
    values = output.array.data
    whole = output.weights.factor is not None
    own = _own_chunks(output, output.size if whole else widest, regular, whole)
    heights = _heights(output, math.prod(max(sizes) for sizes in own))
    if (count := len(heights) * math.prod(map(len, own))) > MOST_TILES:
        raise AnalysisError(
            f"The output {output.name!r} has {count:,} tiles, and the limit is {MOST_TILES:,}. "
            "Analyse a part of it at a time, or give it larger chunks."
        )
    samples = _slices(heights)
    if output.lazy:
        blocks = values.rechunk(((len(values),), heights, *own)).to_delayed()[0]
        loaders = loaders_of(list(blocks.flat))
    result = []
    for cell in product(*(enumerate(_slices(sizes)) for sizes in own)):
        position, region = tuple(at for at, _ in cell), tuple(part for _, part in cell)
        if output.lazy:
            tiles = list(blocks[:, *position])
            deferred = [loaders.get(tile.key, tile) for tile in tiles]
        else:
            tiles = deferred = [values[:, part, *region] for part in samples]
        result.append(Strip(region, tiles, samples, _metric_in(output, region), deferred))
    return result


def shape_of(region: tuple[slice, ...]) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def flat(tile: Any) -> NDArray[Any]:
    """A tile as a plain array (arm, sample, coordinate)."""
    tile = tile() if isinstance(tile, Loader) else tile
    if isinstance(tile, np.ma.MaskedArray):  # xarray makes these NaN only when they are in memory.
        tile = np.ma.filled(tile.astype(np.float64), np.nan)
    return np.asarray(tile).reshape(*tile.shape[:2], -1)


def _on_flat(
    tile: NDArray[Any], *arguments: Any, apply: Callable[..., Any], **constants: Any
) -> Any:
    return apply(flat(tile), *arguments, **constants)


def _own_chunks(output: WeightedOutput, widest: int, regular: bool, whole: bool) -> Chunks:
    chunks = output.array.chunks[2:] if output.array.chunks else None
    if chunks is None or whole:
        shape = list(output.shape)
    else:
        shape = [max(sizes) for sizes in chunks]
        if math.prod(shape) <= 2 * widest:
            return _even(output.shape, shape) if regular else chunks
    # Leading dimensions are cut first, which leaves the longest stretches of memory.
    for axis in range(len(shape)):
        shape[axis] = max(1, min(shape[axis], widest // math.prod(shape[axis + 1 :])))
    return _even(output.shape, shape)


def _heights(output: WeightedOutput, width: int) -> tuple[int, ...]:
    """The samples in each tile. Small chunks are merged, or their sums would outweigh them."""
    arms, n = output.array.shape[:2]
    height = max(1, TILE_VALUES // (arms * width))
    if not output.array.chunks:
        # These are views, and cost no memory. Several of them keep the threads busy.
        return _even([n], [max(min(height, -(-n // 4)), 256)])[0]
    merged = [0]
    for size in output.array.chunks[1]:
        if merged[-1] and merged[-1] + size > height // 2:
            merged.append(0)
        merged[-1] += size
    return tuple(size for size in merged if size)


def _even(lengths: Sequence[int], steps: Sequence[int]) -> Chunks:
    return tuple(
        tuple(min(step, length - start) for start in range(0, length, step))
        for length, step in zip(lengths, steps, strict=True)
    )


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _metric_in(output: WeightedOutput, region: tuple[slice, ...]) -> Any:
    """A task, so that the graph holds a strip's weights once, and uniform ones not at all."""
    weights = output.weights
    if weights.factor is not None:
        return task("weights", Factored, weights.factor)
    diagonal = np.ones((1,) * len(region)) if weights.diagonal is None else weights.diagonal
    varying = tuple(
        part if size > 1 else slice(None) for part, size in zip(region, diagonal.shape, strict=True)
    )
    return task("weights", _spread_over, diagonal[varying], shape=shape_of(region))


def _spread_over(weights: Floats, shape: tuple[int, ...]) -> Diagonal:
    return Diagonal(np.broadcast_to(weights, shape).flatten())
