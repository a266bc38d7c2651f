"""The runs themselves: a band with a few curves, a histogram, or a few maps."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from sobol_dask.design.arms import DONE
from sobol_dask.models import labels, ragged
from sobol_dask.report import maps, style
from sobol_dask.report.axis import drawn, in_plain_units, is_categorical, points_of, scale_of
from sobol_dask.report.curves import MOST_POINTS
from sobol_dask.report.panels import Target, panels
from sobol_dask.result import geometry

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_RUNS = 512
_MOST_VALUES = 2**24
_FEW = 5


def some_runs(array: xr.DataArray) -> xr.DataArray:
    """Read the first done runs of the first arm, which are a sample of the inputs."""
    first = array.isel(arm=0, drop=True).transpose("sample", ...)
    done = first["status"].values == DONE if "status" in first.coords else np.ones(len(first), bool)
    most = int(np.clip(_MOST_VALUES // first[0].size, 3, _MOST_RUNS))
    some = first.isel(sample=np.flatnonzero(done)[:most]).drop_vars(
        ["status", "subset"], errors="ignore"
    )
    flat = [dim for dim, size in some.sizes.items() if size == 1 and dim != "sample"]
    return some.squeeze(flat).compute(scheduler="threads")


def draw(runs: xr.DataArray, target: Target) -> str:
    """Draw runs (sample, ...) as suits their shape, and give the caption."""
    dims = [str(dim) for dim in runs.dims[1:]]
    if not dims:
        return _histogram(runs, target)
    for name in runs.coords:
        if ragged.point_dim(str(name)) in dims:
            return _own_curves(runs, str(name), target)
    nodes = geometry.nodes_of(runs)
    timed = [
        dim for dim in dims if labels.is_time(dim) or points_of(runs[dim])[0].dtype.kind in "mM"
    ]
    if (
        not timed
        and maps.has_map(runs, dims)
        and not any(is_categorical(runs[d]) and not nodes for d in dims)
    ):
        return _few_maps(runs, dims, target)
    return _band(runs, (timed or sorted(dims, key=runs.sizes.__getitem__)[::-1])[0], target)


def _histogram(runs: xr.DataArray, target: Target) -> str:
    (ax,) = panels(target, (7.5, 2.4))
    ax.hist(
        runs.values,
        bins=int(np.clip(np.sqrt(runs.size) * 1.5, 5, 40)),
        color=style.BLUE,
        rwidth=0.92,
    )
    ax.set_xlabel(style.with_units(runs.name, runs.attrs))
    ax.set_ylabel("runs")
    style.tidy(ax)
    return f"The values of {runs.size:,} runs."


def _band(runs: xr.DataArray, dim: str, target: Target) -> str:
    others = tuple(str(other) for other in runs.dims[1:] if other != dim)
    data = xr.Dataset({"runs": runs, "variance": runs.var("sample")})
    scale = scale_of(data, dim, MOST_POINTS, maps.along(data, dim))
    x, values = scale.positions, drawn(data[["runs"]], scale, over=others)["runs"].values
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Masked points.
        low, middle, high = np.nanquantile(values, [0.05, 0.5, 0.95], axis=0)
    (ax,) = panels(target, (8.5, 3.2))
    band: Artist
    if apart := scale.categories is not None:
        band = ax.vlines(x, low, high, color=style.BLUE, alpha=0.25, linewidth=min(8, 300 / len(x)))
    else:
        band = ax.fill_between(x, low, high, color=style.BLUE, alpha=0.2, linewidth=0)
        ax.margins(x=0)
    few = ax.plot(
        x, values[:_FEW].T, "." if apart else "-", color=style.INK, lw=0.5, ms=2, alpha=0.6
    )
    (median,) = ax.plot(x, middle, "_" if apart else "-", color=style.BLUE, linewidth=1.6)
    scale.mark(ax.xaxis)
    _finish(
        ax, runs, others, [(band, "90% of runs"), (median, "median"), (few[0], f"{len(few)} runs")]
    )
    return f"The output itself, in {len(values):,} runs."


def _own_curves(runs: xr.DataArray, dim: str, target: Target) -> str:
    others = tuple(str(other) for other in runs.dims[1:] if other != ragged.point_dim(dim))
    x, attrs = in_plain_units(*points_of(runs[dim].transpose("sample", ...)))
    values = runs.mean(others).values
    lasts = (~np.isnan(x)).sum(axis=1) - 1
    (ax,) = panels(target, (8.5, 3.2))
    many = ax.plot(x[:100].T, values[:100].T, color=style.BLUE, linewidth=0.8, alpha=0.18)
    few = ax.plot(x[:_FEW].T, values[:_FEW].T, color=style.INK, linewidth=0.7)
    rows = np.arange(len(many))
    (ends,) = ax.plot(
        x[rows, lasts[rows]], values[rows, lasts[rows]], ".", color=style.PALETTE[3], ms=3
    )
    ax.set_xlabel(style.with_units(dim, attrs) + " (UTC)" * (labels.ZONE in attrs))
    entries = [
        (many[0], f"{len(many)} runs"),
        (few[0], f"{len(few)} of them"),
        (ends, "their ends"),
    ]
    _finish(ax, runs, others, entries)  # type: ignore[arg-type]
    return "The output itself: each run to its own end, before the runs were aligned."


def _few_maps(runs: xr.DataArray, dims: list[str], target: Target) -> str:
    data = xr.Dataset({"runs": runs[:2], "mean": runs.mean("sample")})
    canvas = maps.canvas_for(data, dims)
    data = canvas.read(data)
    fields = {
        "mean": data["mean"].values,
        "one run": data["runs"].values[0],
        "another": data["runs"].values[-1],
    }
    axes, known = maps.map_panels(canvas, target, len(fields)), np.array(list(fields.values()))
    for ax, (title, values) in zip(axes, fields.items(), strict=True):
        drawing = canvas.draw(
            ax, values, cmap="cividis", vmin=np.nanmin(known), vmax=np.nanmax(known)
        )
        ax.set_title(title, fontsize="medium")
    ax.figure.colorbar(drawing, ax=axes, label=style.with_units(runs.name, runs.attrs), aspect=15)
    maps.label_edges(axes)
    return f"The output itself: the mean of {len(runs):,} runs, and two of them."


def _finish(
    ax: "Axes", runs: xr.DataArray, others: tuple[str, ...], entries: "list[tuple[Artist, str]]"
) -> None:
    ax.set_ylabel(style.with_units(runs.name, runs.attrs))
    averaged = f", averaged over {' and '.join(others)}" * bool(others)
    style.tidy(ax)
    style.title(ax, f"{runs.name}: the runs{averaged}")
    style.legend(ax, entries)
