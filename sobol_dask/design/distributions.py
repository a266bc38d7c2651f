"""A distribution as a record without pickles, from which SciPy's own can be built again."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.design.libraries import Quantile, as_marginal, library_of, quantile_of

# Two distributions count as the same when they agree here.
PROBES = np.concatenate([[1e-6, 1e-3], (np.arange(15) + 0.4142) / 15, [1 - 1e-3, 1 - 1e-6]])


def record(distribution: Any) -> tuple[dict[str, Any], Quantile]:
    """Give a distribution's record and its quantile function, or raise ValueError."""
    check_frozen(distribution)
    try:
        with np.errstate(all="ignore"):
            marginal = as_marginal(distribution)
            values = np.asarray(marginal.quantile(PROBES), dtype=float)
    except (ValueError, Warning):
        raise
    except Exception as error:  # Each library has errors of its own.
        raise ValueError(
            f"the quantile function of this {type(distribution).__name__} fails on a NumPy array "
            f"({type(error).__name__}: {error})"
        ) from None
    recipe = recipe_of(marginal.source)
    if recipe:
        recipe["parameters"] = {key: value.item() for key, value in recipe["parameters"].items()}
    label = label_of(marginal.source, recipe)
    if not np.isfinite(values).all() or (np.diff(values) < 0).any():
        raise ValueError(
            f"{label} has invalid parameters; a scale must be positive, and a lower bound must "
            "lie below the upper one"
        )
    spec = {
        "kind": "discrete" if marginal.discrete else "continuous",
        "integer": marginal.integer,
        "label": label,
        "support": [float(end) if math.isfinite(end) else None for end in marginal.support],
        "quantiles": (np.round(values) if marginal.integer else values).tolist(),
        "scipy": recipe,
    }
    return spec, marginal.quantile


def check_frozen(distribution: Any) -> None:
    from scipy import stats

    name = getattr(distribution, "name", None)
    if isinstance(name, str) and distribution is getattr(stats, name, None):
        raise ValueError(f"call stats.{name}(...) with its parameters")
    if inspect.isclass(distribution):
        raise ValueError(f"call {distribution.__name__}(...) with its parameters")


def shape_of(distribution: Any) -> tuple[int, ...]:
    """Give the shape of a SciPy distribution whose parameters are arrays, or else ()."""
    if library_of(distribution) != "scipy" or not (quantile := quantile_of(distribution)):
        return ()
    check_frozen(distribution)
    with np.errstate(all="ignore"):
        return np.shape(quantile(0.5))


def rebuild(spec: Mapping[str, Any]) -> Quantile | None:
    """Return the quantile function of a recorded distribution, if SciPy has it by name."""
    quantile = by_name(**spec["scipy"]) if spec["scipy"] else None
    return quantile if quantile and agree(quantile(PROBES), spec["quantiles"]) else None


def by_name(name: str, parameters: Mapping[str, Any]) -> Quantile | None:
    from scipy import stats

    family: Any = getattr(stats, name, None)
    # The name comes from a file, so nothing but a distribution may be called.
    classic = isinstance(family, stats.rv_continuous | stats.rv_discrete)
    if not (classic or (inspect.isclass(family) and hasattr(family, "icdf"))):
        return None
    return quantile_of(family(**parameters))


def agree(quantiles: Any, others: Any) -> bool:
    spread = float(np.ptp(np.asarray(others)[2:-2]))
    return bool(np.allclose(quantiles, others, rtol=1e-13, atol=1e-8 * spread))


def recipe_of(distribution: Any) -> dict[str, Any] | None:
    """Find the name and parameters under which `scipy.stats` builds this distribution again."""
    from scipy import stats

    if library_of(distribution) != "scipy":
        return None
    if hasattr(distribution, "dist"):
        family = distribution.dist
        name = getattr(family, "name", None) or ""
        if type(getattr(stats, name, None)) is not type(family):
            return None
        order = [*(distribution.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        parameters = dict(zip(order, distribution.args, strict=False)) | distribution.kwds
    else:
        name = type(distribution).__name__.removeprefix("Standard")
        if not isinstance(distribution, getattr(stats, name, ())):
            return None
        names = inspect.signature(getattr(stats, name).__init__).parameters
        parameters = {key: getattr(distribution, key, None) for key in names}
        parameters = {key: value for key, value in parameters.items() if value is not None}
    arrays: dict[str, NDArray[Any]] = {key: np.asarray(v) for key, v in parameters.items()}
    numeric = all(value.dtype.kind in "iuf" for value in arrays.values())
    return {"name": name, "parameters": arrays} if numeric else None


def label_of(distribution: Any, recipe: Mapping[str, Any] | None) -> str:
    if recipe and recipe["name"] == "uniform" and recipe["parameters"].get("scale", 1) > 0:
        # SciPy's second parameter is the width, which is easily taken for the upper end.
        return "uniform({:.10g} to {:.10g})".format(*distribution.support())
    if recipe:
        arguments = ", ".join(f"{key}={value:.10g}" for key, value in recipe["parameters"].items())
        return f"{recipe['name']}({arguments})"
    text = " ".join(str(distribution).split())
    if " at 0x" in text or len(text) > 120:
        return type(getattr(distribution, "dist", distribution)).__name__
    return text
