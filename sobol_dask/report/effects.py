"""How an output moves with each leading input, in the input's own units."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.models.labels import is_time
from sobol_dask.report import style
from sobol_dask.report.axis import drawn, is_categorical, scale_of
from sobol_dask.report.curves import MOST_POINTS
from sobol_dask.report.maps import along, label_edges
from sobol_dask.report.panels import Target, panels
from sobol_dask.report.view import View
from sobol_dask.result import geometry, lookup

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 6
_MOST_CURVES = 5
_NEGLIGIBLE = 0.01  # A first-order index that earns no panel, unless it is asked for.


def shown(view: View) -> list[str]:
    """The inputs that get a panel: those with the largest effects of their own."""
    known = [] if view.main_effects is None else lookup.labels(view.main_effects, "input")
    names = [name for name in view.names if name in known]
    if view.chosen:
        return names
    first = view.generalized["first_order"].to_series()
    names.sort(key=lambda name: -first[name])
    return ([name for name in names if first[name] >= _NEGLIGIBLE] or names[:1])[:_MOST_PANELS]


def main_effects(view: View, target: Target) -> NDArray[Any]:
    """A panel for each input, all on one scale of the output."""
    assert view.main_effects is not None
    names, effects = shown(view), view.main_effects
    effects = effects.squeeze([d for d in lookup.own_dims(effects) if effects.sizes[d] == 1])
    dims = [str(dim) for dim in effects["mean"].dims[2:]]
    dim = _curve_dim(effects, dims)
    others = tuple(other for other in dims if other != dim)
    columns = min(len(names), 3) if len(names) != 4 else 2
    size = (0.8 + (3.3 if dim else 2.7) * columns, 0.5 + 2.6 * -(-len(names) // columns))
    axes = panels(target, size, len(names), columns=columns)
    scales = [scale_of(effects, dim, MOST_POINTS, along(effects, dim))] if dim else []
    means = drawn(effects[["mean"]].sel(input=names), *scales, over=others)["mean"]
    # Beside a curve's own rise and fall, small effects would not be seen.
    spread = float((means.max("input_level") - means.min("input_level")).max())
    relative = bool(dim) and spread < 0.3 * float(means.max() - means.min())
    if relative:
        means = means - drawn(view.field[["mean"]], *scales, over=others)["mean"]
    what = "change in mean" if relative else "mean"
    for ax, name, label in zip(axes, names, style.shorts(names, 30), strict=True):
        values, texts = (
            effects[key].sel(input=name).values for key in ("input_value", "input_label")
        )
        held = np.isfinite(values) | (texts != "")
        levels = (values if np.isfinite(values).any() else texts)[held]
        mean = means.sel(input=name).values[held]
        if dim:
            _curves(ax, scales[0].positions, mean, levels)
            scales[0].mark(ax.xaxis)
            ax.set_title(label, fontsize="medium")
        else:
            _against_the_input(ax, mean, levels)
            ax.set_xlabel(label)
        averaged = f",\naveraged over {style.short(' and '.join(others))}" * bool(others)
        ax.set_ylabel(f"{what} {style.with_units(view.title, effects['mean'].attrs)}{averaged}")
        ax.tick_params(labelsize="small")
        style.tidy(ax)
        if ax is not axes[0]:
            ax.sharey(axes[0])
    label_edges(axes, across=bool(dim))
    return np.array(axes, dtype=object)


def _curve_dim(effects: xr.Dataset, dims: list[str]) -> str | None:
    """The dimension to draw curves along: the only one that is a line, or else the time."""
    nodes = geometry.nodes_of(effects)
    meshed = nodes.dims if nodes and len(nodes.axes) > 1 else ()
    lines = [dim for dim in dims if dim not in meshed and not is_categorical(effects[dim])]
    timed = [dim for dim in lines if is_time(dim) or effects[dim].dtype.kind in "mM"]
    return next(iter(lines if len(lines) == 1 else timed), None)


def _against_the_input(ax: "Axes", mean: Floats, levels: NDArray[Any]) -> None:
    if levels.dtype.kind == "f":
        ax.plot(levels, mean, "-" if len(levels) > 12 else "o:", color=style.BLUE)
        if levels.min() > 0 and _is_logarithmic(levels):
            ax.set_xscale("log")
        return
    names = style.shorts(list(levels), 14, lines=1)
    ax.plot(range(len(levels)), mean, "o", color=style.BLUE)
    ax.set_xticks(range(len(levels)), names, rotation=90 * (sum(map(len, names)) > 24))
    ax.margins(x=0.15)


def _is_logarithmic(levels: Floats) -> bool:
    """Tell levels that span decades, and crowd at their lower end."""
    return bool(levels.max() > 20 * levels.min() and np.median(levels) < 0.25 * levels.max())


def _curves(ax: "Axes", x: NDArray[Any], means: Floats, levels: NDArray[Any]) -> None:
    from matplotlib import colormaps

    numeric = levels.dtype.kind == "f"
    picks = np.unique(
        np.linspace(0, len(levels) - 1, _MOST_CURVES if numeric else len(style.PALETTE)).round()
    ).astype(int)
    colours: Any = (
        colormaps["viridis"](np.linspace(0, 0.85, len(picks))) if numeric else style.PALETTE
    )
    entries = [
        (
            ax.plot(x, means[at], color=colour, linewidth=1.2)[0],
            f"{levels[at]:.3g}" if numeric else levels[at],
        )
        for at, colour in zip(picks, colours, strict=False)
    ]
    ax.margins(x=0)
    style.legend(ax, entries, loc="best", handlelength=1, labelspacing=0.2)
