"""Weights for integrating over a grid."""

import numpy as np

from sobol_dask.arrays import Floats


def trapezoid(points: Floats) -> Floats:
    """The weights of the trapezoidal rule on two or more points that increase or decrease.

    >>> trapezoid(np.array([0.0, 1.0, 4.0]))
    array([0.5, 2. , 1.5])
    """
    return np.convolve(np.abs(np.diff(points)), [0.5, 0.5])
