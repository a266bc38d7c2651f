"""The models behind released-outputs.tar.xz, whose outputs release 0.1.0 stored in its own way.

That file was made by running this one under that release, and must never be made again. The
models must not change either, since the studies hold their fingerprints.
"""

import collections
import datetime
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import sobol_dask as sd

DAYS = [datetime.date(2020, 1, day) for day in (1, 2, 10)]
Peak = collections.namedtuple("Peak", ["height", "width"])


class NamedArray(np.ndarray):
    """Carries its columns' names as libroadrunner's results do."""

    colnames = ("time", "[S1]")


def dates(a, b):
    return pd.Series([a, a, b], pd.Index(DAYS, name="day"))


def plain(a, b):
    return np.array([a, a, b])


def months(a, b):
    return pd.Series([a, b], pd.period_range("2020-01", periods=2, freq="M", name="month"))


def calendar(a, b):
    time = xr.date_range("2001-02-29", periods=2, calendar="360_day", use_cftime=True)
    return xr.DataArray([a, b], {"time": time})


def zoned(a, b):
    noon = pd.date_range("2020-07-01 12:00", periods=2, tz="America/New_York", name="time")
    return pd.Series([a, b], noon)


def far(a, b):
    return xr.DataArray([a, b], {"time": np.array(["2300-01-01", "2301-01-01"], "datetime64[s]")})


def polars_frame(a, b):
    import polars

    return polars.DataFrame({"time": [0.0, 1.0], "x": [a + 2 * b] * 2, "big": [100 * a] * 2})


def named_columns(a, b):
    return np.array([[0.0, a], [1.0, b], [2.0, a + b]]).view(NamedArray)


def time_and_values(a, b):
    return np.linspace(0, 1 + a, 4), np.full(4, b)


def named_tuple(a, b):
    return Peak(a, 2 * b)


def masked_list(a, b):
    return [np.ma.masked_equal([x, -9999.0], -9999) for x in (a, b)]


def series_list(a, b):
    return [pd.Series([x, 2 * x], pd.Index([0.0, 5.0], name="time")) for x in (a, b)]


def quantity(a, b):
    import astropy.units

    return np.array([a, b]) * astropy.units.km


def own_steps(a, b):
    time = np.linspace(0, 1, 3 + int(5 * a))
    return pd.Series(a + b * time, pd.Index(time, name="time"))


def vectorized_frame(a, b):
    import polars

    return polars.DataFrame({"x": a + 2 * b, "big": 100 * a})


INPUTS = {"a": stats.uniform(0, 1), "b": stats.uniform(0, 1)}
STUDIES = {
    "dates": (dates, {}),
    "given_dates": (plain, {"coords": {"day": DAYS}}),
    "months": (months, {}),
    "calendar": (calendar, {}),
    "zoned": (zoned, {}),
    "far": (far, {}),
    "polars_frame": (polars_frame, {}),
    "named_columns": (named_columns, {}),
    "time_and_values": (time_and_values, {}),
    "named_tuple": (named_tuple, {}),
    "masked_list": (masked_list, {}),
    "series_list": (series_list, {}),
    "quantity": (quantity, {}),
    "own_steps": (own_steps, {"interpolate": True}),
    "vectorized_frame": (vectorized_frame, {"vectorized": True}),
}


def make(folder, client):
    """For each model: a half finished study, its saved results, and the finished outputs."""
    for name, (model, options) in STUDIES.items():
        study = sd.Study.create(folder / f"{name}.zarr", INPUTS, 8, seed=0)
        study.run(model, client=client, **options)
        result = study.analyze(estimator="saltelli", weights="uniform")
        for suffix in ("nc", "zarr") if name in ("dates", "zoned", "far") else ("nc",):
            result.save(folder / f"{name}-result.{suffix}")
        study.extend(16)
        whole = sd.Study.create(folder.with_name("whole") / name, INPUTS, 16, seed=0)
        whole.run(model, client=client, **options)
        y = whole.outputs.y
        np.savez(folder / f"{name}.npz", y=y, dims=y.dims)
    # Wrong coords stop a study while its first runs still wait for their chunks.
    study = sd.Study.create(folder / "waiting.zarr", INPUTS, 16, seed=0)
    try:
        study.run(dates, client=client, coords={"depth": range(7)})
    except sd.ModelError:
        assert study.status().done


if __name__ == "__main__":
    from sobol_dask.clusters import local_client
    from tests.store.released_outputs import make

    with local_client(2) as client:
        make(Path(sys.argv[1]), client)
