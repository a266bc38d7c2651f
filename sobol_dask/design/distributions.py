"""SciPy's two families of distributions, as a quantile function and a record without pickles."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Quantile = Callable[[NDArray[np.float64]], NDArray[np.float64]]

# Two distributions count as the same when they agree here.
_PROBES = np.concatenate([[1e-6, 1e-3], (np.arange(15) + 0.4142) / 15, [1 - 1e-3, 1 - 1e-6]])


def quantile_of(distribution: object) -> Quantile | None:
    return getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)


def record(distribution: Any, quantile: Quantile) -> dict[str, Any]:
    """Describe a distribution in plain data, or raise ValueError with the reason why not."""
    from scipy import stats

    name = getattr(distribution, "name", None) or ""
    if distribution is getattr(stats, name, None):
        raise ValueError(f"call stats.{name}(...) with its parameters")
    if inspect.isclass(distribution):
        raise ValueError(f"call {distribution.__name__}(...) with its parameters")
    with np.errstate(all="ignore"):
        if np.ndim(quantile(np.float64(0.5))) != 0:  # type: ignore[arg-type]
            raise ValueError("its parameters are arrays; give each component an input of its own")
        values = np.asarray(quantile(_PROBES), dtype=float)
    recipe = _recipe(distribution)
    label = _label(distribution, recipe)
    if not np.isfinite(values).all() or (np.diff(values) < 0).any():
        raise ValueError(
            f"{label} has invalid parameters; a scale must be positive, and a lower bound must "
            "lie below the upper one"
        )
    support = distribution.support() if hasattr(distribution, "support") else (-np.inf, np.inf)
    family = getattr(distribution, "dist", distribution)
    discrete = isinstance(family, stats.rv_discrete) or any(
        base.__name__ == "DiscreteDistribution" for base in type(family).__mro__
    )
    atoms = np.append(values, getattr(family, "xk", []))
    return {
        "kind": "discrete" if discrete else "continuous",
        "integer": bool(discrete and (atoms == np.round(atoms)).all()),
        "label": label,
        "support": [float(end) if math.isfinite(end) else None for end in support],
        "quantiles": values.tolist(),
        "scipy": recipe,
    }


def rebuild(spec: Mapping[str, Any]) -> Quantile | None:
    """Return the quantile function of a recorded distribution, if SciPy has it by name."""
    from scipy import stats

    recipe = spec["scipy"]
    family: Any = getattr(stats, recipe["name"], None) if recipe else None
    # The name comes from a file, so nothing but a distribution may be called.
    classic = isinstance(family, stats.rv_continuous | stats.rv_discrete)
    if not (classic or (inspect.isclass(family) and hasattr(family, "icdf"))):
        return None
    quantile = quantile_of(family(**recipe["parameters"]))
    return quantile if quantile and agree(quantile(_PROBES), spec["quantiles"]) else None


def agree(quantiles: Any, others: Any) -> bool:
    spread = float(np.ptp(np.asarray(others)[2:-2]))
    return bool(np.allclose(quantiles, others, rtol=1e-13, atol=1e-8 * spread))


def _recipe(distribution: Any) -> dict[str, Any] | None:
    """Find the name and parameters under which `scipy.stats` builds this distribution again."""
    from scipy import stats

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
    if not all(np.ndim(v) == 0 and np.asarray(v).dtype.kind in "iuf" for v in parameters.values()):
        return None
    return {"name": name, "parameters": {k: np.asarray(v).item() for k, v in parameters.items()}}


def _label(distribution: Any, recipe: Mapping[str, Any] | None) -> str:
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
