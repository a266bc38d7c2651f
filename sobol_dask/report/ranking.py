"""Ranked bars with their intervals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.report import style
from sobol_dask.report.panels import Target, panels
from sobol_dask.report.view import View
from sobol_dask.result import lookup

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Slate, so that no bar has the colour that stands for an input in the other figures.
_FILLS = {"total_order": "#B9C6D3", "first_order": "#667B91", "shapley": "#C9A66B"}
_BESIDE_THE_LEGEND = 12  # characters of a title; a longer one goes above it


def bars(views: Sequence[View], target: Target) -> NDArray[Any]:
    """A panel for each output."""
    height = 1.4 + 0.18 * max(len(lookup.measures(views[0].generalized)), 2) * max(
        len(_rows(view)) for view in views
    )
    columns = min(len(views), 2)
    size = (7.5 if columns == 1 else 11, height * -(-len(views) // columns))
    axes = panels(target, size, len(views), columns=columns)
    for view, ax in zip(views, axes, strict=True):
        words = view.title + view.rows_note
        wide_legend = "shapley" in view.generalized or lookup.is_dependent(view.generalized)
        style.title(ax, words, pad=20 if len(words) > _BESIDE_THE_LEGEND or wide_legend else None)
        if lookup.is_constant(view.generalized):
            ax.text(0.5, 0.5, "constant: no indices", ha="center", transform=ax.transAxes)
            ax.set_axis_off()
        else:
            _draw(view, ax)
    return np.array(axes, dtype=object)


def _rows(view: View) -> list[str]:
    """The inputs, then the subsets, which would outrank their own members."""
    subsets = [] if view.chosen else lookup.subsets(view.generalized)
    return list(dict.fromkeys([*view.rows, *lookup.ranked(view.generalized, subsets)]))


def _draw(view: View, ax: "Axes") -> None:
    names = _rows(view)
    indices = view.generalized.sel(input=names)
    orders = [view.order] if view.order else lookup.measures(indices)[::-1]
    thickness = 0.76 / len(orders)
    entries = []
    for position, order in enumerate(orders):
        rows = np.arange(len(names)) + (position - (len(orders) - 1) / 2) * thickness
        value, low, high = (indices[name].values for name in lookup.with_interval(order))
        drawn = ax.barh(rows, value, thickness, color=_FILLS.get(order, "#3B4A5A"))
        ax.errorbar(
            (low + high) / 2, rows, xerr=(high - low) / 2, fmt="none", color=style.INK,
            elinewidth=1, capsize=2,
        )  # fmt: skip
        entries.append((drawn[0], style.measure_name(order, view.generalized)))
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.set_yticks(range(len(names)), style.shorts(names, 36), fontsize="small")
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    what = "share of the variance" if set(orders) <= set(lookup.TITLES) else "value"
    ax.set_xlabel(f"{what}, with {view.level} interval")
    style.tidy(ax, "x")
    ax.spines["left"].set_visible(False)
    style.legend(ax, entries, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0)
