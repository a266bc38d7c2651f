"""The models behind released-projections.tar.xz, on grids that release 0.1.0 read in its own way.

That file was made by running this one under that release, and must never be made again.
"""

import datetime
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import sobol_dask as sd
from tests.store.released_outputs import DAYS, INPUTS, plain

GRIDS = {
    "on_dates": lambda: DAYS,
    "on_durations": lambda: [datetime.timedelta(hours=hours) for hours in (0, 1, 24)],
    "on_months": lambda: pd.period_range("2020-01", periods=3, freq="M"),
    "on_calendar": lambda: xr.date_range("2001", periods=3, freq="MS", calendar="noleap"),
    "on_zoned": lambda: pd.DatetimeIndex(DAYS, tz="America/New_York"),
    "on_far": lambda: np.array(["2300-01-01", "2300-01-02", "2301-01-01"], "datetime64[s]"),
}


def projected(name):
    return sd.Projected(plain, "legendre", m=2, coords={"time": GRIDS[name]()})


def make(folder, client):
    """For each grid: a half finished study, and the finished outputs."""
    for name in GRIDS:
        study = sd.Study.create(folder / f"{name}.zarr", INPUTS, 8, seed=0)
        study.run(projected(name), client=client)
        study.extend(16)
        whole = sd.Study.create(folder.with_name("whole") / name, INPUTS, 16, seed=0)
        whole.run(projected(name), client=client)
        np.savez(folder / f"{name}.npz", y=whole.outputs.y, y_residual=whole.outputs.y_residual)


if __name__ == "__main__":
    from sobol_dask.clusters import local_client
    from tests.store.released_projections import make

    with local_client(2) as client:
        make(Path(sys.argv[1]), client)
