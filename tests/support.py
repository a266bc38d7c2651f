"""Helpers that several parts of the test suite share."""

import importlib
import os
import shutil
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from scipy import stats

from sobol_dask.design import DONE, UNPLANNED, Design
from sobol_dask.design.arms import coordinates
from sobol_dask.design.sampled import Sampled

ROOT = Path(__file__).parents[1]


def uniforms(*names):
    return {name: stats.uniform(0, 1) for name in names}


def outputs_of(model, inputs, n, *, seed=0, **options):
    """Run a vectorized model in memory, and label the outputs as a study does.

    The output is `y`, with dimensions `dim_0`, `dim_1`, ... of its own.
    """
    design = Design.define(inputs, seed=seed, **options)
    codes = design.codes(design.unit_points(n))
    y = np.stack([model(**design.values(codes, arm)) for arm in range(len(design.arms))])
    dims = ("arm", "sample", *(f"dim_{axis}" for axis in range(y.ndim - 2)))
    coords = coordinates(design.arms, n, sampler=design.sampler, seed=seed, subsets=design.subsets)
    return xr.Dataset({"y": (dims, y)}, coords=coords)


def runs_of(model, inputs, n, *, paired=None, seed=0, **options):
    """Like `outputs_of`, but carrying the inputs, and with arms on the `paired` samples only."""
    design = Design.define(inputs, seed=seed, **options)
    paired = n if (paired := design.check_paired(paired)) is None else paired
    arms, codes = design.arms if paired else design.arms[:1], design.codes(design.unit_points(n))
    first = np.asarray(model(**design.values(codes, 0)))
    y = np.full((len(arms), *first.shape), np.nan)
    status = np.full((len(arms), n), UNPLANNED, dtype=np.int8)
    y[0], status[0], status[:, :paired] = first, DONE, DONE
    for arm in range(1, len(arms)):
        y[arm, :paired] = model(**design.values(codes[:, :paired], arm))
    about = {"sampler": design.sampler, "seed": seed, "status": status, "subsets": design.subsets}
    coords = coordinates(arms, n, **about)
    coords["sample"][2].update(Sampled(design, n).attrs())
    dims = ("arm", "sample", *(f"dim_{axis}" for axis in range(y.ndim - 2)))
    return xr.Dataset({"y": (dims, y)}, coords=coords)


def missing(what):
    """Skip a test for want of something optional, except where everything must be installed."""
    if os.environ.get("SOBOL_DASK_REQUIRE_ALL"):
        pytest.fail(f"{what} is not installed")
    pytest.skip(f"{what} is not installed")


def need(module):
    try:
        return importlib.import_module(module)
    except ImportError:
        missing(module)


def need_program(name):
    return shutil.which(name) or missing(name)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def logged(model, path):
    """Wrap a model so that each call, from whatever process, leaves a line in a file."""

    def wrapper(**inputs):
        with Path(path).open("a") as log:
            log.write(f"{os.getpid()} {inputs}\n")
        return model(**inputs)

    return wrapper


def lines(path):
    return Path(path).read_text().splitlines() if Path(path).exists() else []


def is_running(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def files_of(store):
    """Every file of a store with its bytes, but for the driver's claim."""
    paths = (path for path in Path(store).rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in paths if path.parent.name != "_driver"}
