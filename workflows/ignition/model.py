"""Ignition of hydrogen in air at constant pressure, under uncertain rate constants."""

import functools

import cantera as ct
import numpy as np
import xarray as xr

TIME = np.linspace(0, 300e-6, 201)[1:]
SPECIES = ["H2", "O2", "H2O", "H", "OH", "HO2"]

# The reactions whose rates each input multiplies, forward and backward. Any other input is named
# by its reaction's equation.
REACTIONS = {
    "branching": ["H + O2 <=> O + OH"],
    "termination": [
        "H + O2 + M <=> HO2 + M",
        "H + O2 + O2 <=> HO2 + O2",
        "H + O2 + H2O <=> HO2 + H2O",
        "H + O2 + N2 <=> HO2 + N2",
    ],
    "initiation": ["H + HO2 <=> H2 + O2"],
    "oxygen_attack": ["H2 + O <=> H + OH"],
    "water_formation": ["H2 + OH <=> H + H2O"],
    "recombination": ["H + OH + M <=> H2O + M"],
}


@functools.cache
def mechanism():
    """Load the mechanism once in each worker. It is too costly to build for every run."""
    gas = ct.Solution("h2o2.yaml")
    return gas, gas.reaction_equations()


def ignite(**multipliers):
    """Burn a stoichiometric mixture from 1100 K at one atmosphere."""
    gas, equations = mechanism()
    factors = {e: x for name, x in multipliers.items() for e in REACTIONS.get(name, [name])}
    if unknown := factors.keys() - equations:
        raise ValueError(f"The mechanism has no reaction {unknown.pop()!r}.")
    # The gas outlives the run, so everything that a run changes is set afresh.
    for index, equation in enumerate(equations):
        gas.set_multiplier(factors.get(equation, 1.0), index)
    gas.TPX = 1100, ct.one_atm, "H2:2, O2:1, N2:3.76"
    reactor = ct.IdealGasConstPressureReactor(gas, clone=False)
    network = ct.ReactorNet([reactor])

    columns = [gas.species_index(name) for name in SPECIES]
    temperature, fractions = [], []
    for time in TIME:
        network.advance(time)
        temperature.append(reactor.T)
        fractions.append(gas.X[columns])
    return xr.Dataset(
        {
            "temperature": ("time", temperature, {"units": "K"}),
            "mole_fraction": (("time", "species"), fractions),
            "delay": ((), _time_of_rise(temperature), {"units": "s"}),
        },
        {"time": ("time", TIME, {"units": "s"}), "species": SPECIES},
    )


def _time_of_rise(temperature):
    """The time at which the gas is 400 K warmer. NaN, and so a failed run, if it never is."""
    return np.interp(1500, np.maximum.accumulate(temperature), TIME, right=np.nan)
