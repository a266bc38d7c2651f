"""What each library's distributions need, to serve as a quantile function of one variable."""

import statistics
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.errors import SobolDaskWarning

Quantile = Callable[[NDArray[np.float64]], NDArray[np.float64]]

_POINTS = (np.arange(31) + 0.4142) / 31


@dataclass(frozen=True)
class Marginal:
    """A distribution of one variable. The quantiles of an `integer` one still need rounding."""

    source: Any
    quantile: Quantile
    discrete: bool = False
    integer: bool = False
    support: tuple[float, float] = (-np.inf, np.inf)


def library_of(value: object) -> str:
    """Name the library that a value's class, or a user's subclass of it, comes from."""
    homes = (base.__module__.partition(".")[0] for base in type(value).__mro__)
    return next((home for home in homes if home in ("scipy", "chaospy", "openturns")), "")


def quantile_of(value: object) -> Any:
    names = ("ppf", "icdf", "inv_cdf", "computeQuantile")
    return next(filter(callable, (getattr(value, name, None) for name in names)), None)


def as_marginal(value: Any) -> Marginal:
    """Adapt something that has a quantile function, or raise ValueError with the reason why not."""
    from scipy import stats

    if isinstance(value, statistics.NormalDist):
        value = stats.norm(value.mean, value.stdev)
    adapters = {"scipy": _scipy, "chaospy": _chaospy, "openturns": _openturns}
    return adapters.get(library_of(value), _unknown)(value)


def _scipy(value: Any) -> Marginal:
    from scipy import stats

    family = getattr(value, "dist", value)
    if isinstance(family, stats.rv_continuous | stats.rv_discrete):
        discrete = isinstance(family, stats.rv_discrete)
    elif hasattr(value, "icdf"):
        discrete = any(base.__name__ == "DiscreteDistribution" for base in type(value).__mro__)
    else:
        return _unknown(value)  # One of the generators in scipy.stats.sampling.
    quantile = quantile_of(value)
    atoms = np.append(quantile(_POINTS), getattr(family, "xk", []))
    return Marginal(value, quantile, discrete, discrete and _whole(atoms), value.support())


def _chaospy(value: Any) -> Marginal:
    """chaospy smears each integer over the numbers that round to it, and rounds what it samples."""
    _require_one(len(value))
    if value.interpret_as_integer:
        low, high = np.ceil(value.lower.item()), np.floor(value.upper.item())
        return Marginal(value, value.ppf, True, True, (low, high))
    if any(part.interpret_as_integer for part in _chaospy_parts(value)):
        warnings.warn(
            f"chaospy treats {value} as continuous, though it is made from a discrete "
            "distribution, so the model gets fractions. For whole numbers, use that distribution "
            "itself and transform it in the model, or list the values.",
            SobolDaskWarning,
            stacklevel=2,
        )
    return Marginal(value, value.ppf)


def _chaospy_parts(value: Any) -> Iterator[Any]:
    for part in (*getattr(value, "_parameters", {}).values(), getattr(value, "_dist", None)):
        if library_of(part) == "chaospy":
            yield part
            yield from _chaospy_parts(part)


def _openturns(value: Any) -> Marginal:
    _require_one(value.getDimension())

    def quantile(u: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.reshape(value.computeQuantile(np.ravel(u).tolist()), np.shape(u))

    span = value.getRange()
    low = span.getLowerBound()[0] if span.getFiniteLowerBound()[0] else -np.inf
    high = span.getUpperBound()[0] if span.getFiniteUpperBound()[0] else np.inf
    return Marginal(value, quantile, value.isDiscrete(), value.isIntegral(), (low, high))


def _unknown(value: Any) -> Marginal:
    """Take the quantile function at its word, and see from its steps whether it is discrete."""
    given = quantile_of(value)
    try:
        np.reshape(given(_POINTS), _POINTS.shape)
    except (TypeError, ValueError):  # It may take one number at a time.
        given = np.frompyfunc(given, 1, 1)

    def quantile(u: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.reshape(np.asarray(given(np.ravel(u)), dtype=float), np.shape(u))

    values = quantile(_POINTS)
    if not np.array_equal(values, quantile(_POINTS), equal_nan=True):
        raise ValueError("its quantile function gives other values each time")
    discrete = bool((values == quantile(_POINTS + 1e-4)).mean() > 0.9)
    said = getattr(value, "kind", None) == "discrete" or any(
        getattr(value, flag, None) is True for flag in ("discrete", "is_discrete")
    )
    has_mass = hasattr(value, "pmf") and not hasattr(value, "pdf")
    if (said or has_mass) and not (discrete or _whole(values)):
        raise ValueError(
            f"this {type(value).__name__} is discrete, but its quantile function gives values "
            "between its points. Use sd.Choice(values, weights=...) or a SciPy distribution"
        )
    integer = np.array(np.asarray(given(_POINTS)).tolist()).dtype.kind in "iu"
    support = getattr(value, "support", None)
    ends = support() if callable(support) else (-np.inf, np.inf)
    return Marginal(value, quantile, discrete or integer, integer, ends)


def _whole(values: NDArray[Any]) -> bool:
    return bool((values == np.round(values)).all())


def _require_one(dimension: int) -> None:
    if dimension != 1:
        raise ValueError(f"it has {dimension} variables. Write sd.Joint(it, names=[...])")
