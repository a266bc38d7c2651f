"""One index over several outputs: a mean of theirs, weighted by their scaled variances."""

from collections.abc import Sequence

import numpy as np

from sobol_dask.methods.bootstrap import resampled_means
from sobol_dask.methods.linearized import Linearized


def standardized(parts: Sequence[Linearized]) -> Linearized:
    """The joint index of outputs that are each scaled to a total variance of 1."""
    replicates = [part.replicates for part in parts if part.replicates is not None]
    return Linearized(
        np.mean([part.values for part in parts], axis=0),
        np.mean([part.influences for part in parts], axis=0),
        np.sum([part.energy / part.variance for part in parts], axis=0),
        np.mean(replicates, axis=0) if replicates else None,
    )


def scaled(parts: Sequence[Linearized], scales: Sequence[float]) -> Linearized:
    """The joint index of outputs that are each divided by a given scale.

    Each output's share of the variance is an estimate too, and adds its own influence.
    """
    energies = np.array([part.energy / scale**2 for part, scale in zip(parts, scales, strict=True)])
    relative = energies / energies.mean(axis=1).sum()
    shares = relative.mean(axis=1)
    values = np.array([part.values for part in parts])
    joint = shares @ values
    influences = np.tensordot(shares, [part.influences for part in parts], axes=1)
    influences += (values - joint).T @ relative
    replicates = None
    if resampled := [part.replicates for part in parts if part.replicates is not None]:
        variances = resampled_means(relative)
        replicates = np.einsum("or,oir->ir", variances / variances.sum(axis=0), resampled)
    return Linearized(joint, influences, energies.sum(axis=0), replicates)
