"""Tell variation from rounding noise."""

import numpy as np
from numpy.typing import DTypeLike

from sobol_dask.arrays import Flags, Floats

# Beyond these variances, fourth powers of the output do not fit in a float64.
VARIANCE_RANGE = (1e-140, 1e140)
# Doubles are allowed the noise of a long calculation. Shorter floats have few digits to spare, and
# were most often rounded once, from a double.
_NOISE = {
    "float16": 2 * float(np.finfo(np.float16).eps),
    "float32": 2 * float(np.finfo(np.float32).eps),
    "float64": 256 * float(np.finfo(np.float64).eps),
}


def is_constant(mean: Floats, variance: Floats, dtype: DTypeLike) -> Flags:
    """Tell where a variance is no more than the rounding noise of values of this type.

    >>> is_constant(np.array([192.53, 192.53]), np.array([1e-27, 1e-10]), np.float64)
    array([ True, False])
    >>> is_constant(np.array([192.53]), np.array([1e-10]), np.float32)
    array([ True])
    """
    noise = _NOISE.get(np.dtype(dtype).name, _NOISE["float64"])
    return np.sqrt(variance) <= noise * np.abs(mean)
