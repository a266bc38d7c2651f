"""Values that are NaN or infinite: a mask, cells that some runs lack, or a run that blew up.

Cells that are left out are made constant, which every method and every kind of weights takes as
having no share in the variance.
"""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from sobol_dask.arrays import Flags
from sobol_dask.engine import tiles
from sobol_dask.engine.metric import Metric
from sobol_dask.engine.outputs import WeightedOutput
from sobol_dask.engine.scheduling import Scheduler, task, tree
from sobol_dask.errors import AnalysisError

Counts = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Gaps:
    """The gaps of one output, among the cells that have weight."""

    by_cell: Counts  # How many runs are NaN there.
    by_run: Counts  # (3, arm, sample): how many cells are NaN, infinite, and looked at.
    made: Flags  # (arm, sample): the runs that exist. The others are NaN throughout.

    @property
    def masked(self) -> Flags:
        return self.by_cell == self.made.sum()

    @property
    def blown_up(self) -> Flags:
        """The runs that are infinite somewhere, or NaN everywhere."""
        nan, infinite, cells = self.by_run
        return self.made & ((infinite > 0) | (nan == cells))

    @property
    def incomplete(self) -> Flags:
        """The runs that are NaN outside the mask."""
        return self.made & (self.by_run[0] > self.masked.sum())


def find(outputs: tuple[WeightedOutput, ...], made: Flags, scheduler: Scheduler) -> list[Gaps]:
    """Read the outputs once."""
    strips = [tiles.strips(output) for output in outputs]
    searches = []
    for own in strips:
        counted = [_search(strip, made) for strip in own]
        by_run = tree("add-gaps", _added, [one[1] for one in counted])
        searches.append([[one[0] for one in counted], by_run])
    found = []
    for output, own, (parts, by_run) in zip(
        outputs, strips, scheduler.compute(searches), strict=True
    ):
        by_cell = np.zeros(output.shape, np.int64)
        for strip, part in zip(own, parts, strict=True):
            by_cell[strip.region] = part.reshape(strip.shape)
        found.append(Gaps(by_cell, by_run, made))
        if found[-1].blown_up[made].all():
            raise AnalysisError(
                f"Every run of the output {output.name!r} is infinite somewhere, or NaN "
                "everywhere. Select the coordinates that are finite, or leave the output out."
            )
    return found


def closed(
    output: WeightedOutput, gaps: Gaps, missing: str | float | None
) -> tuple[WeightedOutput, tuple[str, ...]]:
    """Leave out an output's mask, and treat the other gaps as `missing` says. Give the notes."""
    if not gaps.by_cell.any():
        return output, ()
    masked, partly = gaps.masked, (gaps.by_cell > 0) & ~gaps.masked
    dropped = partly if missing == "drop" else np.zeros_like(partly)
    values = constant_at(output.array.data, masked | dropped)
    if partly.any() and missing is not None and not isinstance(missing, str):
        values = np.where(np.isnan(values), values.dtype.type(missing), values)
    output = replace(output, array=output.array.copy(data=values), left_out=masked | dropped)
    if not dropped.any():
        return output, ()
    weights = output.weights.diagonal
    weights = np.broadcast_to(1.0 if weights is None else weights, output.shape)
    share = float(weights[dropped].sum() / weights[~masked].sum())
    if share == 1:
        raise AnalysisError(
            f"Every cell of the output {output.name!r} is missing in some run, so none would be "
            'left. Fill them, as with missing=0, or leave out those runs with on_failed="drop".'
        )
    by_weight = "" if output.weights.diagonal is None else " by weight"
    note = (
        f"{dropped.sum():,} cells of the output {output.name!r}, {share:.1%} of it{by_weight}, are "
        "missing in some runs and were left out. Its indices say nothing of those cells, nor of "
        "what makes them come and go."
    )
    return replace(output, share_left_out=share), (note,)


def constant_at(values: Any, cells: Flags) -> Any:
    """Put 0 in these cells of every run."""
    if isinstance(values, da.Array):
        cells = da.from_array(cells, values.chunks[2:], name=False)
        values = values.map_blocks(np.ma.filled, np.nan, meta=np.asarray(values._meta))
    return np.where(cells, values.dtype.type(0), values)


def _search(strip: tiles.Strip, made: Flags) -> Any:
    pairs = zip(strip.tiles, strip.samples, strict=True)
    parts = [task("find-gaps", _count, tile, strip.metric, made=made[:, at]) for tile, at in pairs]
    return task("join-gaps", _joined, *parts)


def _count(tile: NDArray[Any], metric: Metric, made: Flags) -> tuple[Counts, Counts]:
    tile = tiles.flat(tile)
    nan, infinite = np.isnan(tile) & metric.counted, np.isinf(tile) & metric.counted
    nan[~made] = False
    cells = np.full(tile.shape[:2], metric.counted.sum())
    return nan.sum(axis=(0, 1)), np.stack([nan.sum(axis=2), infinite.sum(axis=2), cells])


def _joined(*parts: tuple[Counts, Counts]) -> tuple[Counts, Counts]:
    by_cell, by_run = zip(*parts, strict=True)
    return _added(*by_cell), np.concatenate(by_run, axis=2)


def _added(*counts: Counts) -> Counts:
    return np.sum(counts, axis=0)
