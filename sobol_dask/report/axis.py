"""One of an output's dimensions as a figure's axis: numbers, dates or categories."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sobol_dask.models import grids, labels
from sobol_dask.report import style

if TYPE_CHECKING:
    from matplotlib.axis import Axis

_TICKS_AN_INCH = 5.5
_MOST_CYCLES = 100  # that a figure can show one by one
_DURATIONS = {"d": 86400, "h": 3600, "s": 1}
_YEARS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}


@dataclass(frozen=True)
class Scale:
    """In what order the points of a dimension are drawn, how many are pooled, and where."""

    dim: str
    picks: NDArray[np.intp]
    step: int
    positions: NDArray[Any]
    label: str
    categories: list[str] | None
    zone: Any = None

    def mark(self, axis: "Axis") -> None:
        """Give a matplotlib axis its label, and as many ticks as it has room for."""
        from matplotlib import dates, ticker

        across = axis.axis_name == "x"  # type: ignore[attr-defined]
        inches = axis.axes.bbox.size[0 if across else 1] / axis.axes.figure.dpi
        fits = len(self.label) < 10 * inches
        axis.set_label_text(
            self.label
            if fits
            else self.label.replace(" (", "\n(", 1).replace(", pooled", ",\npooled")
        )
        if self.categories is not None:
            step = -(-len(self.categories) // max(int(inches * _TICKS_AN_INCH), 2))
            names = style.shorts(self.categories[::step], 18, lines=1)
            crowded = across and sum(len(name) + 1 for name in names) > 9 * inches
            axis.set_ticks(self.positions[::step], names, rotation=90 * crowded, fontsize="small")
        elif self.positions.dtype.kind == "M":
            axis.labelpad += 9 * (across and inches < 5)  # Below the year, which stands at the end.
            most = int(np.clip(1.9 * inches, 5, 13))
            axis.set_major_locator(dates.AutoDateLocator(self.zone, max(most // 3, 2), most))
            axis.set_major_formatter(
                dates.ConciseDateFormatter(axis.get_major_locator(), self.zone)
            )
        else:
            whole = self.positions.dtype.kind in "iu"
            bins = int(np.clip(1.6 * inches, 3, 9))
            axis.set_major_locator(
                ticker.MaxNLocator(bins, integer=whole, min_n_ticks=1, steps=[1, 2, 5, 10])
            )


def points_of(coordinate: xr.DataArray) -> labels.Labels:
    """A coordinate's labels as numbers, times in UTC or text, with all of its attributes."""
    points, attrs = labels.read(coordinate)
    return points, {**coordinate.attrs, **attrs}


def is_categorical(coordinate: xr.DataArray) -> bool:
    return points_of(coordinate)[0].dtype.kind not in "iufmM"


def scale_of(data: xr.Dataset, dim: str, most: int, along: xr.DataArray | None = None) -> Scale:
    """Lay out a dimension, by its own coordinate or by another `along` it.

    Beyond ``most`` points, neighbours are pooled, and the label says so.
    """
    coordinate = data[dim] if along is None else along
    values, attrs = in_plain_units(*points_of(coordinate))
    categorical = values.dtype.kind not in "iufM"
    picks = np.arange(len(values)) if categorical else np.argsort(values, kind="stable")
    values, label = values[picks], style.with_units(coordinate.name, attrs)
    step = 1 if len(values) <= most else _step(data, dim, picks, values, most)
    starts = np.arange(0, len(values), step)
    remarks = [attrs[labels.ZONE]] if labels.ZONE in attrs else []
    if step > 1:
        daily = values.dtype.kind == "M" and step == _points_a_day(values)
        remarks.append("pooled by day" if daily else f"pooled by {step} points")
    label += f" ({', '.join(remarks)})" * bool(remarks)
    if categorical:
        names = [str(value) for value in values[starts]]
        return Scale(dim, picks, step, np.arange(len(starts)), label, names)
    if step > 1:
        values = (
            values[starts]
            + (values[np.minimum(starts + step, len(values)) - 1] - values[starts]) / 2
        )
    zone = pd.Timestamp(0, tz=attrs[labels.ZONE]).tzinfo if labels.ZONE in attrs else None
    return Scale(dim, picks, step, values, label, None, zone)


def in_plain_units(values: NDArray[Any], attrs: Mapping[str, Any]) -> labels.Labels:
    """Turn durations and the dates of a model's calendar into numbers."""
    if values.dtype.kind != "m":
        return values, dict(attrs)
    seconds = grids.as_numbers(values.ravel(), np.zeros(1, values.dtype)).reshape(values.shape)
    if labels.CALENDAR not in attrs:
        span = np.nanmax(np.abs(seconds))
        unit = next((unit for unit, size in _DURATIONS.items() if span >= 5 * size), "s")
        return seconds / _DURATIONS[unit], {**attrs, "units": unit}
    days, start = seconds / 86400, np.nanmin(seconds) / 86400
    if np.nanmax(days) - start > 1000:
        return 1970 + days / _YEARS.get(attrs[labels.CALENDAR], 365.2425), {
            **attrs,
            "units": "year",
        }
    first = labels.for_xarray(np.array([int(start // 1)], "m8[D]"), attrs)[0][0]
    return days - start // 1, {**attrs, "units": f"days since {str(first)[:10]}"}


def drawn(indices: xr.Dataset, *scales: Scale, over: tuple[str, ...] = ()) -> xr.Dataset:
    """Read what will be drawn, pooled as the scales say, and wholly `over` some dimensions.

    A pooled index is the share of its points' variance together. The ends of its interval are
    pooled alike, which allows for errors that all go one way.
    """
    picked = indices.reset_coords(drop=True).isel({scale.dim: scale.picks for scale in scales})
    steps = {scale.dim: scale.step for scale in scales if scale.step > 1}
    if steps or over:
        picked = picked.drop_vars([*steps, *over], errors="ignore")
        picked = xr.Dataset({name: _pooled(picked, str(name), steps, over) for name in picked})
    return picked.transpose(..., *(scale.dim for scale in scales)).compute(scheduler="threads")


def _pooled(
    data: xr.Dataset, name: str, steps: Mapping[str, int], over: tuple[str, ...]
) -> xr.DataArray:
    def total(array: Any) -> xr.DataArray:
        return array.coarsen(steps, boundary="pad").sum().sum(over) if steps else array.sum(over)

    array = data[name]
    if array.dtype == bool:
        return total(1.0 * ~array) == 0
    is_index = "input" in array.dims and "variance" in data
    weights = data["variance"].where(array.notnull()) if is_index else 1.0 * array.notnull()
    whole = total(weights)
    return total(array * weights) / whole.where(whole > 0)


def _step(
    data: xr.Dataset, dim: str, picks: NDArray[np.intp], values: NDArray[Any], most: int
) -> int:
    """Pool whole cycles if there are too many to see, or parts of them would draw a false beat."""
    least = -(-len(values) // most)
    cycle = _points_a_day(values) if values.dtype.kind == "M" else 0
    if not cycle and values.dtype.kind in "iufM" and "variance" in data:
        others = [other for other in data["variance"].dims if other != dim]
        cycle = _period(data["variance"].sum(others).compute(scheduler="threads").values[picks])
    if cycle and len(values) > _MOST_CYCLES * cycle:
        return -(-least // cycle) * cycle
    return least


def _points_a_day(times: NDArray[Any]) -> int:
    step = float(np.median(np.diff(grids.as_numbers(times, times))))
    return round(86400 / step) if 0 < step < 86400 and 86400 % step == 0 else 0


def _period(series: NDArray[np.float64]) -> int:
    """The length of a fast cycle that stands out in a series, or 0."""
    power = np.abs(np.fft.rfft(series - series.mean())) ** 2
    if len(power) <= _MOST_CYCLES or power[_MOST_CYCLES:].max() <= 0.05 * power.sum():
        return 0
    return round(len(series) / (_MOST_CYCLES + int(power[_MOST_CYCLES:].argmax())))
