"""A coordinate as numbers, times or text, which a store holds without pickles.

Times are in UTC beside the attribute ``time_zone``. Dates of a climate model's calendar are the
time since 1970 in that calendar, beside the attribute ``calendar``.
"""

import datetime
import numbers
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.models import units
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fields import is_a, library_of

ZONE, CALENDAR = "time_zone", "calendar"
EPOCH = "microseconds since 1970-01-01"
# The seconds that 64 bits hold, which for nanoseconds are the years from 1678 to 2261.
_REACH = {"ns": 9.2e9, "us": 9.2e12, "s": np.inf}

Labels = tuple[NDArray[Any], dict[str, Any]]


def read(values: Any) -> Labels:
    """Give the labels, and the attributes that they need."""
    if is_a(values, "xarray", "DataArray", "Variable"):
        values = values.data
    if is_a(values, "pandas", "Series", "Index") and not is_a(values, "pandas", "MultiIndex"):
        values = values.array
    values, attrs = units.split(values)
    labels, more = _unpacked(values)
    if labels.dtype.kind == "O":
        flat, more = _from_objects(labels.ravel().tolist())
        labels = flat.reshape(labels.shape)
    if labels.dtype.kind in "mM":
        labels = _finest(labels)
    return labels if labels.dtype.kind in "biufmM" else labels.astype(str), attrs | more


def for_xarray(labels: NDArray[Any], attrs: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Undo `read`: give times their zone or their calendar back."""
    rest = dict(attrs)
    if labels.dtype.kind == "M" and ZONE in attrs and labels.ndim == 1:
        import pandas as pd

        return pd.DatetimeIndex(labels, tz="UTC").tz_convert(rest.pop(ZONE)), rest
    if labels.dtype.kind == "m" and CALENDAR in attrs:
        import cftime

        since = labels.astype("m8[us]").view(np.int64)
        return cftime.num2date(since, EPOCH, rest.pop(CALENDAR)), rest
    return labels, rest


def is_time(name: str) -> bool:
    """Tell a name such as ``Time [s]``. ``T`` is more likely a temperature."""
    word = name.rpartition(".")[2].replace("[", " ").replace("(", " ").partition(" ")[0]
    return word == "t" or word.casefold() in ("time", "date", "day")


def _unpacked(values: Any) -> Labels:
    if library_of(values) in ("polars", "pyarrow"):
        import narwhals

        values = narwhals.from_native(values, series_only=True, pass_through=True)
    if library_of(values) == "narwhals":
        zone = getattr(values.dtype, "time_zone", None)
        return values.to_numpy(), {ZONE: zone} if zone else {}
    if is_a(values, "pandas.arrays", "PeriodArray"):
        values = values.to_timestamp()
    if getattr(values, "tz", None) is not None:
        return np.asarray(values.tz_convert(None)), {ZONE: _zone(values[0])} if len(values) else {}
    if np.ma.is_masked(values):
        raise RunFailure("a coordinate has masked points")
    return np.asarray(values), {}


def _from_objects(items: Sequence[Any]) -> Labels:
    def all_are(*kinds: type) -> bool:
        return bool(items) and all(isinstance(item, kinds) for item in items)

    if items and all(is_a(item, "pandas", "Period") for item in items):
        items = [item.start_time for item in items]
    if items and all(is_a(item, "cftime", "datetime") for item in items):
        import cftime

        since = np.asarray(cftime.date2num(items, EPOCH), dtype=np.int64)
        return since.view("m8[us]"), {CALENDAR: items[0].calendar}
    if all_are(datetime.date, np.datetime64):
        zoned = {getattr(item, "tzinfo", None) is not None for item in items}
        if len(zoned) > 1:
            raise RunFailure("a coordinate mixes times with and without a time zone")
        return np.array(list(map(_instant, items))), {ZONE: _zone(items[0])} if any(zoned) else {}
    if all_are(datetime.timedelta, np.timedelta64):
        return np.array([np.timedelta64(getattr(item, "asm8", item)) for item in items]), {}
    if all_are(numbers.Integral, np.bool_) and max(map(abs, items)) < 2**63:
        return np.array(items), {}
    if all_are(numbers.Real, Decimal):
        return np.array(items, dtype=float), {}
    return np.array(list(map(str, items)), dtype=str), {}


def _instant(time: Any) -> np.datetime64:
    if hasattr(time, "asm8"):
        return time.asm8
    if getattr(time, "tzinfo", None) is not None:
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(time)


def _zone(time: datetime.datetime) -> str:
    """Name the zone as zoneinfo, pytz or dateutil does, or else by its offset."""
    zone = time.tzinfo
    from_file = str(getattr(zone, "_filename", "")).partition("zoneinfo/")[2]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or from_file
    return name or str(datetime.timezone(time.utcoffset() or datetime.timedelta()))


def _finest(times: NDArray[Any]) -> NDArray[Any]:
    kind = times.dtype.kind
    if kind == "m" and np.datetime_data(times.dtype)[0] in "YM":
        raise RunFailure(
            "a coordinate is a time in months or years, which have no fixed length",
            "Give it as numbers, or as dates.",
        )
    seconds = times[~np.isnat(times)].astype(f"{kind}8[s]").view(np.int64)
    unit = next(unit for unit, reach in _REACH.items() if np.abs(seconds).max(initial=0) < reach)
    return times.astype(f"{kind}8[{unit}]")
