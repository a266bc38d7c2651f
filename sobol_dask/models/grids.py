"""Compare a run's coordinates with the study's, and move its values from one to the other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.models.attempt import RunFailure

# Grids agree within this share of their smallest step, which allows for printing and float32.
_TOLERANCE = 1e-3


def same_grid(own: NDArray[Any], grid: NDArray[Any]) -> bool:
    if own.shape != grid.shape:
        return False
    if own.dtype.kind not in "iuf" or grid.dtype.kind not in "iuf":
        return own.dtype.kind == grid.dtype.kind and bool(np.array_equal(own, grid))
    if np.array_equal(own, grid):
        return True
    return bool(np.allclose(own, grid, rtol=0, atol=_slack(grid), equal_nan=True))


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


def interpolate(
    values: NDArray[Any], axis: int, dim: str, own: NDArray[Any], grid: NDArray[Any]
) -> NDArray[np.float64]:
    """Interpolate linearly along one axis. Nothing is extrapolated."""
    kinds = {own.dtype.kind, grid.dtype.kind}
    if kinds in ({"M"}, {"m"}):
        source, target = ((axis_ - grid[0]).astype(float) for axis_ in (own, grid))
    elif kinds <= set("iuf"):
        source, target = own.astype(float), grid.astype(float)
    else:
        raise RunFailure(f"{dim!r} has labels that cannot be interpolated")
    if source[0] > source[-1]:
        source, values = source[::-1], np.flip(values, axis)
    if len(source) < 2 or not (np.diff(source) >= 0).all():
        raise RunFailure(
            f"{dim!r} cannot be interpolated, as it is not two or more points in order",
            f"The run has {describe(own)}.",
        )
    slack = _slack(target)
    if target.min() < source[0] - slack or target.max() > source[-1] + slack:
        raise RunFailure(
            f"the run does not cover the study's {dim!r}",
            f"The run has {describe(own)}, and the study {describe(grid)}.",
        )
    right = np.clip(np.searchsorted(source, target, side="right"), 1, len(source) - 1)
    step = source[right] - source[right - 1]
    # A repeated point marks a jump; the later value holds from there on.
    share = np.divide(target - source[right - 1], step, out=np.ones_like(step), where=step > 0)
    share = np.clip(share, 0, 1)
    values = np.moveaxis(values, axis, -1).astype(float)
    before, after = values[..., right - 1], values[..., right]
    return np.moveaxis(before + share * (after - before), -1, axis)


def _slack(grid: NDArray[Any]) -> float:
    points = np.unique(grid[np.isfinite(grid)]).astype(float)
    if len(points) < 2:
        return float(1e-6 * np.abs(points).sum())
    return float(_TOLERANCE * np.diff(points).min())
