"""Where in the inputs' ranges the runs fail."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.design.arms import DONE, FAILED
from sobol_dask.errors import AnalysisError
from sobol_dask.report import style
from sobol_dask.report.axis import Scale
from sobol_dask.report.panels import Target, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 12
_BINS = 10


@dataclass(frozen=True)
class Profile:
    """The failed share of the runs, in bins of one input that hold about as many runs each."""

    name: str
    label: str
    rates: NDArray[np.float64]
    dependence: float  # chi-squared above its mean under independence, in standard deviations
    edges: NDArray[np.float64] | None = None
    categories: list[str] | None = None


def plot_failures(samples: xr.Dataset, status: xr.DataArray, *, ax: Target = None) -> NDArray[Any]:
    """Draw the failed share of the runs against each input, the most telling input first."""
    codes = status.values
    finished = np.isin(codes, (DONE, FAILED))
    if not finished.any():
        raise AnalysisError("No run has finished yet, so there are no failures to draw.")
    failed = codes[finished] == FAILED
    profiles = []
    for name, array in samples.items():
        if own := [dim for dim in array.dims if dim not in status.dims]:
            if array.dtype.kind not in "biuf":
                continue
            name, array = f"mean of {name}", array.mean(own)
        values = array.variable.set_dims(dict(status.sizes)).values[finished]
        if profile := profile_of(str(name), values, failed, array.attrs):
            profiles.append(profile)
    if not profiles:
        raise AnalysisError("No input varies among the finished runs. Make more runs first.")
    shown = sorted(profiles, key=lambda profile: -profile.dependence)[:MOST_PANELS]
    columns = len(shown) if len(shown) <= 4 else 3 + (len(shown) > 9)
    size = (max(2.4 * columns + 0.6, 6), 2.2 * -(-len(shown) // columns) + 0.5)
    axes = panels(ax, size, len(shown), columns=columns)
    top = 110 * max(max(profile.rates.max() for profile in shown), 0.01)
    for position, (profile, panel) in enumerate(zip(shown, axes, strict=True)):
        _draw(profile, panel)
        panel.axhline(100 * failed.mean(), color=style.INK, linewidth=0.8, linestyle="--")
        panel.set_ylim(0, top)
        panel.set_ylabel("" if position % columns else "failed runs [%]")
    words = f"{failed.sum():,} of {len(failed):,} runs failed (dashed)"
    if len(shown) < len(profiles):
        words += f"; top {len(shown)} of {len(profiles)} inputs"
    style.title(axes[0], words)
    return np.array(axes, dtype=object)


def profile_of(
    name: str, values: NDArray[Any], failed: NDArray[np.bool_], attrs: dict[Any, Any]
) -> Profile | None:
    """None for an input that took one value only."""
    numeric = values.dtype.kind in "iuf"
    edges = categories = None
    if numeric and len(np.unique(values)) > _BINS:
        edges = np.unique(np.quantile(values, np.linspace(0, 1, _BINS + 1)))
        bins, count = np.searchsorted(edges[1:-1], values, side="right"), len(edges) - 1
    else:
        bins, levels = pd.factorize(values if numeric else pd.Series(values).map(str), sort=True)
        categories = [f"{level:.6g}" if numeric else level for level in levels]
        count = len(levels)
    if count < 2:
        return None
    runs = np.bincount(bins, minlength=count)
    rates = np.bincount(bins, failed, minlength=count) / np.maximum(runs, 1)
    spread = failed.var()
    chi_squared = (runs * (rates - failed.mean()) ** 2).sum() / spread if spread else count - 1
    dependence = (chi_squared - (count - 1)) / np.sqrt(2 * (count - 1))
    label = style.short(f"{name} [{attrs['units']}]" if attrs.get("units") else name, 28)
    return Profile(name, label, rates, float(dependence), edges, categories)


def _draw(profile: Profile, ax: "Axes") -> None:
    percent, colour = 100 * profile.rates, style.PALETTE[3]
    if profile.edges is None:
        at = np.arange(len(percent))
        ax.bar(at, percent, color=colour)
        Scale(profile.name, at, 1, at, profile.label, profile.categories).mark(ax.xaxis)
    else:
        ax.bar(profile.edges[:-1], percent, np.diff(profile.edges), align="edge", color=colour)
        ax.set_xlabel(profile.label)
        low, median, high = np.quantile(profile.edges, [0, 0.5, 1])
        if low > 0 and median - low < 0.15 * (high - low):  # most bins would be slivers
            ax.set_xscale("log")
    ax.tick_params(labelsize="small")
    style.tidy(ax)
