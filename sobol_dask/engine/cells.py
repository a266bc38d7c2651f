"""Weights by cell size, and the warning for nodes that would need them."""

import numpy as np
import xarray as xr

from sobol_dask.arrays import Floats
from sobol_dask.errors import AnalysisError, worded
from sobol_dask.result import geometry

# The share of the nodes that must move to spread them evenly. Of random ones, a quarter must.
_UNEVEN = 1 / 3
_ENOUGH_NODES = 5000  # To judge that by.
_FEWEST_NODES = 30


def node_sizes(name: str, grid: xr.DataArray, nodes: geometry.Nodes) -> Floats:
    """The size of each node's cell, with an axis for each dimension of the output."""
    sizes = geometry.sizes(nodes.points)
    if sizes is None:
        raise AnalysisError(
            f"The nodes of the output {name!r} have no cells that {nodes.names} would show: they "
            "lie on a curve or a shell, or are not all finite. Pass each one's size as an array "
            "of weights."
        )
    labelled = xr.Variable(nodes.dims, sizes.reshape(nodes.axes[0].shape))
    return labelled.set_dims(grid.dims).values


def on_the_sphere(grid: xr.DataArray) -> Floats:
    """The factor by which a cell of given degrees shrinks towards the poles, if it is one."""
    for name, latitude in grid.coords.items():
        is_number = latitude.ndim and latitude.dtype.kind in "iuf"
        if is_number and geometry.is_called(name, geometry.LATITUDES) and abs(latitude).max() <= 90:
            return np.cos(np.radians(latitude.variable.set_dims(grid.dims).values))
    return np.ones((1,) * grid.ndim)


def uneven_nodes(name: str, grid: xr.DataArray) -> tuple[str, ...]:
    nodes = geometry.nodes_of(grid)
    if nodes is None or len(points := nodes.points) < _FEWEST_NODES:
        return ()
    if len(points) > _ENOUGH_NODES:
        points = np.random.default_rng(0).choice(points, _ENOUGH_NODES, replace=False)
    sizes = geometry.sizes(points)
    if sizes is None or np.abs(sizes / sizes.sum() - 1 / len(sizes)).sum() / 2 < _UNEVEN:
        return ()
    by_size, alike = (worded(f'weights="{w}"', f"--weights {w}") for w in ("cell_size", "uniform"))
    return (
        f"The nodes of the output {name!r} are very unevenly spread over {nodes.names}, so the "
        f"generalized indices favour the places where they are dense. Pass {by_size} to weight "
        f"each by the room that it stands for, or {alike} to count each alike.",
    )
