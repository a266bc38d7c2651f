"""A model to replace with your own: a hot drink that cools down."""

import numpy as np

MINUTES = np.linspace(0, 60, 61)  # The same grid as [coords] in study.toml.
TIME_CONSTANT = {"paper": 20.0, "china": 25.0, "foam": 35.0}  # minutes


def temperature(start: float, room: float, draught: float, cup: str, milk: float) -> np.ndarray:
    """Make one run: each input comes by name, and the output goes back.

    Return a number, an array, a pandas or xarray object, or a dict of those.
    """
    return room + (start - milk - room) * np.exp(-draught * MINUTES / TIME_CONSTANT[cup])
