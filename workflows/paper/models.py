"""The paper's models, vectorized, and their true indices."""

import numpy as np
import xarray as xr
from scipy import stats

TIME = 0.05 * np.arange(1, 801)


def between(low, high):
    return stats.uniform(low, high - low)


GAUSSIAN = {"x1": stats.norm(), "x2": stats.norm()}
UNIFORM = {"x1": between(0, 1), "x2": between(0, 1)}
POLAR = {"x1": between(0, 10), "x2": between(0, np.pi / 2)}
SPRING = {
    "m": between(10, 12),
    "c": between(0.4, 0.8),
    "k": between(70, 90),
    "l": between(-1, -0.25),
}

TOY_INDICES = {"Gaussian": [5 / 17, 2 / 17], "Uniform": [87 / 143, 51 / 143]}
TOY_MATRIX_INDICES = [1 / 6, 5 / 12]
# The uniform toy is largest at (1, 1), where it is (3, 6).
TOY_RHO, TOY_VARIANCE = np.hypot(3, 6), 143 / 72
POLAR_INDICES = [2 / (np.pi**2 - 6), 3 * (np.pi**2 - 8) / (4 * (np.pi**2 - 6))]


def toy(x1, x2, a=2, b=3):
    return np.stack([x1 + x1 * x2 + x2, a * x1 + b * x1 * x2 + x2], axis=-1)


def polar(x1, x2):
    return np.stack([x1 * np.cos(x2), x1 * np.sin(x2)], axis=-1)


def spring(m, c, k, l):
    m, c, k, l = (x[..., None] for x in (m, c, k, l))
    decay = c / (2 * m)
    omega = np.sqrt(k / m - decay**2)
    phase = omega * TIME
    return l * np.exp(-decay * TIME) * (np.cos(phase) + decay / omega * np.sin(phase))


def spring_variances():
    """Var E[Y | input] (input, time) and Var Y (time), by Gauss–Legendre quadrature."""
    rules = [np.polynomial.legendre.leggauss(nodes) for nodes in (24, 5, 24, 2)]
    points = [law.ppf((x + 1) / 2) for law, (x, _) in zip(SPRING.values(), rules, strict=True)]
    y = xr.DataArray(
        spring(*np.meshgrid(*points, indexing="ij")), {"time": TIME}, [*SPRING, "time"]
    )
    weights = [xr.DataArray(w / 2, dims=name) for name, (_, w) in zip(SPRING, rules, strict=True)]
    y = y - xr.dot(y, *weights, dim=list(SPRING))
    effects = []
    for own in weights:
        others = [w for w in weights if w is not own]
        conditional = xr.dot(y, *others, dim=[w.dims[0] for w in others])
        effects.append(xr.dot(conditional**2, own))
    return xr.concat(effects, "input").assign_coords(input=list(SPRING)), xr.dot(y**2, *weights)
