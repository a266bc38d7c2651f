"""Base points in the unit cube.

All randomness is the raw output of PCG64, which NumPy promises never to change for a given seed.
SciPy supplies only the unscrambled Sobol' sequence of Joe and Kuo.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Sampler:
    """How the samples were drawn. Of an unknown way, nothing is assumed."""

    name: str | None
    independent: bool = False
    balanced: bool = False  # Runs of 2^k consecutive points each cover the cube evenly.

    @classmethod
    def named(cls, name: str | None) -> "Sampler":
        return cls(name, independent=name == "random", balanced=name == "sobol")


_DIGITS = 52  # With half a cell added, a point is still an exact double, and never 0 or 1.
_ROWS = 2**10  # SciPy wants its first draw to be a power of two.


def unit_points(sampler: str, seed: int, p: int, n: int) -> NDArray[np.float64]:
    """Return the samples A and B, shape (2, n, p), strictly inside (0, 1).

    The first m of n points are the m points, so a study can grow. A and B are the two halves of
    the columns of one sequence of dimension 2p.
    """
    balanced = Sampler.named(sampler).balanced
    points = _plain_sobol(p, n) if balanced else np.empty((2, n, p))
    depth = (n - 1).bit_length()
    for half, column in np.ndindex(2, p):
        stream = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(half, column)))
        if balanced:
            cells = (points[half, :, column] * 2**depth).astype(np.intp)
            digits = _scrambled_cells(stream, depth)[cells]
        else:
            digits = _random_digits(stream, n, _DIGITS)
        points[half, :, column] = (digits + 0.5) * 2.0**-_DIGITS
    return points


def _plain_sobol(p: int, n: int) -> NDArray[np.float64]:
    from scipy.stats import qmc

    engine = qmc.Sobol(2 * p, scramble=False)
    points = np.empty((2, n, p))
    for start in range(0, n, _ROWS):
        rows = engine.random(_ROWS)[: n - start]
        points[:, start : start + _ROWS] = rows.reshape(-1, 2, p).swapaxes(0, 1)
    return points


def _scrambled_cells(stream: np.random.PCG64, depth: int) -> NDArray[np.uint64]:
    """Return the image of each multiple of 2**-depth under Owen's nested uniform scrambling.

    That scrambling flips each binary digit by a coin that depends on all the digits before it.
    Appending a 0 to a number changes nothing, and appending a 1 flips that digit of the image and
    draws the later ones afresh. So the table doubles digit by digit, and a deeper one extends it.

    The usual linear scrambling has the same variance, but its errors have heavier tails, which
    intervals cover less often.
    """
    images = _random_digits(stream, 1, _DIGITS)
    for later in range(_DIGITS - 1, _DIGITS - 1 - depth, -1):
        siblings = images ^ np.uint64(1 << later) ^ _random_digits(stream, len(images), later)
        images = np.stack([images, siblings], axis=-1).ravel()
    return images


def _random_digits(stream: np.random.PCG64, count: int, digits: int) -> NDArray[np.uint64]:
    return stream.random_raw(count) >> np.uint64(64 - digits)
