"""Sums and differences of generalized indices, with intervals from their joint limit law."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtri

from sobol_dask.errors import AnalysisError
from sobol_dask.result import lookup
from sobol_dask.result.lookup import (
    ORDERS,
    input_label,
    label_joining,
    measures,
    members,
    with_interval,
)
from sobol_dask.result.parts import Parts

Terms = Mapping[tuple[str, str], float]  # (order, input) -> coefficient


def difference(result: Parts, a: str | Sequence[str], b: str | Sequence[str]) -> xr.Dataset:
    a, b = (input_label(result.generalized, wanted) for wanted in (a, b))
    if a == b:
        raise AnalysisError(f"A difference needs two inputs, and {a!r} was given twice.")
    names = measures(result.generalized)
    parts = [combine(result, order, {(order, a): 1, (order, b): -1}) for order in names]
    return xr.merge(parts, combine_attrs="override")


def interaction(result: Parts, u: str | Sequence[str], v: str | Sequence[str]) -> xr.Dataset:
    indices = result.generalized
    u, v = (input_label(indices, wanted) for wanted in (u, v))
    joined = members(indices)
    _require_independence(result)
    if shared := joined[u] & joined[v]:
        raise AnalysisError(
            f"An interaction is between sets with no common member, but {u!r} and {v!r} both "
            f"hold {min(shared)!r}."
        )
    if "second_order" in indices and len(joined[u] | joined[v]) == 2:
        pair = indices[list(with_interval("second_order"))].sel(input=u, other=v, drop=True)
        if pair.second_order.notnull().any():
            names = zip(with_interval("second_order"), with_interval("interaction"), strict=True)
            return _labelled(result, {new: pair[old].values for old, new in names})
    union = label_joining(indices, joined[u] | joined[v])
    if union is None:
        raise AnalysisError(
            f"The interaction of {u!r} and {v!r} needs the index of the two together. Add it with "
            f"study.extend(subsets=[{tuple(sorted(joined[u] | joined[v]))}]), and run and analyze "
            f"again. result.split({u!r}) gives the interaction of {u!r} with all other inputs, "
            "from the runs already made."
        )
    terms = {("first_order", union): 1, ("first_order", u): -1, ("first_order", v): -1}
    return combine(result, "interaction", terms)


def split(result: Parts, u: str | Sequence[str]) -> xr.Dataset:
    _require_independence(result)
    label = input_label(result.generalized, u)
    closed, total = ((order, label) for order in ORDERS)
    parts = {
        "alone": combine(result, "share", {closed: 1}),
        "others": combine(result, "share", {total: -1}, offset=1),
        "interaction": combine(result, "share", {total: 1, closed: -1}),
    }
    shares = xr.concat(list(parts.values()), "part").assign_coords(part=list(parts))
    return shares.transpose("output", "part")


def _require_independence(result: Parts) -> None:
    if result.attrs.get("dependence"):
        raise AnalysisError(
            "These inputs depend on each other, so their variance does not split into effects and "
            "interactions. Analyse with shapley=True for shares that add up to 1."
        )


def combine(result: Parts, name: str, terms: Terms, offset: float = 0) -> xr.Dataset:
    """``offset + Σ coefficient × index`` for each output, as ``name`` with its interval."""
    weights = np.array(list(terms.values()), dtype=float)
    value, low, high = (_gather(result, terms, suffix) for suffix in with_interval(""))
    estimate = offset + value @ weights
    if result.covariance is None or len(terms) == 1:
        # Each term at its worst: exact for one, and wide enough whatever the correlation.
        ends = np.stack([low * weights, high * weights])
        bounds = offset + ends.min(axis=0).sum(axis=1), offset + ends.max(axis=0).sum(axis=1)
    elif "unexplained" in result.generalized:
        # Beyond its sampling error, each interval has room for what the surrogate missed. That is
        # a bias of unknown size, and adds up at its worst.
        covariance = _covariance_of(result.covariance, terms)
        quantile = ndtri((1 + result.attrs["confidence"]) / 2)
        errors = quantile * np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
        below, above = np.maximum(np.array([value - low, high - value]) - errors, 0)
        room = np.stack([-below * weights, above * weights])
        half = quantile * np.sqrt(np.maximum(covariance @ weights @ weights, 0))
        down, up = room.min(axis=0), room.max(axis=0)
        if _share_one_residual(result, terms):
            down, up = down.min(axis=1, keepdims=True), up.max(axis=1, keepdims=True)
        bounds = estimate - half + down.sum(axis=1), estimate + half + up.sum(axis=1)
    else:
        covariance = _covariance_of(result.covariance, terms)
        multiplier = _multiplier((high - low) / 2, covariance, result.attrs["confidence"])
        half = multiplier * np.sqrt(np.maximum(covariance @ weights @ weights, 0))
        bounds = estimate - half, estimate + half
    return _labelled(result, dict(zip(with_interval(name), (estimate, *bounds), strict=True)))


def _share_one_residual(result: Parts, terms: Terms) -> bool:
    """The first orders of independent inputs do not overlap, so only one can have it all."""
    singles = {("first_order", name) for name in lookup.singles(result.generalized)}
    return terms.keys() <= singles and not result.attrs.get("dependence")


def _gather(result: Parts, terms: Terms, suffix: str) -> NDArray[np.float64]:
    """Shape (output, term)."""
    indices = result.generalized
    return np.stack([indices[order + suffix].sel(input=u).values for order, u in terms], axis=1)


def _covariance_of(covariance: xr.DataArray, terms: Terms) -> NDArray[np.float64]:
    """Shape (output, term, term)."""
    orders, inputs = zip(*terms, strict=True)
    picks = {
        "order": ("row", orders),
        "input": ("row", inputs),
        "other_order": ("column", orders),
        "other": ("column", inputs),
    }
    block = covariance.sel({dim: xr.Variable(new, list(at)) for dim, (new, at) in picks.items()})
    return block.transpose("output", "row", "column").values


def _multiplier(
    half_widths: NDArray[np.float64], covariance: NDArray[np.float64], confidence: float
) -> NDArray[np.float64]:
    """Standard errors in a half-width: the normal quantile, or more if the terms' took more."""
    errors = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
    # Below this, a half-width is the rounding error of subtracting its two ends.
    measurable = errors > 1e-12
    used = np.divide(half_widths, errors, out=np.zeros_like(errors), where=measurable)
    return np.maximum(used.max(axis=1), ndtri((1 + confidence) / 2))


def _labelled(result: Parts, variables: Mapping[str, NDArray[np.float64]]) -> xr.Dataset:
    return xr.Dataset(
        {name: ("output", values) for name, values in variables.items()},
        coords={"output": result.generalized["output"].values},
        attrs={"confidence": result.attrs["confidence"]},
    )
