"""Curves that each run gives on points of its own, and to an end of its own.

Points are kept as floats. Times count the ticks of the type in the attribute ``ticks``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.models import grids, labels
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fields import UNNAMED, Field
from sobol_dask.models.forms import Coordinate, Output, Role
from sobol_dask.models.naming import Fields

TICKS = "ticks"
EXTENT = "extent"  # An attribute of the points, which spares `align` from reading them.
_STEP = "step"  # The dimension of curves that come without points.

Axis = tuple[str, int]  # An output, and one of its axes.


def point_dim(dim: str) -> str:
    """The dimension that counts a run's points, until the runs are aligned."""
    return f"{dim}_point"


def summary(extents: NDArray[np.float64]) -> list[float]:
    """From each run's count, first and last point (..., 3), what `align` makes its grid of."""
    count, first, last = extents[extents[..., 0] > 0].T
    if not count.size:
        return []
    steps = (last - first)[count > 1] / (count[count > 1] - 1)
    step = np.median(steps) if steps.size else 0.0
    ends = (first.min(), first.max(), last.min(), last.max(), step)
    return [*map(float, ends), int(count.max())]


def wanted_dims(fields: Fields, ragged: bool | str) -> list[str]:
    """The names that an output may bear to be taken for the points of the others."""
    return [ragged] if isinstance(ragged, str) else [*filter(labels.is_time, fields)] * ragged


def find(
    runs: Sequence[Fields], given: Mapping[str, Coordinate], ragged: bool | str
) -> tuple[list[Fields], list[str]]:
    """Decide from a study's first runs which dimensions are ragged, and name their axes so."""

    def form(fields: Fields) -> object:
        return {name: item.axes for name, item in fields.items()}

    runs = max(([run for run in runs if form(run) == form(one)] for one in runs), key=len)
    dims = {(name, at): dim for name, item in runs[0].items() for at, dim in enumerate(item.axes)}
    lengths = {axis: tuple(run[axis[0]].values.shape[axis[1]] for run in runs) for axis in dims}
    chosen = _chosen(runs, dims, lengths, ragged)
    # An axis without a name joins a dimension that is as long in every run.
    by_length = {lengths[axis]: dims[axis] for axis in chosen if dims[axis]}
    on_lines = [dim for dim, c in given.items() if c.dims == (dim,) and dim not in dims.values()]
    free = [ragged] if isinstance(ragged, str) else _likeliest(on_lines)[:1] or [_STEP]
    named = {axis: dims[axis] for axis in chosen if dims[axis]}
    for axis in (axis for axis in dims if dims[axis] == UNNAMED):
        if axis in chosen and lengths[axis] not in by_length:
            taken = free[0] in by_length.values()
            by_length[lengths[axis]] = f"{axis[0]}_{_STEP}" if taken else free[0]
        if lengths[axis] in by_length and not any(name == axis[0] for name, _ in named):
            named[axis] = by_length[lengths[axis]]
    labelled: list[Fields] = [
        {name: _with_axes(name, item, named) for name, item in run.items()} for run in runs
    ]
    return labelled, list(dict.fromkeys(named.values()))


def records_for(dim: str, fields: Fields, given: Coordinate | None) -> dict[str, Output]:
    """The outputs in which a study keeps each run's points along a dimension."""
    points, attrs = _points(dim, fields, given)
    attrs = {**attrs, **(given.attrs if given else {})}
    end = {"units": attrs["units"]} if "units" in attrs else {}
    if points.dtype.kind == "M" or (points.dtype.kind == "m" and labels.CALENDAR in attrs):
        attrs[TICKS] = f"{points.dtype.kind}8[us]"
        day = points[0].astype(f"{points.dtype.kind}8[D]")
        shown = labels.for_xarray(day[None], attrs)[0][0] if day.dtype.kind == "m" else day
        attrs["origin"] = int(day.astype(np.int64))
        end = {"units": "d", "long_name": f"{dim}_end, after {str(shown)[:10]}"}
    elif points.dtype.kind == "m":
        attrs[TICKS], end = points.dtype.str[1:], {"units": "s"}
    records = {
        Role.END: Output((), (), "float64", end),
        Role.POINTS: Output((dim,), points.shape, "float64", attrs, ragged=dim),
        Role.EXTENT: Output(("part",), (3,), "float64", {}),
    }
    return {r.name_for(dim): replace(o, role=r, about=dim) for r, o in records.items()}


def split(
    dim: str, fields: Fields, form: Output, given: Coordinate | None, *, trim: bool
) -> tuple[Fields, dict[str, NDArray[Any]]]:
    """Take a run's points off its fields, and give its records. `form` is that of the points.

    With `trim`, the run ends where its curves have their last value.
    """
    points = ticks(_points(dim, fields, given)[0], form.attrs.get(TICKS), dim)
    curves = {name: item for name, item in fields.items() if dim in item.axes}
    kept = slice(None)
    if trim:
        rows = (np.moveaxis(c.values, c.axes.index(dim), 0) for c in curves.values())
        held = np.any([~np.isnan(r.reshape(len(points), -1)).all(axis=1) for r in rows], axis=0)
        kept = slice(held.argmax(), len(held) - held[::-1].argmax())
    points = points[kept]
    if not (np.isfinite(points).all() and (np.diff(points) >= 0).all()):
        raise RunFailure(
            f"the points of {dim!r} are not finite and rising",
            f"The run has {grids.describe(points)}. Sort them, or count them the other way.",
        )
    bare = {
        name: replace(
            item,
            values=item.values[(slice(None),) * item.axes.index(dim) + (kept,)],
            coords={key: v for key, v in item.coords.items() if dim not in item.dims_of(key)},
        )
        for name, item in curves.items()
    }
    return {**fields, **bare}, {
        Role.END.name_for(dim): np.asarray(_end(points[-1], form.attrs)),
        Role.POINTS.name_for(dim): points,
        Role.EXTENT.name_for(dim): np.array([len(points), points[0], points[-1]]),
    }


def ticks(points: NDArray[Any], dtype: str | None, dim: str) -> NDArray[np.float64]:
    """Count times in the ticks of a type, with NaN for no time. Numbers stay as they are."""
    if points.dtype.kind not in (dtype[0] if dtype else "iuf"):
        kind = "times" if dtype else "numbers"
        raise RunFailure(f"the points of {dim!r} are {points.dtype.name} values, not {kind}")
    if dtype is None:
        return points.astype(float)
    own, wanted = (np.ones((), f"m8[{np.datetime_data(t)[0]}]") for t in (points.dtype, dtype))
    counts = points.view(np.int64)
    scaled = counts * (own / wanted) if own >= wanted else np.add(*_quotient(counts, wanted // own))
    return np.where(np.isnat(points), np.nan, scaled)


def times(points: NDArray[np.float64], dtype: str | None) -> NDArray[Any]:
    """Undo `ticks`."""
    if dtype is None:
        return points
    counts = np.where(np.isnan(points), np.iinfo(np.int64).min, np.round(points))
    return counts.astype(np.int64).view(dtype)


def dropped_labels(dims: Sequence[str], fields: Fields) -> list[str]:
    found = {
        key: dim
        for item in fields.values()
        for key in item.coords
        for dim in dims
        if key != dim and dim in item.dims_of(key)
    }
    return [
        f"The coordinate {key!r} lies along the ragged dimension {dim!r}, and is not stored. To "
        "align the runs by it, make it the dimension with swap_dims; or return it as an output."
        for key, dim in found.items()
    ]


def _quotient(counts: NDArray[np.int64], divisor: Any) -> tuple[Any, Any]:
    """Divide in two parts, as a float has too few digits for a date in nanoseconds."""
    return counts // divisor, counts % divisor / divisor


def _end(last: float, attrs: Mapping[str, Any]) -> float:
    if TICKS not in attrs:
        return last
    seconds = last * (np.ones((), "m" + attrs[TICKS][1:]) / np.timedelta64(1, "s"))
    return float(seconds / 86_400 - attrs["origin"] if "origin" in attrs else seconds)


def _chosen(
    runs: Sequence[Fields],
    dims: Mapping[Axis, str],
    lengths: Mapping[Axis, tuple[int, ...]],
    ragged: bool | str,
) -> list[Axis]:
    def points(axis: Axis) -> list[NDArray[Any]]:
        return [run[axis[0]].coords.get(dims[axis], np.zeros(1)) for run in runs]

    if isinstance(ragged, str) and ragged in dims.values():
        return [axis for axis, dim in dims.items() if dim == ragged]
    on_lines = [axis for axis in dims if points(axis)[0].dtype.kind in "iufmM"]
    if isinstance(ragged, str):
        on_lines = [axis for axis in on_lines if dims[axis] == UNNAMED]
    differing = [
        axis
        for axis in on_lines
        if len(set(lengths[axis])) > 1
        or not all(grids.same_grid(own, points(axis)[0]) for own in points(axis))
    ]
    # Only a few runs may end early, and none of the first.
    timed = [axis for axis in on_lines if labels.is_time(dims[axis])]
    alike = len({dims[axis] or lengths[axis] for axis in on_lines}) == 1
    if chosen := differing + timed or on_lines * alike:
        return chosen
    shapes = ", ".join(
        f"{name!r} has {item.dims or item.values.shape}" for name, item in runs[0].items()
    )
    raise RunFailure(
        f"ragged={ragged!r} does not tell along which dimension the runs differ: {shapes}",
        "Return each curve on its points, as a pandas or xarray object, and name their "
        'dimension, as in ragged="time".',
    )


def _likeliest(dims: Sequence[str]) -> list[str]:
    return list(dims) if len(dims) == 1 else [*filter(labels.is_time, dims)]


def _with_axes(name: str, item: Field, named: Mapping[Axis, str]) -> Field:
    dims = tuple(named.get((name, at), dim) for at, dim in enumerate(item.axes))
    return item if dims == item.axes else replace(item, dims=dims)


def _points(
    dim: str, fields: Fields, given: Coordinate | None
) -> tuple[NDArray[Any], Mapping[str, Any]]:
    """A run's own points; or else the first of those that the user gave; or else a count."""
    curves = [item for item in fields.values() if dim in item.axes]
    sizes = {item.values.shape[item.axes.index(dim)] for item in curves}
    own = [item for item in curves if dim in item.coords]
    if len(sizes) != 1 or not all(grids.same_grid(c.coords[dim], own[0].coords[dim]) for c in own):
        raise RunFailure(
            f"the run's outputs do not share their points along {dim!r}",
            "Give curves that have different points dimensions with different names.",
        )
    (size,) = sizes
    if own:
        return own[0].coords[dim], own[0].coord_attrs.get(dim, {})
    if given is None:
        return np.arange(size), {}
    if size > len(given.values):
        raise RunFailure(f"the run has more points along {dim!r} than coords gives")
    return given.values[:size], given.attrs
