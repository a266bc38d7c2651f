"""Compare a run's coordinates with the study's, and move its values from one to the other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fields import Field

# Grids agree within this share of their smallest step, which allows for printing and float32.
_TOLERANCE = 1e-3
RAGGED_HINT = "To keep each run whole, to its own end, run with ragged=True in a new store."


def same_grid(own: NDArray[Any], grid: NDArray[Any]) -> bool:
    if own.shape != grid.shape:
        return False
    kinds = {own.dtype.kind, grid.dtype.kind}
    if kinds == {"M", "U"}:  # Dates that one of the two spells out.
        try:
            return bool(np.array_equal(own.astype("M8[us]"), grid.astype("M8[us]")))
        except ValueError:
            return False
    if not kinds <= set("iuf"):
        alike = own.dtype == grid.dtype or kinds == {"U"}
        return alike and bool(np.array_equal(own, grid))
    if np.array_equal(own, grid):
        return True
    return bool(np.allclose(own, grid, rtol=0, atol=slack(grid), equal_nan=True))


def lies_on_a_line(grid: NDArray[Any]) -> bool:
    return grid.dtype.kind in "iufmM" and grid.size > 1


def as_numbers(points: NDArray[Any], origin: NDArray[Any]) -> NDArray[np.float64]:
    """Give numbers as they are, and times as seconds after the first point of `origin`."""
    if points.dtype.kind not in "mM":
        return points.astype(float)
    # Nanoseconds would overflow on a difference of centuries, so whole seconds are taken apart.
    whole, start = (x.astype(f"{x.dtype.kind}8[s]") for x in (points, origin[:1]))
    second = np.timedelta64(1, "s")
    return (whole - start) / second + ((points - whole) - (origin[:1] - start)) / second


def wrapped(times: NDArray[Any]) -> NDArray[Any]:
    """Give times in nanoseconds, modulo the 584 years that those can hold."""
    tick = np.timedelta64(1, np.datetime_data(times.dtype)[0]) // np.timedelta64(1, "ns")  # type: ignore[call-overload]
    return (times.view(np.int64) * tick).view(f"{times.dtype.kind}8[ns]")


def describe(grid: NDArray[Any]) -> str:
    if not grid.size:
        return "no points"
    return f"{grid.size} points from {grid.flat[0]} to {grid.flat[-1]}"


def reordering(own: NDArray[Any], grid: NDArray[Any]) -> NDArray[np.intp] | None:
    """Find the order that turns `own` into `grid`, if they hold the same labels."""
    if own.shape != grid.shape:
        return None
    order = np.argsort(own, kind="stable")[np.argsort(np.argsort(grid, kind="stable"))]
    return order if same_grid(own[order], grid) else None


def aligned(item: Field, other: Field) -> NDArray[Any] | None:
    """Arrange a field's values as another's are, or give None if their labels differ."""
    if item.dims is None:
        return item.values
    if sorted(item.axes) != sorted(other.axes) or item.coords.keys() != other.coords.keys():
        return None
    values = item.values
    if item.axes != other.axes:
        if len(set(item.axes)) < len(item.axes):
            return None
        values = values.transpose([item.axes.index(dim) for dim in other.axes])
    for key, own in item.coords.items():
        if item.coord_attrs.get(key, {}).get("units") != other.coord_attrs.get(key, {}).get(
            "units"
        ):
            return None
        if not same_grid(own, other.coords[key]):
            if key not in item.axes or (order := reordering(own, other.coords[key])) is None:
                return None
            values = values.take(order, other.axes.index(key))
    return values


def overhang(own: NDArray[Any], grid: NDArray[Any]) -> tuple[float, float]:
    """Measure how much of a run lies beyond the grid, and which share of the run that is."""
    source, target = as_numbers(own, grid), as_numbers(grid, grid)
    beyond = float(np.ptp(source) - np.ptp(target))
    return (beyond, beyond / float(np.ptp(source))) if beyond > 2 * slack(target) else (0.0, 0.0)


def interpolate(
    values: NDArray[Any], axis: int, dim: str, own: NDArray[Any], grid: NDArray[Any]
) -> NDArray[np.float64]:
    """Interpolate linearly along one axis. Nothing is extrapolated."""
    kinds = {own.dtype.kind, grid.dtype.kind}
    if kinds not in ({"M"}, {"m"}) and not kinds <= set("iuf"):
        raise RunFailure(f"{dim!r} has labels that cannot be interpolated")
    source, target = as_numbers(own, grid), as_numbers(grid, grid)
    if source[0] > source[-1]:
        source, values = source[::-1], np.flip(values, axis)
    if len(source) < 2 or not (np.diff(source) >= 0).all():
        raise RunFailure(
            f"{dim!r} cannot be interpolated, as it is not two or more points in order",
            f"The run has {describe(own)}.",
        )
    if target.min() < source[0] - slack(target) or target.max() > source[-1] + slack(target):
        raise RunFailure(
            f"the run does not cover the study's {dim!r}",
            f"The run has {describe(own)}, and the study {describe(grid)}. {RAGGED_HINT}",
        )
    return np.moveaxis(resampled(np.moveaxis(values, axis, 0), source, target), 0, axis)


def resampled(
    values: NDArray[Any], source: NDArray[np.float64], target: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Interpolate linearly along the first axis. Beyond the ends, their values hold."""
    # A repeated point marks a jump; the later value holds from there on.
    left = np.clip(np.searchsorted(source, target, side="right") - 1, 0, len(source) - 1)
    # On a point itself its neighbour has no say, which matters where that is NaN.
    right = np.where((target > source[left]) & (left + 1 < len(source)), left + 1, left)
    step = source[right] - source[left]
    share = np.divide(target - source[left], step, out=np.zeros_like(step), where=step > 0)
    before, after = values[left].astype(float), values[right].astype(float)
    return before + share.reshape(-1, *[1] * (values.ndim - 1)) * (after - before)


def slack(grid: NDArray[Any]) -> float:
    """How far a point may be from one of the grid, and count as that point."""
    points = np.unique(grid[np.isfinite(grid)]).astype(float)
    if len(points) < 2:
        return float(1e-6 * np.abs(points).sum())
    return float(_TOLERANCE * np.diff(points).min())
