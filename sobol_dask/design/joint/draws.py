"""Each kind of joint law as a function from unit points (rows, width) to codes of that shape."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.arrays import Arrays, Floats
from sobol_dask.design import distributions
from sobol_dask.design.inputs import Input
from sobol_dask.design.libraries import Quantile
from sobol_dask.errors import StoreError

Draw = Callable[[Floats], Floats]

# SciPy's multivariate families, with the attributes that are their parameters, in order.
SAMPLED = {
    "multivariate_t": ("loc", "shape", "df"),
    "dirichlet": ("alpha",),
    "multinomial": ("n", "p"),
    "multivariate_hypergeom": ("m", "n"),
    "vonmises_fisher": ("mu", "kappa"),
    "wishart": ("df", "scale"),
    "invwishart": ("df", "scale"),
    "gaussian_kde": ("dataset", "factor", "weights"),
}


def rows(spec: Mapping[str, Any], arrays: Arrays) -> Draw:
    edges = np.cumsum(arrays["weights"])[:-1]
    return lambda unit: arrays["rows"][np.searchsorted(edges, unit[:, 0], side="right")]


def normal(spec: Mapping[str, Any], arrays: Arrays) -> Draw:
    from scipy.special import ndtri

    root = square_root(arrays["cov"])
    return lambda unit: arrays["mean"] + ndtri(unit) @ root.T


def square_root(covariance: Floats) -> Floats:
    """Give L with L Lᵀ = covariance, in a form that is the same on every machine."""
    try:
        return np.linalg.cholesky(covariance).astype(float, copy=False)
    except np.linalg.LinAlgError:
        sd = np.sqrt(np.diag(covariance))
        scale = np.where(sd > 0, sd, 1)
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        values[values < len(values) * np.finfo(float).eps * values[-1]] = 0
        return sd[:, None] * (vectors * np.sqrt(values)) @ vectors.T


def sampled(spec: Mapping[str, Any], arrays: Arrays) -> Draw:
    from scipy import stats

    parameters = [arrays[key][()] for key in SAMPLED[spec["family"]]]
    return from_sampler(getattr(stats, spec["family"])(*parameters))


def from_sampler(distribution: Any) -> Draw:
    def draw(unit: Floats) -> Floats:
        generators = map(np.random.default_rng, seeds_of(unit).tolist())
        return np.array([np.ravel(one_draw(distribution, rng)) for rng in generators], dtype=float)

    return draw


def one_draw(distribution: Any, generator: np.random.Generator) -> NDArray[Any]:
    if hasattr(distribution, "resample"):
        return np.squeeze(distribution.resample(1, seed=generator))
    return np.squeeze(distribution.rvs(random_state=generator))


def seeds_of(unit: Floats) -> NDArray[np.uint64]:
    """Give each row a seed of its own: the bits of its first coordinate."""
    return np.ascontiguousarray(unit[:, 0]).view(np.uint64)


def elementwise(spec: Mapping[str, Any], arrays: Arrays) -> Draw:
    if (quantile := distributions.by_name(spec["family"], arrays)) is None:
        raise StoreError(f"This SciPy has no distribution {spec['family']!r}. Upgrade it.")
    return from_quantile(quantile, np.broadcast_shapes(*(a.shape for a in arrays.values())))


def from_quantile(quantile: Quantile, shape: tuple[int, ...]) -> Draw:
    return lambda unit: np.reshape(quantile(unit.reshape(-1, *shape)), unit.shape).astype(float)


def independent(spec: Mapping[str, Any], arrays: Arrays) -> Draw:
    return from_parts(parts_of(spec))


def parts_of(spec: Mapping[str, Any]) -> list[Input]:
    return [Input(name, part) for name, part in spec["parts"]]


def from_parts(parts: Sequence[Input]) -> Draw:
    return lambda unit: np.column_stack([x.quantile(u) for x, u in zip(parts, unit.T, strict=True)])


KINDS = {kind.__name__: kind for kind in (rows, normal, sampled, elementwise, independent)}
