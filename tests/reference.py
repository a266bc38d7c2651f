"""Vectorized models whose generalized indices are known, in closed form or by quadrature."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

TIME = 0.05 * np.arange(1, 801)


@dataclass(frozen=True)
class Reference:
    model: Callable
    inputs: dict
    first_order: list
    total_order: list


def between(low, high):
    return stats.uniform(low, high - low)


def mass_spring(m, c, k, l, t=TIME):
    m, c, k, l = (np.asarray(x)[..., None] for x in (m, c, k, l))
    decay = c / (2 * m)
    omega = np.sqrt(k / m - decay**2)
    return l * np.exp(-decay * t) * (np.cos(omega * t) + decay / omega * np.sin(omega * t))


def toy(x1, x2):
    return np.stack([x1 + x2 + x1 * x2, 2 * x1 + 3 * x1 * x2 + x2], axis=-1)


def polar(x1, x2):
    return np.stack([x1 * np.cos(x2), x1 * np.sin(x2)], axis=-1)


def ishigami(x1, x2, x3):
    return np.sin(x1) + 7 * np.sin(x2) ** 2 + 0.1 * x3**4 * np.sin(x1)


def g_vector(**inputs):
    x = np.stack(list(inputs.values()), axis=-1)[..., None, :]
    a = np.array([0, 1, 4.5, 9, 99, 99, 99, 99]) + np.array([[0], [0.5], [1]])
    return np.prod((np.abs(4 * x - 2) + a) / (1 + a), axis=-1)


def seirs(beta, gamma, sigma, i0, omega):
    s, e, i, r = 1 - i0, 0 * i0, i0, 0 * i0
    infected = []
    for _ in range(200):
        exposed, ill, recovered, waned = beta * s * i, sigma * e, gamma * i, omega * r
        s, e = s - exposed + waned, e + exposed - ill
        i, r = i + ill - recovered, r + recovered - waned
        infected.append(i)
    return np.stack(infected[3::4], axis=-1)


REFERENCES = {
    "mass_spring": Reference(
        mass_spring,
        {
            "m": between(10, 12),
            "c": between(0.4, 0.8),
            "k": between(70, 90),
            "l": between(-1, -0.25),
        },
        [0.074508, 0.000289, 0.204036, 0.052165],
        [0.71806, 0.011218, 0.86372, 0.153719],
    ),
    "toy_gaussian": Reference(
        toy, {"x1": stats.norm(), "x2": stats.norm()}, [0.294118, 0.117647], [0.882353, 0.705882]
    ),
    "toy_uniform": Reference(
        toy, {"x1": between(0, 1), "x2": between(0, 1)}, [0.608392, 0.356643], [0.643357, 0.391608]
    ),
    "polar": Reference(
        polar,
        {"x1": between(0, 10), "x2": between(0, np.pi / 2)},
        [0.516849, 0.362363],
        [0.637637, 0.483151],
    ),
    "ishigami": Reference(
        ishigami,
        {f"x{i}": between(-np.pi, np.pi) for i in (1, 2, 3)},
        [0.313905, 0.442411, 0.0],
        [0.557589, 0.442411, 0.243684],
    ),
    "g_vector": Reference(
        g_vector,
        {f"x{i}": between(0, 1) for i in range(1, 9)},
        [0.684255, 0.210436, 0.034125, 0.011038, *[0.00012] * 4],
        [0.741055, 0.260803, 0.043727, 0.014149, *[0.000153] * 4],
    ),
    "seirs": Reference(
        seirs,
        {
            "beta": between(0.3, 0.7),
            "gamma": between(0.08, 0.2),
            "sigma": between(0.15, 0.5),
            "i0": between(1e-4, 1e-3),
            "omega": between(0, 0.01),
        },
        [0.349989, 0.205647, 0.098012, 0.031906, 0.040264],
        [0.594699, 0.319644, 0.270355, 0.108319, 0.057293],
    ),
}

MASS_SPRING_VARIANCE = 50.216007
MASS_SPRING_CLOSED_M_K = 0.836265
MASS_SPRING_INTERACTION_M_K = 0.55772
MASS_SPRING_FIRST_ORDER_AT_TIME = {
    1: [0.008633, 0.000314, 0.018683, 0.968751],
    5: [0.256315, 0.000559, 0.475899, 0.128925],
    20: [0.004264, 1e-06, 0.064187, 2.2e-05],
}
TOY_GAUSSIAN_MATRIX_INDEX = [0.166667, 0.416667]
TOY_UNIFORM_VARIANCE = 1.986111


def _sum_of_three(x1, x2, x3):
    return x1 + x2 + x3


def _normals(means, deviations):
    return {f"x{i}": stats.norm(*x) for i, x in enumerate(zip(means, deviations, strict=True), 1)}


# Models of correlated normal inputs: each with its inputs, its correlations and its true indices.
DEPENDENT = {
    "sum, positive": (
        _sum_of_three,
        _normals([0, 0, 0], [1, 1, 2]),
        {("x2", "x3"): 0.5},
        {
            "first_order": [0.125, 0.5, 0.78125],
            "total_order": [0.125, 0.09375, 0.375],
            "shapley": [0.125, 0.296875, 0.578125],
        },
    ),
    "sum, negative": (
        _sum_of_three,
        _normals([0, 0, 0], [1, 1, 2]),
        {("x2", "x3"): -0.5},
        {
            "first_order": [0.25, 0, 0.5625],
            "total_order": [0.25, 0.1875, 0.75],
            "shapley": [0.25, 0.09375, 0.65625],
        },
    ),
    "portfolio": (
        lambda x1, x2, x3, x4: x1 * x3 + x2 * x4,
        _normals([0, 0, 250, 400], [4, 2, 200, 300]),
        {("x1", "x2"): 0.3, ("x3", "x4"): -0.3},
        {
            "first_order": [0.50686, 0.39887, 0, 0],
            "total_order": [0.49196, 0.29997, 0.19198, 0.10799],
        },
    ),
}
