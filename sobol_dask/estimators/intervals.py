"""From each sample's influence on an index to its variance, its interval and any caution.

An estimate errs by about the mean of its influences ψ, which have mean zero.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

Floats = NDArray[np.float64]
Integers = NDArray[np.integer]

FEWEST_SAMPLES = 64


def method_name(sampler: str | None, samples: Integers) -> str:
    """Name the method that `variance` and `covariance` use on these sample numbers."""
    return "asymptotic, independent samples"


def variance(influences: Floats, sampler: str | None, samples: Integers) -> Floats:
    """Return the variance of each estimate: (..., n) -> (...)."""
    return influences.var(axis=-1) / len(samples)


def covariance(influences: Floats, sampler: str | None, samples: Integers) -> Floats:
    """Return the covariance of q estimates: (q, n) -> (q, q). Its diagonal is `variance`."""
    centred = influences - influences.mean(axis=-1, keepdims=True)
    return centred @ centred.T / len(samples) ** 2


def coordinate_variance(mean_square: Floats, sampler: str | None, n: int) -> Floats:
    """Return the variance of estimates of which only the mean of ψ² was kept."""
    return np.maximum(mean_square, 0.0) / n


def half_width(variance: Floats, confidence: float) -> Floats:
    """Return half the length of the interval around an estimate of this variance."""
    return ndtri(0.5 + confidence / 2) * np.sqrt(variance)


def cautions(energy: Floats, output: str) -> list[str]:
    """Say why the intervals of an output may cover too rarely.

    `energy` (n,) is each sample's term V of the output's variance.
    """
    if len(energy) < FEWEST_SAMPLES:
        return [f"With only {len(energy)} samples the intervals are rough. Extend the study."]
    return []
