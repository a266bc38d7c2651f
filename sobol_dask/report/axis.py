"""One of an output's dimensions as a figure's axis: numbers, dates or categories."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.report import style

if TYPE_CHECKING:
    from matplotlib.axis import Axis

_MOST_TICKS = 30


@dataclass(frozen=True)
class Scale:
    """Which points of a dimension are drawn, in what order, and where."""

    dim: str
    picks: NDArray[np.intp]
    positions: NDArray[Any]
    label: str
    categories: list[str] | None

    def mark(self, axis: "Axis") -> None:
        """Give a matplotlib axis its label and its ticks."""
        from matplotlib import dates, ticker

        axis.set_label_text(self.label)
        if self.categories is not None:
            step = -(-len(self.categories) // _MOST_TICKS)
            names = style.shorts(self.categories[::step], 18, lines=1)
            crowded = axis.axis_name == "x" and sum(map(len, names)) > 40  # type: ignore[attr-defined]
            axis.set_ticks(self.positions[::step], names, rotation=90 * crowded, fontsize="small")
        elif self.positions.dtype.kind == "M":
            axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
        elif self.positions.dtype.kind in "iu":
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, min_n_ticks=1))


def is_categorical(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind not in "iufmM"


def scale_of(indices: xr.Dataset, dim: str, most: int) -> Scale:
    """Lay out a dimension with at most ``most`` points, saying so if some are skipped."""
    coordinate = indices[dim]
    values, attrs = coordinate.values, coordinate.attrs
    if values.dtype.kind == "m":
        values, attrs = values / np.timedelta64(1, "s"), {**attrs, "units": "s"}
    categorical = is_categorical(coordinate)
    step = -(-len(values) // most)
    picks = (np.arange(len(values)) if categorical else np.argsort(values, kind="stable"))[::step]
    label = style.with_units(dim, attrs) + (f" (1 point in {step})" if step > 1 else "")
    if categorical:
        return Scale(dim, picks, np.arange(len(picks)), label, [str(v) for v in values[picks]])
    return Scale(dim, picks, values[picks], label, None)


def drawn(indices: xr.Dataset, *scales: Scale) -> xr.Dataset:
    """Read only the points that will be drawn."""
    picked = indices.isel({scale.dim: scale.picks for scale in scales})
    return picked.transpose(..., *(scale.dim for scale in scales)).compute(scheduler="threads")
