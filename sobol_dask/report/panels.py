"""Find the axes to draw on: new ones, the user's, or parts of the user's one."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from sobol_dask.errors import DefinitionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An empty Figure is how the report draws without pyplot, and so without a window.
Target: TypeAlias = "Axes | Sequence[Axes] | Figure | None"


def panels(
    target: Target,
    size: tuple[float, float],
    count: int = 1,
    *,
    columns: int = 1,
    heights: Sequence[float] | None = None,
) -> "list[Axes]":
    """``count`` axes in rows of ``columns``. ``size``, in inches, is for a new figure."""
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    rows = -(-count // columns)
    if target is None:
        from matplotlib import pyplot

        target = pyplot.figure()
    if isinstance(target, Figure):
        target.set_size_inches(size)
        target.set_layout_engine("constrained")
        grid = target.add_gridspec(rows, columns, height_ratios=heights)
        return [target.add_subplot(grid[position]) for position in range(count)]
    given = list(np.ravel(np.array(target, dtype=object)))
    if not all(isinstance(ax, Axes) for ax in given) or len(given) not in (1, count):
        several = f", or {count} of them, one for each panel" if count > 1 else ""
        raise DefinitionError(f"ax must be one matplotlib Axes{several}.")
    return given if len(given) == count else _divided(given[0], count, rows, columns, heights)


def _divided(
    ax: "Axes", count: int, rows: int, columns: int, heights: Sequence[float] | None
) -> "list[Axes]":
    """Share out the room that ``ax`` has, and make it the first panel."""
    from matplotlib.gridspec import GridSpec

    place = ax.get_subplotspec()
    if place is None:  # it was placed by hand, with add_axes
        left, bottom, right, top = ax.get_position().extents
        place = GridSpec(1, 1, ax.get_figure(), left, bottom, right, top)[0]  # type: ignore[arg-type]
    grid = place.subgridspec(rows, columns, height_ratios=heights)
    ax.set_subplotspec(grid[0])
    return [ax, *(ax.figure.add_subplot(grid[position]) for position in range(1, count))]
