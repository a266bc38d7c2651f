"""A lithium-ion cell, discharged at 10 A until it reaches its cut-off voltage."""

import functools
import os

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")

import pybamm
import xarray as xr

CURRENT = 10.0  # A, which is 2C for this cell.

# The parameter that each input multiplies.
FACTORS = {
    "negative_fraction": "Negative electrode active material volume fraction",
    "positive_fraction": "Positive electrode active material volume fraction",
    "negative_diffusion": "Negative particle diffusivity [m2.s-1]",
    "positive_diffusion": "Positive particle diffusivity [m2.s-1]",
    "negative_kinetics": "Negative electrode exchange-current density [A.m-2]",
    "positive_kinetics": "Positive electrode exchange-current density [A.m-2]",
    "salt_diffusion": "Electrolyte diffusivity [m2.s-1]",
    "conductivity": "Electrolyte conductivity [S.m-1]",
    "cooling": "Total heat transfer coefficient [W.m-2.K-1]",
}


def _scaled(parameter, factor):
    if callable(parameter):
        return lambda *state: factor * parameter(*state)
    return factor * parameter


@functools.cache
def simulation():
    """Build the equations once in each worker, with the inputs left open."""
    values = pybamm.ParameterValues("Chen2020")
    for name, parameter in FACTORS.items():
        values[parameter] = _scaled(values[parameter], pybamm.InputParameter(name))
    values["Current function [A]"] = CURRENT
    cell = pybamm.lithium_ion.DFN({"thermal": "lumped", "heat of mixing": "true"})
    return pybamm.Simulation(cell, parameter_values=values)


def discharge(**factors):
    """Return the curves at the solver's own steps. It stops at 2.5 V, well within the hour."""
    solution = simulation().solve([0, 3600], inputs=factors)
    if "Minimum voltage" not in solution.termination:
        raise RuntimeError(f"the discharge ended by {solution.termination}")
    heat = solution["Volume-averaged cell temperature [C]"].entries
    return xr.Dataset(
        {
            "voltage": ("time", solution["Voltage [V]"].entries, {"units": "V"}),
            "temperature": ("time", heat, {"units": "°C"}),
        },
        {"time": ("time", solution.t, {"units": "s"})},
    )
