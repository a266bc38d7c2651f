"""One picture of the inputs against the outputs."""

from typing import TYPE_CHECKING

import numpy as np

from sobol_dask.errors import DefinitionError
from sobol_dask.report import style
from sobol_dask.report.axis import Scale
from sobol_dask.report.panels import Target, panels
from sobol_dask.result import Result, summary
from sobol_dask.result.overview import SMALL, Overview

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_INPUTS = 25
_MOST_WRITTEN = 16  # outputs, for a cell to have room for its number


def overview(
    result: Result, target: Target, order: str | None = None, inputs: list[str] | None = None
) -> "Axes":
    """A cell for each input and output. An index that may be below 5% is written in brackets."""
    table = Overview.of(result, order, inputs)
    if table.value.empty:
        raise DefinitionError("Cannot draw 'overview': every output is constant.")
    shown = table.value if inputs else table.value[:MOST_INPUTS]
    (rows, columns), names = shown.shape, style.shorts(list(shown.index), 44, lines=1)
    outputs = [str(name) for name in shown.columns]
    longest = min(max(map(len, outputs)), 18)
    width = 1.7 + 0.07 * max(map(len, names)) + np.clip(0.55 * columns, 2.8, 7.5)
    (ax,) = panels(target, (width, max(1.2 + 0.07 * longest + 0.25 * rows, 2.6)))
    edges = np.arange(columns + 1) - 0.5, np.arange(rows + 1) - 0.5
    lines = {"edgecolors": "white", "linewidth": 0.8 * (columns <= _MOST_WRITTEN)}
    image = ax.pcolormesh(*edges, shown.values, cmap="Blues", vmin=0, vmax=1, **lines)
    ax.set_ylim(rows - 0.5, -0.5)
    written = (shown.values >= SMALL) & (columns <= _MOST_WRITTEN)
    unsure = table.low.values[:rows] < SMALL
    for row, column in np.argwhere(written):
        value = shown.values[row, column]
        words = f"({value:.2f})" if unsure[row, column] else f"{value:.2f}"
        colour = "white" if value > 0.55 else style.INK
        ax.text(column, row, words, ha="center", va="center", color=colour, fontsize="small")
    ax.set_yticks(range(rows), names, fontsize="small")
    Scale("output", np.arange(columns), 1, np.arange(columns), "", outputs).mark(ax.xaxis)
    if columns <= _MOST_WRITTEN:
        slanted = (
            {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
            if longest > 6
            else {"rotation": 0}
        )
        ax.set_xticks(
            range(columns), style.shorts(outputs, 28, lines=1), fontsize="small", **slanted
        )
    remarks = [f"Every {summary.level_of(result)} interval is within ±{table.half_width:.2g}."]
    if (written & unsure).any():
        remarks.append(f"In brackets: may be under {SMALL}.")
    if rows < len(table.value):
        rest = table.value[rows:].max().max()
        remarks.append(f"The other {len(table.value) - rows} inputs reach at most {rest:.2g}.")
    ax.set_xlabel("\n".join(remarks), fontsize="small", color=style.GREY, loc="left")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(
        image,
        ax=ax,
        label=style.measure_name(table.measure, result.generalized),
        aspect=max(rows, 12),
    )
    style.title(ax, "Inputs against outputs")
    return ax
