"""The damped mass on a spring of Gamboa, Janon, Klein and Lagnoux."""

import numpy as np

TIME = 0.05 * np.arange(1, 801)


def displacement(m: float, c: float, k: float, l: float) -> np.ndarray:
    """Solve m x'' + c x' + k x = 0 from x(0) = l and x'(0) = 0, for light damping."""
    decay = c / (2 * m)
    omega = np.sqrt(k / m - decay**2)
    phase = omega * TIME
    return l * np.exp(-decay * TIME) * (np.cos(phase) + decay / omega * np.sin(phase))
