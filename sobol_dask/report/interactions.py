"""The matrix of second-order indices."""

from typing import TYPE_CHECKING

import numpy as np

from sobol_dask.errors import DefinitionError
from sobol_dask.report import style
from sobol_dask.report.panels import Target, panels
from sobol_dask.report.view import View
from sobol_dask.result import lookup

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WRITTEN = 10  # inputs, for a cell of the matrix to have room for its number
_MARKED = 0.01  # not 0, which one idle pair in forty would clear by luck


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
