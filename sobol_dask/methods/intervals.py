"""From each sample's influence on an index to its variance, its interval and any caution.

An estimate errs by about the mean of its influences ψ. With independent samples its variance is
Var(ψ) / n, as in the paper. One scrambled Sobol' sequence has no such formula, so two parts are
added:

- The variance between consecutive blocks of samples. Each block is a balanced point set of its
  own, so this shrinks as far as the sequence really helps.
- A guard. A sequence can be blind to some interaction of a few inputs. That error is the same in
  every block, and it matters most to indices whose influences are small.

The constants come from measurement: see docs/method.md.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from sobol_dask.arrays import Floats
from sobol_dask.design.sampling import Sampler

Integers = NDArray[np.integer]

RELIABLE_SAMPLES = 64
BLOCKS = 8

# Student's quantile for 8 blocks over the normal one, squared, at 95%.
_FEW_BLOCKS = 1.45
_GUARD = 6.0
_LARGEST_GUARD = 8.0


def method_name(sampler: Sampler, samples: Integers) -> str:
    """Name the method that `variance` and `covariance` use on these sample numbers."""
    if not sampler.balanced or len(samples) < RELIABLE_SAMPLES:
        return coordinate_method_name(sampler)
    return f"asymptotic, from {BLOCKS} blocks of the sequence, with a guard against aliasing"


def coordinate_method_name(sampler: Sampler) -> str:
    """Name the method that `coordinate_variance` uses."""
    if sampler.balanced:
        return "asymptotic, with a guard against aliasing"
    return "asymptotic, independent samples"


def variance(influences: Floats, sampler: Sampler, samples: Integers) -> Floats:
    """Return the variance of each estimate: (..., n) -> (...)."""
    return np.sum([np.vecdot(part, part) for part in _parts(influences, sampler, samples)], axis=0)


def covariance(influences: Floats, sampler: Sampler, samples: Integers) -> Floats:
    """Return the covariance of q estimates: (q, n) -> (q, q). Its diagonal is `variance`."""
    return np.sum([part @ part.T for part in _parts(influences, sampler, samples)], axis=0)


def coordinate_variance(mean_square: Floats, sampler: Sampler, n: int) -> Floats:
    """Return the variance of estimates of which only the mean of ψ² was kept.

    Without blocks, the gain of a Sobol' sequence cannot be seen, so none is assumed.
    """
    independent = np.maximum(mean_square, 0.0) / n
    return independent * (1 + _guard(independent, n)) if sampler.balanced else independent


def half_width(variance: Floats, confidence: float) -> Floats:
    """Return half the length of the interval around an estimate of this variance."""
    return ndtri(0.5 + confidence / 2) * np.sqrt(variance)


def gain(influences: Floats, sampler: Sampler, samples: Integers) -> Floats:
    """Return the variance between blocks over that of independent samples, at most 1.

    Unlike `variance`, this has no margin for safety. It serves to compare two estimators.
    """
    if not sampler.balanced or len(samples) < RELIABLE_SAMPLES:
        return np.ones(influences.shape[:-1])
    errors = _errors(influences)
    blocks = _block_errors(errors, samples)
    return _at_most(1.0, np.vecdot(blocks, blocks), np.vecdot(errors, errors))


def cautions(energy: Floats, output: str) -> list[str]:
    """Say why the intervals of an output may cover too rarely.

    `energy` (n,) is each sample's term V of the output's variance.
    """
    n = len(energy)
    if n < RELIABLE_SAMPLES:
        return [
            f"With only {n} samples the intervals are rough, and may cover too rarely. Make "
            f"more runs, for n = {RELIABLE_SAMPLES} or more."
        ]
    shares = energy / energy.sum()
    few = int(np.searchsorted(np.cumsum(np.sort(shares)[::-1]), 0.5)) + 1
    # Coverage was poor where the variance's squared relative error stayed above 1 / √n, as with a
    # long tail, or where under √n samples carried half of it, as with a rare event.
    if n * shares.var() <= n**-0.5 and few >= min(n**0.5, n / 16):
        return []
    return [
        f"The output {output!r} is heavy-tailed: {few} of {n} samples carry half of its variance, "
        "so its intervals may cover too rarely. Make more runs, or analyse a tamer form of the "
        "output, such as its logarithm, or the quantity behind a rare event."
    ]


def _parts(influences: Floats, sampler: Sampler, samples: Integers) -> list[Floats]:
    """Arrays (..., any) whose products along the last axis add up to the covariance."""
    errors = _errors(influences)
    if not sampler.balanced:
        return [errors]
    independent = np.vecdot(errors, errors)[..., None]
    guard = _guard(independent, len(samples))
    if len(samples) < RELIABLE_SAMPLES:
        return [errors * np.sqrt(1 + guard)]
    blocks = _block_errors(errors, samples)
    # Blocks that vary more than independent samples would are unbalanced in a way that cancels
    # in the whole.
    scale = _at_most(_FEW_BLOCKS, independent, np.vecdot(blocks, blocks)[..., None])
    errors *= np.sqrt(guard)
    return [errors, blocks * np.sqrt(scale)]


def _errors(influences: Floats) -> Floats:
    """What each sample adds to the error."""
    errors = influences - influences.mean(axis=-1, keepdims=True)
    errors /= errors.shape[-1]
    return errors


def _block_errors(errors: Floats, samples: Integers) -> Floats:
    """What each block adds to the error. Blocks go by sample number, so that they stay whole."""
    if (np.diff(samples) < 0).any():
        order = np.argsort(samples)
        errors, samples = errors[..., order], samples[order]
    block = (samples - samples[0]) * BLOCKS // (samples[-1] - samples[0] + 1)
    if np.bincount(block, minlength=BLOCKS).min() < len(samples) / (2 * BLOCKS):
        block = np.arange(len(samples)) * BLOCKS // len(samples)
    sums = np.add.reduceat(errors, np.searchsorted(block, np.arange(BLOCKS)), axis=-1)
    return sums * np.sqrt(BLOCKS / (BLOCKS - 1))


def _guard(independent: Floats, n: int) -> Floats:
    """The guard, as a multiple of the variance that independent samples would give."""
    return _at_most(_LARGEST_GUARD, _GUARD / n, np.sqrt(independent))


@np.errstate(all="ignore")
def _at_most(most: float, numerator: Floats | float, denominator: Floats) -> Floats:
    """A ratio, or `most` if that is smaller or the ratio is 0 / 0."""
    return np.fmin(most, numerator / denominator)
