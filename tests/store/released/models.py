"""The models that made the studies in studies.tar.xz. Their code must never change."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import interpolate, stats

import sobol_dask as sd

TIMES = np.arange(5.0) / 4
WEATHER = pd.DataFrame({"rain": [1.0, 2.5, 4.0], "site": ["north", "south", "east"]})
DEPTH = xr.DataArray([3.0, 6.0], {"x": [0, 10]})
FROZEN = stats.norm(2, scale=3)
SPAN = stats.Uniform(a=0, b=1)
SHIFTED = stats.Normal(mu=5, sigma=100)
CURVE = interpolate.interp1d([0, 1], [0, 7])
SETTINGS = {"gain": 3, "kinds": {"p", "q"}}


def scaled(gain):
    def closure(a, b, offset=0.5):
        return gain * a + b + offset

    return closure


def array(a, b):
    return a + b * TIMES


def frame(a, b):
    return a * WEATHER["rain"].sum() + b * DEPTH.values


def distributions(a, b):
    return FROZEN.mean() * a + SPAN.mean() * b + CURVE(a)


def misread(a, b):
    return SHIFTED.mean() * a + b


@functools.cache
def table():
    return SETTINGS["gain"] + len(SETTINGS["kinds"])


def cached(a, b):
    return table() * a + b


class Tank:
    loss = 0.25

    def __init__(self, volume):
        self.volume = volume

    def __call__(self, a, b):
        return self.level(a, b) - self.loss

    def level(self, a, b):
        return a / self.volume + b


@dataclasses.dataclass
class Spring:
    stiffness: float

    def __call__(self, a, b):
        return self.stiffness * a - b


def power(a, b, exponent):
    return a**exponent + b


def parse(folder):
    return 2 * float((folder / "stdout.log").read_text())


def command(**options):
    folder = Path(__file__).parent
    (folder / "sum.awk").write_text('{ printf "%.17g\\n", {{a}} + $1 * {{b}} }\n')
    (folder / "gain.txt").write_text("11\n")
    args = ["awk", "-f", "sum.awk", "gain.txt"]
    return sd.Command(args, templates=["sum.awk"], files=["gain.txt"], base_dir=folder, **options)


def models():
    return {
        "closure": scaled(gain=4),
        "array": array,
        "frame": frame,
        "distributions": distributions,
        "misread": misread,
        "cached": cached,
        "instance": Tank(volume=8),
        "method": Tank(volume=16).level,
        "dataclass": Spring(stiffness=1.5),
        "partial": functools.partial(power, exponent=2),
        "command": command(),
        "parser": command(parser=parse),
        "projected": sd.Projected(array, "legendre", m=2, coords={"time": TIMES}),
    }
