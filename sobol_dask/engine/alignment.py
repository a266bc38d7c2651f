"""`align`: from curves that each have their own points and their own end to curves on one grid."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.errors import AnalysisError, DefinitionError, worded
from sobol_dask.models import grids, labels, ragged
from sobol_dask.models.attempt import RunFailure
from sobol_dask.registry import ALIGNMENTS
from sobol_dask.result.lookup import ALIGNED

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

_RUN_DIMS = ("arm", "sample")
_MOST_POINTS = 4  # In a default grid, as a multiple of the longest run's.
_DONE = {
    "hold": "each is held at its last value",
    "fill": "each is filled with {value} after its end",
    "rescale": "each is rescaled to go from 0 to 1",
    "common": "only the part that all of them have is kept",
}
_CHOICES = (
    '"hold" keeps each run at its last value; "fill" goes on with value=; "rescale" stretches each '
    'run to the same length; "common" keeps the part that all runs have'
)


def align(
    outputs: Labelled,
    how: str,
    *,
    value: float | None = None,
    grid: Any = None,
    dim: str | None = None,
) -> Labelled:
    """Put the curves of a study that was run with ``ragged=True`` on one grid. No runs are made.

    Between a run's own points its curve is taken to be straight. Lazy outputs stay lazy.

    Parameters
    ----------
    outputs : xarray.Dataset or xarray.DataArray
        ``study.outputs``, or an expression of it. Outputs that are not ragged are left as they are.
    how : {"hold", "fill", "rescale", "common"}
        After its end, a run holds its last value, or is filled with `value`; before its start,
        likewise. Or each run is rescaled to go from 0 to 1. Or only the part that all runs have in
        common is kept.
    value : float, optional
        For ``"fill"``.
    grid : int or array, optional
        The points, or how many. By default they are evenly spaced, about as the runs' own are.
    dim : str, optional
        The dimension to align. By default, each ragged one.

    Examples
    --------
    >>> import numpy as np
    >>> import sobol_dask as sd
    >>> from scipy import stats
    >>> study = sd.Study.create("cell.zarr", {"charge": stats.randint(2, 5)}, n=8, seed=0)
    >>> runs = study.pending().charge
    >>> status = study.ingest({run: np.arange(q, 0, -1) for run, q in runs.items()}, ragged="hour")
    >>> filled = sd.align(study.outputs, "fill", value=0)
    >>> filled.y.where(filled.hour_end == 1).mean(["arm", "sample"]).values
    array([2., 1., 0., 0.])
    """
    _check(how, value)
    if not isinstance(outputs, xr.Dataset | xr.DataArray):
        raise AnalysisError(f"A {type(outputs).__name__} cannot be aligned. Pass study.outputs.")
    dims: list[str] = ragged_dims(outputs)
    if not dims or dim not in (None, *dims):
        has = f"their ragged dimensions are {dims}" if dims else "they are on one grid already"
        raise AnalysisError(
            f"The outputs have nothing to align along {dim or 'any dimension'}: {has}."
        )
    if dim is None and len(dims) > 1 and grid is not None:
        raise DefinitionError(f"Say with dim= which of {dims} the grid is for.")
    is_array = isinstance(outputs, xr.DataArray)
    dataset = outputs.to_dataset(name="\0") if isinstance(outputs, xr.DataArray) else outputs
    for each in [dim] if dim else dims:
        dataset = _aligned(dataset, each, how, value, grid)
    return dataset["\0"].rename(outputs.name) if is_array else dataset  # type: ignore[return-value]


def aligned_as(outputs: xr.Dataset, option: str | Mapping[str, Any] | None) -> xr.Dataset:
    """Follow the option `align` of an analysis, which has nothing to do for outputs on one grid."""
    if option is None:
        return outputs
    keywords = alignment_keywords(option)
    return align(outputs, **keywords) if ragged_dims(outputs) else outputs


def alignment_keywords(option: object) -> dict[str, Any]:
    """Check the option `align`, which is a way's name, or the keywords of `align`."""
    keywords = dict(option) if isinstance(option, Mapping) else {"how": option}
    if unknown := keywords.keys() - {"how", "value", "grid", "dim"}:
        raise DefinitionError(f"align takes how, value, grid and dim, not {unknown.pop()!r}.")
    _check(keywords.setdefault("how", "fill"), keywords.get("value"))
    return keywords


def ragged_dims(outputs: xr.Dataset | xr.DataArray) -> list[str]:
    return [
        str(name)
        for name, coordinate in outputs.coords.items()
        if set(coordinate.dims) == {*_RUN_DIMS, ragged.point_dim(str(name))}
    ]


def require_aligned(name: str, array: xr.DataArray) -> None:
    for dim in ragged_dims(array):
        how = worded(
            'align="hold", or with sd.align(study.outputs, "hold")',
            "--align hold, or with align under [analysis]",
        )
        raise AnalysisError(
            f"Each run of {name!r} has its own {dim!r}, so the runs cannot be compared yet. Choose "
            f"how with {how}: {_CHOICES}."
        )


def _check(how: object, value: object) -> None:
    if not isinstance(how, str) or how not in ALIGNMENTS:
        raise DefinitionError(f"{how!r} is no way to align runs: {_CHOICES}.")
    if how == "fill" and not (isinstance(value, Real) and np.isfinite(float(value))):
        raise DefinitionError('"fill" needs the number to fill with, as in value=0.')
    if how != "fill" and value is not None:
        raise DefinitionError(f'value= goes with "fill", and not with {how!r}.')


@dataclass(frozen=True)
class _Extent:
    """Where the runs start and end, their usual step, and the most points that one has."""

    earliest_start: float
    latest_start: float
    earliest_end: float
    latest_end: float
    step: float
    most: int

    @classmethod
    def of(cls, coordinate: xr.DataArray, points: Any) -> Self:
        """Take it from the store's note, unless the points have been changed or selected since."""
        note = json.loads(coordinate.attrs.get(ragged.EXTENT, "{}"))
        if note.get("of") != getattr(coordinate.data, "name", ""):
            count = np.isfinite(points).sum(axis=2)
            first = np.where(np.isnan(points), np.inf, points).min(axis=2)
            last = np.where(np.isnan(points), -np.inf, points).max(axis=2)
            note = {"figures": ragged.summary(np.stack(da.compute(count, first, last), axis=-1))}
        if not note["figures"]:
            raise AnalysisError("No run is done, so there is nothing to align.")
        return cls(*note["figures"])

    def ends(self, how: str) -> tuple[float, float]:
        if how == "common":
            return self.latest_start, self.earliest_end
        return (0.0, 1.0) if how == "rescale" else (self.earliest_start, self.latest_end)

    def points(self, how: str) -> int:
        start, end = self.ends(how)
        if how == "rescale" or end == start:
            return self.most if end > start else 1
        count = round((end - start) / self.step) + 1 if self.step else self.most
        return int(np.clip(count, 2, max(_MOST_POINTS * self.most, 2)))


def _aligned(outputs: xr.Dataset, dim: str, how: str, value: float | None, grid: Any) -> xr.Dataset:
    along = ragged.point_dim(dim)
    coordinate = outputs[dim].transpose(*_RUN_DIMS, along)
    dtype = coordinate.dtype.str[1:] if coordinate.dtype.kind in "mM" else None
    points = coordinate.data
    if isinstance(points, da.Array):
        points = points.rechunk({2: -1}).map_blocks(
            ragged.ticks, dtype, dim, meta=np.empty((0,) * 3)
        )
    else:
        points = ragged.ticks(points, dtype, dim)
    attrs = {k: v for k, v in coordinate.attrs.items() if k != ragged.EXTENT}
    extent = _Extent.of(coordinate, points)
    if how == "rescale":
        dtype, attrs = None, {"long_name": f"{dim}, as a share of each run's length"}
    attrs[ALIGNED] = _DONE[how].format(value=value)
    target = _grid(extent, how, grid, dim, dtype)
    curves = {
        name: _resampled(array, along, points, target, how, value).rename({along: dim}).variable
        for name, array in outputs.items()
        if along in array.dims
    }
    rest = outputs.drop_dims(along).assign(curves)[list(outputs)]
    return rest.assign_coords({dim: (dim, *labels.for_xarray(ragged.times(target, dtype), attrs))})


def _grid(extent: _Extent, how: str, grid: Any, dim: str, dtype: str | None) -> Floats:
    start, end = extent.ends(how)
    if start > end:
        raise AnalysisError(
            f"The runs have no part of {dim!r} in common: one ends before another starts. Align "
            "them in another way."
        )
    if grid is None or (isinstance(grid, Integral) and int(grid) > 1):
        return np.linspace(start, end, extent.points(how) if grid is None else int(grid))
    try:
        target = ragged.ticks(labels.read(grid)[0], dtype, dim)
    except RunFailure as failure:
        raise DefinitionError(f"The grid does not suit the runs: {failure.reason}.") from None
    if target.ndim != 1 or not target.size or not np.isfinite(target).all():
        raise DefinitionError("grid must be a row of points, or a number of points from 2 up.")
    slack = grids.slack(target)
    if how in ("common", "rescale") and (
        target.min() < start - slack or target.max() > end + slack
    ):
        low, high = ragged.times(np.array([start, end]), dtype)
        raise DefinitionError(f"With {how!r}, the grid must lie between {low} and {high}.")
    return target


def _resampled(
    array: xr.DataArray, along: str, points: Any, target: Floats, how: str, value: float | None
) -> xr.DataArray:
    ordered = array.transpose(*_RUN_DIMS, along, ...)
    values, dtype = ordered.data, np.result_type(ordered.dtype, np.float32)
    constants = {"target": target, "rescale": how == "rescale", "fill": value}
    if isinstance(values, da.Array) or isinstance(points, da.Array):
        axes = tuple(range(values.ndim))
        values = da.asarray(values).rechunk({2: -1})
        points = da.asarray(points).rechunk(values.chunks[:3])
        resampled = da.blockwise(
            _resample, axes, values, axes, points, axes[:3], adjust_chunks={2: len(target)},
            meta=np.empty((0,) * values.ndim, dtype), **constants,
        )  # fmt: skip
    else:
        resampled = _resample(values, points, **constants)  # type: ignore[arg-type]
    return xr.DataArray(resampled, dims=ordered.dims, attrs=array.attrs).transpose(*array.dims)


def _resample(
    values: NDArray[Any], points: Floats, target: Floats, rescale: bool, fill: float | None
) -> NDArray[Any]:
    """Move runs (arm, sample, point, ...) from their own points (arm, sample, point) to others."""
    shape = (*values.shape[:2], len(target), *values.shape[3:])
    result = np.full(shape, np.nan, np.result_type(values.dtype, np.float32))
    slack = grids.slack(target)
    for run in np.ndindex(*values.shape[:2]):
        held = ~np.isnan(points[run])
        own, curve = points[run][held], values[run][held]
        if not own.size:
            continue
        wanted = own[0] + target * (own[-1] - own[0]) if rescale else target
        result[run] = grids.resampled(curve, own, wanted)
        if fill is not None:
            outside = (wanted < own[0] - slack) | (wanted > own[-1] + slack)
            result[run][outside] = np.where(np.isnan(curve).all(axis=0), np.nan, fill)
    return result
