"""The matrix M of the paper's index S(M; f), from what a user may pass as `weights`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.engine import cells
from sobol_dask.engine.quadrature import trapezoid
from sobol_dask.errors import AnalysisError
from sobol_dask.registry import WEIGHTS
from sobol_dask.result import geometry

LARGEST_MATRIX = 4096
# Steps that differ by less than this share come from rounding, as in a text file.
_UNEVEN = 0.01
_NEGLIGIBLE_EIGENVALUE = 1e-12


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of one output. With none of the last three set, M is the identity.

    Attributes
    ----------
    diagonal
        The diagonal of M, with one axis for each of the output's own, of its length or of 1.
    factor
        L (coordinate, rank) in a full M = L·Lᵀ, with the coordinates in C order.
    unit_variance
        Whether each coordinate is weighted by one over its variance.
    """

    description: str = "uniform"
    diagonal: Floats | None = None
    factor: Floats | None = None
    unit_variance: bool = False
    warnings: tuple[str, ...] = ()
    spaced: tuple[str, ...] = ()  # The dimensions that are weighted by the trapezoidal rule.
    chosen: bool = True  # By the user, who then needs no advice on them.


def resolve(weights: Any, grids: Mapping[str, xr.DataArray]) -> dict[str, Weights]:
    """Give each output its weights. A grid is one run of an output, whose values are not read."""
    if isinstance(weights, Mapping):
        if unknown := [name for name in weights if name not in grids]:
            raise AnalysisError(
                f"There are weights for {unknown[0]!r}, but the outputs are {list(grids)}."
            )
        return {name: for_output(weights.get(name), name, grid) for name, grid in grids.items()}
    concerned = [name for name, grid in grids.items() if _concerns(weights, grid)] or list(grids)
    return {
        name: for_output(weights if name in concerned else None, name, grid)
        for name, grid in grids.items()
    }


def for_output(weights: Any, name: str, grid: xr.DataArray) -> Weights:
    if weights is None:
        return Weights(
            warnings=_uneven_grids(name, grid) + cells.uneven_nodes(name, grid), chosen=False
        )
    if isinstance(weights, str):
        if weights not in WEIGHTS:
            raise AnalysisError(
                f"weights={weights!r} is not known. Pass an array, or one of {list(WEIGHTS)}."
            )
        if weights == "trapezoid":
            return _trapezoid_weights(name, grid)
        if weights == "cell_size":
            return _cell_weights(name, grid)
        return Weights(weights, unit_variance=weights == "unit_variance")
    values = _aligned(weights, name, grid) if isinstance(weights, xr.DataArray) else weights
    values = _finite_numbers(values, name)
    labelled_diagonal = isinstance(weights, xr.DataArray) and set(weights.dims) <= set(grid.dims)
    if labelled_diagonal or values.shape == grid.shape:
        return _diagonal(values, name)
    if values.shape not in ((grid.size, grid.size), grid.shape * 2):
        raise AnalysisError(
            f"The weights have shape {values.shape}, but the output {name!r} has {grid.shape}. "
            f"Pass that shape, or ({grid.size}, {grid.size}) for a full matrix."
        )
    return Weights("matrix", factor=_factor(values.reshape(grid.size, grid.size), name))


def _concerns(weights: Any, grid: xr.DataArray) -> bool:
    """An array of weights passes over an output that it has nothing to say about."""
    if isinstance(weights, xr.DataArray):
        return bool(set(weights.dims) & set(grid.dims))
    if isinstance(weights, str):
        placed = weights == "cell_size" and geometry.nodes_of(grid) is not None
        return weights not in ("trapezoid", "cell_size") or placed or bool(axes_of(grid))
    return grid.ndim > 0


def axes_of(grid: xr.DataArray) -> dict[Any, Floats]:
    """The dimensions that lie along a line, with their points; times are in seconds."""
    axes = {}
    for dim, size in grid.sizes.items():
        if dim not in grid.indexes or dim == "basis" or size < 2:
            continue
        points = grid.indexes[dim]
        if str(points[0])[4:5] == "-" and pd.api.types.is_string_dtype(points):
            with suppress(ValueError):  # Format 1 stored some dates as text.
                points = pd.to_datetime(points, format="ISO8601", utc=True)
        if points.dtype.kind in "mM" or isinstance(points, xr.CFTimeIndex):
            axes[dim] = ((points - points[0]) / pd.Timedelta(seconds=1)).to_numpy()
        elif points.dtype.kind in "iuf":
            axes[dim] = points.to_numpy(np.float64)
    return axes


def _is_ordered(points: Floats) -> bool:
    steps = np.diff(points)
    ordered = (steps >= 0).all() or (steps <= 0).all()
    return bool(ordered and steps.any() and np.isfinite(points).all())


def _uneven_grids(name: str, grid: xr.DataArray) -> tuple[str, ...]:
    axes = axes_of(_without_node_numbers(grid))
    steps = {dim: np.abs(np.diff(x)) for dim, x in axes.items() if _is_ordered(x)}
    return tuple(
        f"The points of {dim!r} in the output {name!r} are unevenly spaced, so the generalized "
        'indices favour the places where they are dense. Pass weights="trapezoid" to weight by '
        'spacing, or weights="uniform" to count each point alike.'
        for dim, step in steps.items()
        if np.ptp(step) > _UNEVEN * step.mean()
    )


def _trapezoid_weights(name: str, grid: xr.DataArray) -> Weights:
    axes = axes_of(grid)
    if not axes and any(size > 1 for size in grid.shape):
        raise AnalysisError(
            f'weights="trapezoid" needs the points of a grid, but no dimension of {name!r} has '
            "numbers or dates. Give them with assign_coords, or with coords= when the study is run."
        )
    diagonal = np.ones((1,) * grid.ndim)
    for dim, points in axes.items():
        if not _is_ordered(points):
            raise AnalysisError(
                f'weights="trapezoid" needs finite points in order, and those of {dim!r} in the '
                f"output {name!r} are not. Sort them with sortby, or pass an array of weights."
            )
        diagonal = diagonal * trapezoid(points).reshape([-1 if d == dim else 1 for d in grid.dims])
    return Weights("trapezoid", diagonal, spaced=tuple(axes)) if axes else Weights()


def _cell_weights(name: str, grid: xr.DataArray) -> Weights:
    """Weight nodes by their cells, and each other dimension by its spacing."""
    nodes = geometry.nodes_of(grid)
    rest = grid.drop_vars(nodes.dims, errors="ignore") if nodes else grid
    if nodes is None and not axes_of(grid) and grid.size > 1:
        raise AnalysisError(
            f'weights="cell_size" needs to know where the points of {name!r} are. Give each node '
            'its place, as in coords={"x": ("node", x), "y": ("node", y)}, or with assign_coords.'
        )
    spacing = _trapezoid_weights(name, rest).diagonal if axes_of(rest) else None
    diagonal = cells.on_the_sphere(grid) * (1.0 if spacing is None else spacing)
    if nodes:
        diagonal = diagonal * cells.node_sizes(name, grid, nodes)
    return Weights("cell size", diagonal, spaced=tuple(axes_of(rest)))


def _without_node_numbers(grid: xr.DataArray) -> xr.DataArray:
    """The labels of a mesh's nodes only name them, and are no places."""
    nodes = geometry.nodes_of(grid)
    return (
        grid.drop_vars([d for d in nodes.dims if grid[d].dtype.kind in "iu"], errors="ignore")
        if nodes
        else grid
    )


def _aligned(weights: xr.DataArray, name: str, grid: xr.DataArray) -> NDArray[Any]:
    """Order labelled weights as the output is. A matrix has its rows' axes, then its columns'."""
    rows = [dim for dim in weights.dims if dim in grid.dims]
    columns = [dim for dim in weights.dims if dim not in grid.dims]
    if columns and not len(columns) == len(rows) == grid.ndim:
        raise AnalysisError(
            f"The weights have dimensions {weights.dims}, but the output {name!r} has {grid.dims}. "
            "Use some of those, or all of them and one more for each in a full matrix. "
            "weights={output: array} gives each output its own."
        )
    twin = dict(zip(rows, columns, strict=False))
    for dim in rows:
        positions = _positions(weights, dim, name, grid[dim])
        if dim in twin:
            if dim in weights.indexes and twin[dim] not in weights.indexes:
                weights = _labelled_alike(weights, dim, twin[dim])
            weights = weights.isel({twin[dim]: _positions(weights, twin[dim], name, grid[dim])})
        weights = weights.isel({dim: positions})
    order = [*grid.dims, *(twin[dim] for dim in grid.dims if dim in twin)]
    return weights.variable.set_dims(order).values


def _labelled_alike(weights: xr.DataArray, dim: Any, twin: Any) -> xr.DataArray:
    square = weights.sizes[dim] == weights.sizes[twin]
    return weights.assign_coords({twin: weights[dim].values}) if square else weights


def _positions(weights: xr.DataArray, dim: Any, name: str, points: xr.DataArray) -> Any:
    """Where the output's points are among the weights', which may have more."""
    (own,) = points.dims
    if dim in weights.indexes and own in points.indexes:
        labels, wanted = weights.indexes[dim], points.indexes[own]
        if labels.equals(wanted):
            return slice(None)
        if labels.is_unique and (found := labels.get_indexer(wanted)).min() >= 0:
            return found
    elif weights.sizes[dim] == points.size:
        return slice(None)
    raise AnalysisError(
        f"The weights' {weights.sizes[dim]} points along {dim!r} do not match the {points.size} of "
        f"the output {name!r}. Build the weights on the output's own coordinate."
    )


def _finite_numbers(values: Any, name: str) -> Floats:
    try:
        numbers = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise AnalysisError(
            f"The weights of {name!r} are not numbers. Pass an array, or one of {list(WEIGHTS)}."
        ) from None
    if not np.isfinite(numbers).all():
        raise AnalysisError(f"Some weights of {name!r} are NaN or infinite. A weight of 0 masks.")
    return numbers


def _diagonal(values: Floats, name: str) -> Weights:
    if (values < 0).any() or not values.any():
        raise AnalysisError(f"The weights of {name!r} must be 0 or more, and not all 0.")
    return Weights("mask" if np.isin(values, (0, 1)).all() else "diagonal", values)


def _factor(matrix: Floats, name: str) -> Floats:
    if len(matrix) > LARGEST_MATRIX:
        raise AnalysisError(
            f"A full matrix of weights can span {LARGEST_MATRIX} coordinates, and {name!r} has "
            f"{len(matrix)}. Use diagonal weights, or project the output with sd.project."
        )
    # Only the symmetric part of M enters Tr(M·Σ). Its scaling to a unit diagonal keeps coordinates
    # in small units from being lost in the rounding of the others.
    scale = np.sqrt(np.abs(np.diag(matrix)))
    divisor = np.where(scale > 0, scale, 1.0)
    eigenvalues, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(divisor, divisor))
    if eigenvalues[-1] <= 0 or eigenvalues[0] < -1e-8 * eigenvalues[-1]:
        raise AnalysisError(
            f"The matrix of weights of {name!r} is zero or not positive semi-definite, so its "
            "index would not be a share of anything. Pass one of the form L @ L.T."
        )
    kept = eigenvalues > _NEGLIGIBLE_EIGENVALUE * eigenvalues[-1]
    return scale[:, None] * vectors[:, kept] * np.sqrt(eigenvalues[kept])
