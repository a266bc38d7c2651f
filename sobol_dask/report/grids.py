"""Figures on a grid: maps of a field's indices, and the matrix of interactions."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.errors import DefinitionError
from sobol_dask.report import style
from sobol_dask.report.axis import Scale, drawn, is_categorical, scale_of
from sobol_dask.report.panels import Target, panels
from sobol_dask.report.view import View
from sobol_dask.result import lookup

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh

MOST_MAPS = 8
MOST_CELLS = 500  # along each side
_MOST_WRITTEN = 10  # inputs, for a cell of the matrix to have room for its number
_MARKED = 0.01  # not 0, which one idle pair in forty would clear by luck
_ACROSS = ("x", "lon", "longitude", "t", "time")


def maps(view: View, target: Target) -> NDArray[Any]:
    """A map for each leading input on one colour scale, then the map of the variance."""
    order = view.order or lookup.leading(view.generalized)
    names = view.names if view.chosen else view.names[:MOST_MAPS]
    up, across = (scale_of(view.field, dim, MOST_CELLS) for dim in _upright(view))
    data = drawn(view.field[[order, "variance"]].sel(input=names), up, across)
    count = len(names) + 1
    columns = 2 if count in (2, 4) else 3
    axes = panels(target, (3.3 * columns + 0.8, 2.8 * -(-count // columns)), count, columns=columns)
    for ax, name, label in zip(axes, names, style.shorts(names, 28), strict=False):
        values = data[order].sel(input=name).values
        mesh = _mesh(ax, up, across, values, cmap=style.INDEX_COLOURS, vmin=0, vmax=1)
        ax.set_title(label, fontsize="medium")
    words = f"{style.measure_name(order)} of {style.short(view.title, 40)}"
    if len(names) < len(view.names):
        words += f"\n(the {len(names)} leading inputs of {len(view.names)})"
    if data[order].isnull().any():
        words += "\ngrey: constant or masked"
    figure = axes[0].figure
    figure.colorbar(mesh, ax=axes, label=words, aspect=15 * -(-count // columns))
    mesh = _mesh(axes[-1], up, across, data["variance"].values, cmap="magma", vmin=0)
    axes[-1].set_title(style.variance_label(view.field.attrs), fontsize="medium")
    figure.colorbar(mesh, cax=axes[-1].inset_axes((1.03, 0, 0.05, 1)))
    return np.array(axes, dtype=object)


def interactions(view: View, target: Target) -> "Axes":
    """The lower triangle of second-order indices, with a mark on those that are clearly there."""
    names = [name for name in view.rows if name in lookup.singles(view.generalized)]
    if len(names) < 2:
        raise DefinitionError("The matrix of interactions needs at least two inputs.")
    pairs = view.generalized.sel(input=names[1:], other=names[:-1]).transpose("input", "other")
    lower = np.tri(len(names) - 1, dtype=bool)
    values = np.where(lower, pairs.second_order.values, np.nan)
    clear = lower & (pairs.second_order_low.values > _MARKED)
    labels = style.shorts(names, 28, lines=1)
    longest = max(map(len, labels))
    side = min(2.6 + 0.35 * len(names), 8) + 0.065 * longest
    (ax,) = panels(target, (side + 1.2, side))
    largest = max(np.nanmax(values, initial=0), 0.01)
    image = ax.imshow(values, cmap="Blues", vmin=0, vmax=largest, aspect="auto")
    for row, column in zip(*np.nonzero(np.isfinite(values)), strict=True):
        value = values[row, column]
        words = f"{value:.3f}" if len(names) <= _MOST_WRITTEN else ""
        if words := words + "*" * bool(clear[row, column]):
            colour = "white" if value > 0.55 * largest else style.INK
            ax.text(column, row, words, ha="center", va="center", color=colour, fontsize="small")
    ax.set_xticks(range(len(names) - 1), labels[:-1], rotation=90 * (longest > 3), fontsize="small")
    ax.set_yticks(range(len(names) - 1), labels[1:], fontsize="small")
    ax.set_xlabel(f"* the {view.level} interval lies above {_MARKED}", fontsize="small")
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(image, ax=ax, label="second-order index", shrink=0.7)
    style.title(ax, f"{view.title}: interaction of each pair{view.rows_note}")
    return ax


def _upright(view: View) -> list[str]:
    """The dimension that runs up, then the one that runs across."""
    return sorted(
        view.dims, key=lambda dim: (not is_categorical(view.field[dim]), dim.lower() in _ACROSS)
    )


def _mesh(ax: "Axes", up: Scale, across: Scale, values: Any, **colours: Any) -> "QuadMesh":
    ax.set_facecolor(style.PALE)
    mesh = ax.pcolormesh(
        across.positions, up.positions, values, shading="nearest", rasterized=True, **colours
    )
    across.mark(ax.xaxis)
    up.mark(ax.yaxis)
    ax.tick_params(labelsize="small")
    return mesh
