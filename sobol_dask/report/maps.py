"""Maps of a field: on a grid, on a curved grid, or on the nodes of a mesh or a network."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.models.labels import is_time
from sobol_dask.report import style
from sobol_dask.report.axis import Scale, drawn, is_categorical, scale_of
from sobol_dask.report.panels import Target, panels
from sobol_dask.report.view import View
from sobol_dask.result import geometry, lookup

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_MAPS = 8
MOST_CELLS = 500  # along each side
_FEWEST_FILLED = 150  # nodes; fewer are drawn as dots
_MOST_CUT = 20_000  # triangles
_ACROSS = ("x", "lon", "longitude")


class Canvas(Protocol):
    """Where the points of a field lie in a panel."""

    @property
    def height(self) -> float:
        """Of a panel, in inches."""

    def read(self, data: xr.Dataset) -> xr.Dataset: ...

    def draw(self, ax: "Axes", values: Floats, **colours: Any) -> Any: ...


def maps(view: View, target: Target) -> NDArray[Any]:
    """A map for each leading input on one colour scale, then the map of the variance."""
    order = view.order or lookup.leading(view.generalized)
    names = view.names if view.chosen else view.names[:MOST_MAPS]
    canvas = canvas_for(view.field, view.dims)
    data = canvas.read(view.field[[order, "variance"]].sel(input=names))
    axes = map_panels(canvas, target, len(names) + 1)
    for ax, name, label in zip(axes, names, style.shorts(names, 28), strict=False):
        values = data[order].sel(input=name).values
        drawing = canvas.draw(ax, values, cmap=style.INDEX_COLOURS, vmin=0, vmax=1)
        ax.set_title(label, fontsize="medium")
    words = f"{style.measure_name(order, view.generalized)} of {style.short(view.title, 40)}"
    if isinstance(canvas, _Nodes) and canvas.over:
        words += f",\npooled over {style.short(' and '.join(canvas.over))}"
    if len(names) < len(view.names):
        words += f"\n(the {len(names)} leading inputs of {len(view.names)})"
    if data[order].isnull().any():
        words += "\ngrey: constant or masked"
    figure, variance = axes[0].figure, data["variance"].values
    rows = -(-len(axes) // _columns(len(axes)))
    figure.colorbar(drawing, ax=axes, label=words, aspect=6 * canvas.height * rows)
    drawing = canvas.draw(axes[-1], variance, cmap="magma", norm=_fitting_scale(variance))
    axes[-1].set_title(style.variance_label(view.field.attrs), fontsize="medium")
    figure.colorbar(drawing, cax=axes[-1].inset_axes((1.03, 0, 0.05, 1)))
    label_edges(axes)
    return np.array(axes, dtype=object)


def has_map(field: xr.Dataset | xr.DataArray, dims: Sequence[str]) -> bool:
    nodes = geometry.nodes_of(field)
    return len(nodes.axes) == 2 if nodes and len(nodes.axes) > 1 else len(dims) == 2


def canvas_for(data: xr.Dataset, dims: Sequence[str]) -> Canvas:
    nodes = geometry.nodes_of(data)
    if nodes and len(nodes.axes) == 2:
        return _Nodes(nodes, tuple(dim for dim in dims if dim not in nodes.dims))
    up, across = sorted(
        dims, key=lambda dim: (not is_categorical(data[dim]), is_time(dim), dim.lower() in _ACROSS)
    )
    return _Grid(*(scale_of(data, dim, MOST_CELLS, along(data, dim)) for dim in (up, across)))


def along(data: xr.Dataset, dim: str) -> xr.DataArray | None:
    """The one coordinate that places the nodes of this dimension on a line, if there is one."""
    nodes = geometry.nodes_of(data)
    numbered = dim not in data.coords or data[dim].dtype.kind in "iu"
    return (
        nodes.axes[0]
        if nodes and nodes.dims == (dim,) and len(nodes.axes) == 1 and numbered
        else None
    )


def map_panels(canvas: Canvas, target: Target, count: int) -> "list[Axes]":
    columns = _columns(count)
    size = 3.3 * columns + 1.2, canvas.height * -(-count // columns) + 0.4
    return panels(target, size, count, columns=columns)


def label_edges(axes: "Sequence[Axes]", across: bool = True) -> None:
    """All panels have the same axes, so only those at the left and at the bottom name them."""
    left = min(ax.get_position(original=True).x0 for ax in axes)
    places = [ax.get_position(original=True) for ax in axes]
    for ax, place in zip(axes, places, strict=True):
        if place.x0 > left + 1e-3:
            ax.yaxis.label.set_visible(False)
            ax.tick_params(labelleft=False)
        if across and any(
            abs(other.x0 - place.x0) < 1e-3 and other.y0 < place.y0 for other in places
        ):
            ax.xaxis.label.set_visible(False)
            ax.xaxis.get_offset_text().set_visible(False)


@dataclass(frozen=True)
class _Grid:
    up: Scale
    across: Scale

    @property
    def height(self) -> float:
        return (
            2.7
            if self.up.categories is None
            else float(np.clip(0.2 * len(self.up.positions) + 1, 2.7, 4))
        )

    def read(self, data: xr.Dataset) -> xr.Dataset:
        return drawn(data, self.up, self.across)

    def draw(self, ax: "Axes", values: Floats, **colours: Any) -> Any:
        ax.set_facecolor(style.PALE)
        positions = self.across.positions, self.up.positions
        mesh = ax.pcolormesh(*positions, values, shading="nearest", rasterized=True, **colours)
        self.across.mark(ax.xaxis)
        self.up.mark(ax.yaxis)
        ax.tick_params(labelsize="small")
        return mesh


class _Nodes:
    """Many nodes each fill their cell, and a few are dots."""

    def __init__(self, nodes: geometry.Nodes, over: tuple[str, ...]) -> None:
        self._nodes, self.over = nodes, over
        placed = np.flatnonzero(np.isfinite(nodes.points).all(axis=1))
        self._points, firsts = np.unique(nodes.points[placed], axis=0, return_index=True)
        self._picks = placed[firsts]
        fills = len(self._points) >= _FEWEST_FILLED and not geometry.is_flat(self._points)
        self._cells = _cells(self._points) if fills else None
        width, height = np.ptp(self._points, axis=0)
        self._to_scale = 0.2 < height / width < 3
        self.height = float(np.clip(0.6 + 2.6 * height / width, 1.7, 4)) if self._to_scale else 2.7

    def read(self, data: xr.Dataset) -> xr.Dataset:
        return drawn(data, over=self.over).transpose(..., *self._nodes.dims)

    def draw(self, ax: "Axes", values: Floats, **colours: Any) -> Any:
        (x, y), values = self._points.T, values.ravel()[self._picks]
        if self._cells is None:
            size = np.clip(3000 / len(x), 6, 40)
            ax.scatter(x, y, size, style.PALE, linewidths=0)
            drawing: Any = ax.scatter(
                x, y, size, values, edgecolors=style.INK, linewidths=0.2, **colours
            )
        else:
            from matplotlib.collections import PolyCollection

            outlines, owners = self._cells
            drawing = PolyCollection(
                list(outlines), array=values[owners], linewidths=0, antialiased=False
            )
            drawing.set(cmap=colours["cmap"], norm=colours.get("norm"), rasterized=True)
            drawing.set_clim(colours.get("vmin"), colours.get("vmax"))
            drawing.set_cmap(drawing.get_cmap().with_extremes(bad=style.PALE))
            ax.add_collection(drawing)
            ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
        for axis, coordinate in zip((ax.xaxis, ax.yaxis), self._nodes.axes, strict=True):
            axis.set_label_text(style.with_units(coordinate.name, coordinate.attrs))
        ax.set_aspect("equal" if self._to_scale else "auto")
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize="small")
        return drawing


def _cells(points: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """Cut each triangle into a piece for each corner. Give the outlines, and the node of each."""
    triangles = geometry.simplices(points)
    corners = points[triangles]
    if len(triangles) > _MOST_CUT:  # Each is then a pixel or so.
        return corners, triangles[:, 0]
    before, after = ((corners + np.roll(corners, turn, axis=1)) / 2 for turn in (1, -1))
    centres = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
    return np.stack([corners, after, centres, before], axis=2).reshape(-1, 4, 2), triangles.ravel()


def _columns(count: int) -> int:
    return 2 if count in (2, 4) else 3


def _fitting_scale(variance: Floats) -> Any:
    """A logarithmic scale, where a linear one would leave most of the map black."""
    from matplotlib.colors import LogNorm, Normalize

    positive = variance[variance > 0]
    if not positive.size or np.quantile(positive, 0.75) > positive.max() / 8:
        return Normalize(vmin=0)
    least = max(np.quantile(positive, 0.02), positive.max() * 1e-8)
    return LogNorm(least, positive.max())
