"""Base points in the unit cube."""

import numpy as np
from numpy.typing import NDArray

SAMPLERS = ("sobol", "random")


def unit_points(sampler: str, seed: int, p: int, n: int) -> NDArray[np.float64]:
    """Return the samples A and B, shape (2, n, p), strictly inside (0, 1).

    The first m of n points are the m points, so a study can grow. A and B are the two halves of
    the columns of one sequence of dimension 2p.
    """
    rng = np.random.default_rng(seed)
    if sampler == "sobol":
        from scipy.stats import qmc

        # Half a cell keeps 0 out, where a normal input would be infinite.
        points = qmc.Sobol(2 * p, rng=rng).random_base2((n - 1).bit_length())[:n] + 2.0**-31
    else:
        points = (rng.integers(2**52, size=(n, 2 * p)) + 0.5) * 2.0**-52
    return np.stack([points[:, :p], points[:, p:]])
