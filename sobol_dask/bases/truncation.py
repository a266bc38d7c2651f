"""How many terms to keep: a number, a share of the variance, or the paper's rule."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real

from sobol_dask.arrays import Floats
from sobol_dask.bases import orthonormal
from sobol_dask.bases.curves import Curves, Spectrum
from sobol_dask.errors import AnalysisError, DefinitionError

DECAY = "decay"
_FEWEST_FOR_DECAY = 4


@dataclass(frozen=True, eq=False)
class Candidates:
    """The functions that one output may be projected on: `first(m)`, for m up to `size`."""

    curves: Curves
    first: Callable[[int], Floats]
    size: int

    def spectrum(self, m: int) -> Spectrum:
        return self.curves.spectrum(self.first(m))


@dataclass(frozen=True, eq=False)
class Truncation:
    """The number of terms, and for each output a spectrum of at least that many."""

    m: int
    spectra: dict[str, Spectrum]
    decays: dict[str, float]


def check_rule(m: object) -> None:
    number = isinstance(m, Integral) and not isinstance(m, bool) and int(m) >= 1
    share = isinstance(m, Real) and 0 < float(m) < 1
    if not (number or share or (isinstance(m, str) and m == DECAY)):
        raise DefinitionError(
            f"m={m!r} is not understood. Give a number of terms such as 20, a share of the "
            f"variance to keep such as 0.99, or {DECAY!r} for the paper's rule."
        )


def choose(families: Mapping[str, Candidates], rule: float | str) -> Truncation:
    """Outputs share the dimension `basis`, so each gets as many terms as the neediest."""
    if isinstance(rule, str):
        return _by_decay(families)
    if rule < 1:
        return _by_share(families, rule)
    return Truncation(int(rule), _spectra(families, int(rule)), {})


def _spectra(families: Mapping[str, Candidates], m: int) -> dict[str, Spectrum]:
    return {name: family.spectrum(m) for name, family in families.items()}


def _by_share(families: Mapping[str, Candidates], target: float) -> Truncation:
    family = next(iter(families.values()))
    # Each try reads the outputs, but many terms on a fine grid take much memory.
    tried = min(64 if family.curves.weights.size <= 2**15 else 16, family.size)
    while True:
        spectra = _spectra(families, tried)
        needed = {
            name: orthonormal.terms_for_share(one.shares, target) for name, one in spectra.items()
        }
        short = [name for name, m in needed.items() if m is None]
        if not short:
            return Truncation(max(m for m in needed.values() if m), spectra, {})
        if tried == family.size:
            raise AnalysisError(
                f"All {tried} terms that can be had keep {spectra[short[0]].shares.sum():.2%} of "
                f"the variance of {short[0]!r}, which is short of m={target}. Ask for less, or use "
                "another basis: 'pca' needs the fewest terms."
            )
        tried = min(4 * tried, family.size)


def _by_decay(families: Mapping[str, Candidates]) -> Truncation:
    family = next(iter(families.values()))
    n = family.curves.array.sizes["sample"]
    # The rule keeps fewer than √n terms, and the decay that matters is that of those beyond.
    seen = min(max(4 * math.isqrt(n), 16), family.size)
    if seen < _FEWEST_FOR_DECAY:
        raise AnalysisError(f"{seen} terms are too few to show a decay. Keep them all: m={seen}.")
    spectra = _spectra(families, seen)
    decays = {
        name: orthonormal.decay_exponent(one.shares) if one.shares.any() else -1.0
        for name, one in spectra.items()
    }
    slowest = min(decays, key=decays.__getitem__)
    if decays[slowest] <= 1:
        raise AnalysisError(
            f"The variances of the first {seen} terms of {slowest!r} decay as l^−(δ+1) with "
            f"δ = {decays[slowest]:.2f}, and the paper's rule needs δ > 1. Choose m by share of "
            "variance, as in m=0.99, or use another basis."
        )
    return Truncation(min(orthonormal.terms_for_decay(decays[slowest], n), seen), spectra, decays)
