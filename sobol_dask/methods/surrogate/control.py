"""The terms of each index, with a surrogate g as the control variate.

Write the model as f = g + r. The variance that an index measures is D(f) = ⟨P f, f⟩, so

    D(f) = D(g) + 2 ⟨P g, r⟩ + D(r).

D(g) comes from g alone, and ⟨P g, r⟩ is a plain mean over runs. Only D(r) needs arms, and r is
small. All this holds for any g that has not seen the sample: a bad g costs variance, not bias.

Terms are arrays (kind, row, sample, ...). Rows are those of the measures, then V for the variance,
then R for the squared residual. The kinds are:

KNOWN
    The first two terms above; for V all three, as D(r) is then R.
ARMS
    D(r) by pick-freeze, and R again. Zero for a plain run.
LAW, DRAWS
    What the sample adds to the error of D(g), from not knowing the inputs' law, and from
    integrating g by draws. These are there only if they apply.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.engine.metric import Metric
from sobol_dask.methods.surrogate import conditional, projections
from sobol_dask.methods.surrogate.folds import Scheme
from sobol_dask.methods.surrogate.projections import Decomposed

KNOWN, ARMS, ERRORS = 0, 1, slice(2, None)
V, R = -2, -1
_BLOCK_VALUES = 2**22

Times = Callable[[Any, Any], Floats]


@dataclass(frozen=True, eq=False)
class Split:
    """Some samples of one fold, with the output split into g and r.

    Attributes
    ----------
    parts : array (row then V, arm, sample, component)
    loadings : array (component, coordinate)
    residual : array (arm, sample, coordinate)
    """

    scheme: Scheme
    decomposed: Decomposed
    samples: NDArray[np.intp]
    parts: Floats
    loadings: Floats
    residual: Floats

    @property
    def paired(self) -> bool:
        return len(self.residual) > 1

    @property
    def arm_weights(self) -> Floats:
        return self.scheme.arm_weights if self.paired else np.ones(1)

    def at_coordinates(self, part: slice) -> Floats:
        """The terms (kind, row, sample, coordinate) at some coordinates."""
        residual, loadings = self.residual[..., part], self.loadings[:, part]
        # This term is itself small, so single precision serves.
        doubled = np.multiply(residual, 2 * self.arm_weights[:, None, None], dtype=np.float32)
        parts, single = self.parts.astype(np.float32), loadings.astype(np.float32)
        cross = [np.einsum("ank,ank->nk", np.tensordot(x, single, 1), doubled) for x in parts]
        return self._terms(np.array(cross), residual, loadings, np.multiply)

    def summed(self, metric: Metric) -> Floats:
        """The terms (kind, row, sample), in a weighted sum over coordinates."""
        residual, loadings = metric.root(self.residual), metric.root(self.loadings)
        along = np.tensordot(residual, loadings.T, 1) * 2 * self.arm_weights[:, None, None]
        cross = np.einsum("ranc,anc->rn", self.parts, along)
        # Only the loadings' inner products count, which a triangle of them has too.
        return self._terms(
            cross, residual, np.transpose(np.linalg.qr(loadings.T, mode="r")), np.vecdot
        )

    def _terms(self, cross: Floats, residual: Floats, loadings: Floats, times: Times) -> Floats:
        def quadratic(gram: Floats) -> Floats:
            return times(gram @ loadings, loadings).sum(axis=1)[:, None]

        space, error = self.scheme.space, self.decomposed.error
        kinds = 2 + (space.draws is not None) + (error is not None)
        terms = np.zeros((kinds, len(cross) + 1, *cross.shape[1:]))
        own = quadratic(self.decomposed.gram)
        np.add(cross, own, out=terms[KNOWN, :R])
        square = np.tensordot(self.arm_weights, times(residual, residual), 1)
        terms[KNOWN, V:] += square
        if self.paired:
            terms[ARMS, space.sampled_rows], terms[ARMS, R] = self._by_arms(residual, times), square
        if space.draws is not None:
            influences = self._of_the_law(self.parts[:, 0] @ loadings, times) - own
            terms[2, :R] = influences / np.sqrt(space.draws * self.scheme.n)
        if error is not None:
            terms[-1, :R] = quadratic(error) / np.sqrt(self.scheme.folds * self.scheme.n)
        return terms

    def _by_arms(self, r: Floats, times: Times) -> Floats:
        """Saltelli's first order, Jansen's total, and a second order from two differences."""
        pairing = self.scheme.space.pairing
        assert pairing is not None
        forth = r[list(pairing.ab)] - r[pairing.a]
        back = {i: r[arm] - r[pairing.b] for i, arm in enumerate(pairing.ba) if arm is not None}
        second = [
            (times(forth[i], back[j]) + times(forth[j], back[i])) / 2 for i, j in pairing.pairs
        ]
        return np.stack([*times(forth, r[pairing.b]), *times(forth, forth) / 2, *second])

    def _of_the_law(self, parts: Floats, times: Times) -> Floats:
        """How D(g) moves with the mass at a run: (P g)², and for a closed index 2 P g (g − P g).

        If only the marginals are estimated, products of two main effects move nothing.
        """
        space, g = self.scheme.space, parts[-1]
        p, rest = len(space.members), g - parts
        if space.correlation is None:
            mains = parts[:p][space.players]
            rest[:-1] = g - (additive := mains.sum(axis=0))
        rest[p : 2 * p] = 0
        influences = times(parts, parts + 2 * rest)
        if space.correlation is None:
            influences[-1] += times(mains, mains).sum(axis=0) - times(additive, additive)
        return influences


def splits(
    scheme: Scheme,
    surrogates: Sequence[Decomposed],
    loadings: Sequence[Floats],
    tile: Floats,
    start: int,
) -> Iterator[Split]:
    """Split a tile (arm, sample, coordinate) that begins at sample `start`.

    Each fold's `loadings` (constant then component, coordinate) turn its components into g.
    """
    space, (count, n, _) = scheme.space, tile.shape
    arms = np.arange(count) if count > 1 or not space.pairing else np.array([space.pairing.a])
    depth = (space.measures.rows + 2) * max(len(own) for own in loadings)
    height = max(1, min(4096, _BLOCK_VALUES // depth) // count)
    for fold, samples in scheme.blocks(slice(start, start + n), height):
        decomposed = surrogates[fold]
        if space.correlation is None:
            cells = scheme.cells(arms[:, None], samples[None])
            parts = projections.parts(decomposed.surrogate, cells.reshape(len(cells), -1))
        else:
            parts = conditional.parts(
                decomposed, scheme.points.unit[:, 0, samples], samples.tolist()
            )
        fit = np.insert(parts[-1] + decomposed.mean, 0, 1.0, axis=1) @ loadings[fold]
        residual = tile.take(samples - start, axis=1)
        residual -= fit.reshape(residual.shape)
        parts = parts.reshape(len(parts), count, len(samples), -1)
        yield Split(scheme, decomposed, samples, parts, loadings[fold][1:], residual)


def with_own_scales(terms: Floats, variances: Floats, values: Floats) -> Floats:
    """Add up terms over their last axis, so that their indices are the means of `values`.

    Each coordinate is divided by its variance. Unlike fixed weights, this counts its error.
    """
    varying = (variances > 0) & np.isfinite(values).all(axis=0)
    scale = np.divide(1.0, variances, out=np.zeros_like(variances), where=varying)
    values = np.where(varying, values, 0.0)
    summed = terms @ scale
    summed[:, :V] -= np.moveaxis(terms[:, V] @ (values * scale).T, 1, 2)
    summed[:, V] = 0
    summed[KNOWN, :V] += values.sum(axis=1, keepdims=True)
    summed[KNOWN, V] = varying.sum()
    return summed
