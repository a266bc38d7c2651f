"""Where the nodes of a mesh or a network are, and how much room each stands for."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.arrays import Floats

LATITUDES = ("lat", "latitude")
_AXES = (("x", "lon", "longitude", "easting", "r"), ("y", "northing", *LATITUDES), ("z",))
# A simplex that is so much longer than those around each of its corners spans a hole or a bay.
_SPANNING = 2.5
_NEIGHBOURS = 12


@dataclass(frozen=True, eq=False)
class Nodes:
    """The coordinates that place the points of some dimensions, such as x and y along `node`."""

    dims: tuple[str, ...]
    axes: tuple[xr.DataArray, ...]

    @property
    def names(self) -> str:
        return " and ".join(repr(axis.name) for axis in self.axes)

    @property
    def points(self) -> Floats:
        """(node, axis), with the nodes in the order of `dims`."""
        return np.stack([axis.values.ravel().astype(float) for axis in self.axes], axis=1)


def nodes_of(data: xr.Dataset | xr.DataArray) -> Nodes | None:
    """Find coordinates such as ``x``, ``Lon [deg]`` or ``node_y`` that are not dimensions."""
    axes: list[xr.DataArray] = []
    for words in _AXES:
        for name, coordinate in data.coords.items():
            fits = coordinate.ndim and name not in data.dims and coordinate.dtype.kind in "iuf"
            beside = not axes or set(coordinate.dims) == set(axes[0].dims)
            if fits and beside and is_called(name, words) and _varies(coordinate):
                axes.append(coordinate.transpose(*(axes[0] if axes else coordinate).dims).compute())
                break
    if not axes or axes[0].ndim > len(axes) or {"arm", "sample"} & set(axes[0].dims):
        return None
    return Nodes(tuple(map(str, axes[0].dims)), tuple(axes))


def is_called(name: object, words: tuple[str, ...]) -> bool:
    parts = str(name).partition(" ")[0].casefold().split("_")
    return parts[0] in words or parts[-1] in words


def simplices(points: Floats) -> NDArray[np.intp]:
    """Join distinct points in triangles or tetrahedra, leaving holes and bays open."""
    from scipy.spatial import Delaunay

    corners = Delaunay(points - points.mean(axis=0)).simplices
    edges = points[corners][:, :, None] - points[corners][:, None]
    longest = np.sqrt(np.square(edges).sum(axis=-1).max(axis=(1, 2)))
    # Four points of a lattice that lie in one plane make a tetrahedron with no volume.
    solid = np.abs(np.linalg.det(edges[:, 0, 1:] / longest[:, None, None])) > 1e-9
    corners, longest, usual = corners[solid], longest[solid], np.full(len(points), np.inf)
    np.minimum.at(usual, corners, longest[:, None])
    return corners[longest <= _SPANNING * usual[corners].max(axis=1)].astype(np.intp)


def sizes(points: Floats) -> Floats | None:
    """Each point's length, area or volume: an equal part of every simplex that it is a corner of.

    Give None for points that do not fill their space, as those of a shell do not.

    >>> sizes(np.array([[0.0], [4.0], [1.0]]))
    array([0.5, 1.5, 2. ])
    """
    if not np.isfinite(points).all():
        return None
    distinct, where, copies = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    count, space = distinct.shape
    if count <= space or is_flat(distinct):
        return None
    corners = simplices(distinct) if space > 1 else np.arange(count - 1)[:, None] + [0, 1]
    edges = distinct[corners[:, 1:]] - distinct[corners[:, :1]]
    parts = np.abs(np.linalg.det(edges)) / math.factorial(space + 1)
    shares = np.bincount(corners.ravel(), np.repeat(parts, space + 1), count)
    return (shares / copies)[where.ravel()]


def is_flat(points: Floats) -> bool:
    """Tell whether points lie on a curve in the plane, or on a surface in space."""
    from scipy.spatial import KDTree

    if points.shape[1] == 1:
        return False
    # In their ranks, even stretched cells are about square.
    ranks = np.stack([np.unique(axis, return_inverse=True)[1] for axis in points.T], axis=1)
    views = [points, ranks / np.maximum(ranks.max(axis=0), 1)]
    if np.linalg.matrix_rank(points - points.mean(axis=0)) < points.shape[1]:
        return True

    def thickness(view: Floats) -> float:
        some = view[:: -(-len(view) // 500)]
        around = view[KDTree(view).query(some, min(_NEIGHBOURS, len(view)))[1]]
        spreads = np.linalg.svd(around - around.mean(axis=1, keepdims=True), compute_uv=False)
        return float(np.median(spreads[:, -1] / spreads[:, 0]))

    lattice = np.prod(ranks.max(axis=0) + 1.0) <= 4 * len(points)
    return not lattice and max(map(thickness, views)) < 0.2


def _varies(coordinate: xr.DataArray) -> bool:
    return bool(coordinate.max() > coordinate.min())
