"""Results that several test modules read. Each is computed once, so none may be changed."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from tests.reference import REFERENCES, TIME, mass_spring
from tests.support import outputs_of, uniforms

AWKWARD = ("a/b", "<b>", "=1+1", "cost $a_b^{ in $", "_größe [µm]")


def spring_outputs(n=256, every=8, **options):
    times = TIME[::every]
    inputs = REFERENCES["mass_spring"].inputs
    outputs = outputs_of(lambda **x: mass_spring(**x, t=times), inputs, n, **options)
    outputs["y"].attrs["units"] = "m"
    return outputs.rename(dim_0="time").assign_coords(time=("time", times, {"units": "s"}))


@cache
def spring():
    return sd.analyze(spring_outputs(second_order=True, subsets=[("m", "k")]))


def field_outputs(shape=(12, 20)):
    """Input a acts at the left, b at the right, c by itself nowhere. The first row is constant."""
    y, x = np.linspace(0, 1, shape[0]), np.linspace(0, 2, shape[1])

    def model(a, b, c):
        a, b, c = (v[:, None, None] - 0.5 for v in (a, b, c))
        return y[:, None] * (a * (2 - x) + b * x + 3 * a * c * y[:, None])

    outputs = outputs_of(model, uniforms("a", "b", "c"), 256).rename(y="heat", dim_0="y", dim_1="x")
    outputs["heat"].attrs["units"] = "W/m2"
    return outputs.assign_coords(y=("y", y, {"units": "km"}), x=("x", x, {"units": "km"}))


@cache
def field():
    return sd.analyze(field_outputs())


@cache
def awkward():
    """Names that mean something to a path, a page, a spreadsheet or a formula, in every place."""

    def model(**inputs):
        x = np.stack(list(inputs.values()), axis=-1)
        return (x @ np.arange(1.0, 6))[:, None] * np.arange(3) + x[:, :1] * x[:, 1:2] * [0, 1, 9]

    y = outputs_of(model, uniforms(*AWKWARD), 256, second_order=True, subsets=[AWKWARD[:2]])["y"]
    days = np.array(["2020-01-01", "2020-01-02", "2020-01-03"], dtype="datetime64[ns]")
    lags = ("lag", [1.0, 2.0, 3.0], {"units": "days since 2000-01-01", "scale_factor": 10})
    outputs = {
        "a/b": y.rename(dim_0="p/q").assign_coords({"p/q": ["=2+2", "<i>", "$x"]}),
        "<script>alert(1)</script>": y.rename(dim_0="day").assign_coords(day=days),
        "=1+1": y.isel(dim_0=2),
        "T": y.rename(dim_0="lag").assign_coords(lag=lags).assign_attrs(units="$/<b>$"),
        "t": y.rename(dim_0="wait").assign_coords(wait=days - days[0]),
        "..": y.isel(dim_0=0) + 192.53,
    }
    with pytest.warns(sd.SobolDaskWarning, match="is constant"):
        return sd.analyze(xr.Dataset(outputs))


@cache
def crowded():
    """Thirty inputs with long names, the first few of which matter."""
    names = [f"Negative electrode layer {i} solid-phase diffusivity [m2.s-1]" for i in range(30)]
    t = np.linspace(0, 1, 40)

    def model(**inputs):
        x = np.stack(list(inputs.values()), axis=-1) - 0.5
        sizes = 0.8 ** np.arange(30)[:, None] * np.cos(np.arange(30)[:, None] * 3 * t) * t
        return x @ sizes + 3 * (x[:, 0] * x[:, 2])[:, None] * t

    outputs = outputs_of(model, uniforms(*names), 256, second_order=True)
    return sd.analyze(outputs.rename(dim_0="time").assign_coords(time=t))


def stated(total, half_width, first=None, correlation=0.0, **attrs):
    """A result of one scalar output with just these total indices, by name, and intervals."""
    names = list(total)
    halves = np.broadcast_to(half_width, len(names))
    variables = {}
    for order, values in {"first_order": first or total, "total_order": total}.items():
        values = np.array([list(values.values())])
        for suffix, sign in {"": 0, "_low": -1, "_high": 1}.items():
            variables[order + suffix] = (("output", "input"), values + sign * halves)
    errors = np.tile(halves / 1.959963984540054, 2)
    matrix = np.outer(errors, errors) * (correlation + (1 - correlation) * np.eye(len(errors)))
    orders = ["first_order", "total_order"]
    covariance = xr.DataArray(
        matrix.reshape(1, 2, len(names), 2, len(names)),
        {"output": ["y"], "order": orders, "input": names, "other_order": orders, "other": names},
        dims=("output", "order", "input", "other_order", "other"),
    )
    generalized = xr.Dataset(variables, {"output": ["y"], "input": names})
    return sd.Result(generalized, {}, {"n": 100, "confidence": 0.95, **attrs}, covariance)
