"""Figures along one dimension: the indices, the stacked variance, and a basis's spectrum."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.report import style
from sobol_dask.report.axis import Scale, drawn, scale_of
from sobol_dask.report.maps import along
from sobol_dask.report.panels import Target, panels
from sobol_dask.report.view import View
from sobol_dask.result import lookup

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

MOST_POINTS = 2000
QUIET = 1e-3  # of the largest variance: below this, a coordinate is shaded
_FEW_POINTS = 12  # up to this many, a line between them would suggest values that are not there


def index_curves(view: View, target: Target) -> "Axes":
    """Each input's index with its band, above the output's variance."""
    order = view.order or lookup.leading(view.generalized)
    scale = _scale(view)
    wanted = [*lookup.with_interval(order), "variance", "constant"]
    data = drawn(view.field[wanted].sel(input=view.names), scale)
    ax, below = panels(target, (8.5, 4.8), 2, heights=(3, 1))
    below.sharex(ax)
    apart = scale.categories is not None or len(scale.positions) <= _FEW_POINTS
    entries = lines(ax, scale.positions, data, order, view.names, apart=apart)
    ax.set_ylim(index_limits(data, order))
    ax.set_ylabel(f"{style.measure_name(order, view.generalized)}, with {view.level} interval")
    ax.tick_params(labelbottom=False)
    _fill(below, scale, 0, data["variance"].values, style.GREY, apart=apart)
    below.set_ylabel(style.variance_label(view.field.attrs))
    below.set_ylim(bottom=0)
    entries += _shade_quiet(ax, scale, data)
    if not apart:
        ax.set_xlim(scale.positions[0], scale.positions[-1])
    scale.mark(below.xaxis)
    style.tidy(ax)
    style.tidy(below)
    style.title(ax, view.title)
    style.legend(ax, entries)
    return ax


def cumulative(view: View, target: Target) -> "Axes":
    """Each input's generalized index up to each point, above the share of the variance so far."""
    assert view.cumulative is not None
    order, (dim,) = view.order or lookup.leading(view.generalized), lookup.own_dims(view.cumulative)
    # These curves are smooth, so nothing is lost between the points that are drawn.
    size = view.cumulative.sizes[dim]
    some = np.linspace(0, size - 1, min(size, MOST_POINTS)).round().astype(int)
    data = view.cumulative[[*lookup.with_interval(order), "variance"]].isel({dim: some})
    scale = scale_of(data, dim, MOST_POINTS)
    data = drawn(data.sel(input=view.names), scale)
    ax, below = panels(target, (8.5, 4.8), 2, heights=(3, 1))
    below.sharex(ax)
    apart = scale.categories is not None or len(scale.positions) <= _FEW_POINTS
    entries = lines(ax, scale.positions, data, order, view.names, apart=apart)
    ax.set_ylim(index_limits(data, order))
    ax.set_ylabel(
        f"{style.measure_name(order, view.generalized)} so far,\nwith {view.level} interval"
    )
    ax.tick_params(labelbottom=False)
    so_far = data["variance"].values
    _fill(below, scale, 0, so_far / so_far.max(), style.GREY, apart=apart)
    below.set(ylabel="share of the\nvariance so far", ylim=(0, 1))
    if not apart:
        ax.set_xlim(scale.positions[0], scale.positions[-1])
    scale.mark(below.xaxis)
    style.tidy(ax)
    style.tidy(below)
    style.title(ax, f"{view.title}: from the start up to each {dim}")
    style.legend(ax, entries)
    return ax


def stacked_variance(view: View, target: Target) -> "Axes":
    """The variance, shared out by first-order index. What is left is interaction."""
    scale = _scale(view)
    data = drawn(view.field[["first_order", "variance"]], scale)
    (ax,) = panels(target, (8.5, 3.8))
    apart = scale.categories is not None or len(scale.positions) <= _FEW_POINTS
    entries, bottom = [], np.zeros(len(scale.positions))
    for name, colour, top in _layers(view, data):
        entries.append((_fill(ax, scale, bottom, top, colour, apart=apart), name))
        bottom = top
    if not apart:
        ax.margins(x=0)
    ax.set_ylim(bottom=0)
    ax.set_ylabel(style.variance_label(view.field.attrs))
    scale.mark(ax.xaxis)
    style.tidy(ax)
    style.title(ax, f"{view.title}: variance by input")
    style.legend(ax, entries[::-1])
    return ax


def spectrum(view: View, target: Target) -> "Axes":
    """Each coefficient's variance, above the share that the terms so far have kept."""
    scale = scale_of(view.field, "basis", view.field.sizes["basis"])
    others = [dim for dim in view.dims if dim != "basis"]
    variance = drawn(view.field[["variance"]].sum(others), scale)["variance"].values
    kept = float(view.generalized.get("variance_kept", np.nan))
    whole = "the unprojected variance" if np.isfinite(kept) else "these terms' variance"
    share = variance / variance.sum() * (kept if np.isfinite(kept) else 1)
    terms = scale.positions
    ax, below = panels(target, (7.5, 4.8), 2, heights=(3, 2))
    below.sharex(ax)
    shown = np.where(share > 1e-16 * share.max(), share, np.nan)
    ax.semilogy(terms, shown, "o-", color=style.BLUE, markersize=3, linewidth=0.8)
    ax.set_ylabel("share in each term")
    ax.tick_params(labelbottom=False)
    below.plot(terms, np.cumsum(share), "o-", color=style.BLUE, markersize=3, linewidth=0.8)
    below.set_ylim(0, 1.05)
    below.set_ylabel("share so far")
    scale.mark(below.xaxis)
    style.tidy(ax)
    style.tidy(below)
    style.title(ax, f"{view.title}: {len(share)} terms hold {share.sum():.1%} of {whole}")
    return ax


def lines(
    ax: "Axes", x: NDArray[Any], data: xr.Dataset, order: str, names: list[str], *, apart: bool
) -> "list[tuple[Artist, str]]":
    """Draw the leading inputs in colour with their intervals, and the rest in grey."""
    colours = style.colours(names)
    entries: list[tuple[Artist, str]] = []
    for rank, (name, colour) in enumerate(colours.items()):
        value, low, high = (data[v].sel(input=name).values for v in lookup.with_interval(order))
        if apart:
            at = x + _gap(x) * (0.1 * (rank - (len(colours) - 1) / 2))
            ax.vlines(at, low, high, color=colour, linewidth=1.2)
            (line,) = ax.plot(at, value, "osD^v<"[rank], color=colour, markersize=4)
        else:
            ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
            (line,) = ax.plot(x, value, color=colour, linewidth=1.3)
        entries.append((line, name))
    if rest := names[len(colours) :]:
        values = data[order].sel(input=rest).transpose(..., "input").values
        faint = ax.plot(x, values, "." if apart else "-", color=style.GREY, lw=0.5, ms=2, zorder=1)
        entries.append((faint[0], _together(rest)))
    return entries


def index_limits(data: xr.Dataset, order: str) -> tuple[float, float]:
    """Room for 0 and the intervals. Wild ones, where little varies, must not flatten the rest."""
    values = data[list(lookup.with_interval(order))].to_dataarray().values
    known = np.clip(values[np.isfinite(values)], -0.25, 1.25)
    low, high = known.min(initial=0), known.max(initial=0.01)
    return low - 0.03 * (high - low), high + 0.03 * (high - low)


def _scale(view: View) -> Scale:
    (dim,) = view.dims
    return scale_of(view.field, dim, MOST_POINTS, along(view.field, dim))


def _gap(x: NDArray[Any]) -> Any:
    steps = np.diff(np.unique(x))
    return steps.min() if len(steps) else 1


def _fill(ax: "Axes", scale: Scale, bottom: Any, top: Any, colour: str, *, apart: bool) -> "Artist":
    x = scale.positions
    if apart:
        return ax.bar(x, top - bottom, 0.7 * _gap(x), bottom, color=colour)[0]
    return ax.fill_between(x, bottom, top, color=colour, linewidth=0)


def _shade_quiet(ax: "Axes", scale: Scale, data: xr.Dataset) -> "list[tuple[Artist, str]]":
    variance = data["variance"].values
    quiet = data["constant"].values | ~(variance >= QUIET * np.nanmax(variance))
    if not quiet.any():
        return []
    x = scale.positions
    middles = x[:-1] + np.diff(x) / 2
    edges = np.concatenate([[x[0] - _gap(x) / 2], middles, [x[-1] + _gap(x) / 2]])
    shade = ax.fill_between(
        np.repeat(edges, 2)[1:-1], 0, 1, where=np.repeat(quiet, 2).tolist(), color=style.PALE,
        alpha=0.7, linewidth=0, zorder=2.5, transform=ax.get_xaxis_transform(),
    )  # fmt: skip
    masked = ", or masked" * bool(np.isnan(variance).any())
    return [(shade, f"variance under {QUIET:.1%} of its peak{masked}")]


def _layers(view: View, data: xr.Dataset) -> list[tuple[str, str, NDArray[np.float64]]]:
    """Each layer's name, colour and upper edge."""
    colours = style.colours(view.names)
    layers = [(name, colour, [name]) for name, colour in colours.items()]
    if rest := [name for name in lookup.singles(view.generalized) if name not in colours]:
        layers.append((_together(rest), style.GREY, rest))
    shares = [data["first_order"].sel(input=names).sum("input") for *_, names in layers]
    # Noise can put a share below 0, or their sum above 1. The layers must still fill the variance.
    tops = np.cumsum(np.maximum(shares, 0), axis=0)
    tops *= data["variance"].values / np.maximum(tops[-1], 1)
    stack = [(name, colour, top) for (name, colour, _), top in zip(layers, tops, strict=True)]
    return [*stack, ("interactions", style.PALE, data["variance"].values)]


def _together(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{len(names)} others"
