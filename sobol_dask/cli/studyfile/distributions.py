"""The distributions of a study file, under plain parameter names.

A family has one function for each way of giving its parameters, and the keys choose among them.
Parameters may be arrays, which make an array of independent values.
"""

import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import stats

from sobol_dask.cli.studyfile.mistakes import Mistake, as_toml, suggest
from sobol_dask.design import Choice, Seed

Builder = Callable[..., object]


def _normal(mean: float, sd: float, low: float = -math.inf, high: float = math.inf) -> object:
    if np.isinf(low).all() and np.isinf(high).all():
        return stats.norm(mean, sd)
    # A store records parameters as JSON, which has no infinity; no sample lies 40 sd out.
    a, b = (low - mean) / sd, (high - mean) / sd
    a = np.minimum(b, 0) - 40 if np.isinf(a).all() else a
    b = np.maximum(a, 0) + 40 if np.isinf(b).all() else b
    return stats.truncnorm(a, b, mean, sd)


def _loguniform(low: float, high: float) -> object:
    _require_above(0, low=low)
    return stats.loguniform(low, high)


def _lognormal(mean: float, sd: float) -> object:
    _require_above(0, mean=mean)
    spread = 1 + (sd / mean) ** 2
    return stats.lognorm(np.sqrt(np.log(spread)), scale=mean / np.sqrt(spread))


def _gamma(mean: float, sd: float) -> object:
    _require_above(0, mean=mean)
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def _exponential(mean: float) -> object:
    _require_above(0, mean=mean)
    return stats.expon(scale=mean)


def _poisson(mean: float) -> object:
    _require_above(0, mean=mean)
    return stats.poisson(mean)


def _pert(low: float, mode: float, high: float) -> object:
    peak = (mode - low) / (high - low)
    return stats.beta(1 + 4 * peak, 1 + 4 * (1 - peak), low, high - low)


def _integer(low: float, high: float) -> object:
    return stats.randint(_whole("low", low), _whole("high", high) + 1)


DISTRIBUTIONS: dict[str, list[Builder]] = {
    "uniform": [lambda low, high: stats.uniform(low, high - low)],
    "loguniform": [_loguniform],
    "normal": [_normal],
    "lognormal": [
        _lognormal,
        lambda median, geometric_sd: stats.lognorm(np.log(geometric_sd), scale=median),
        lambda log_mean, log_sd: stats.lognorm(log_sd, scale=np.exp(log_mean)),
    ],
    "triangular": [
        lambda low, mode, high: stats.triang((mode - low) / (high - low), low, high - low)
    ],
    "pert": [_pert],
    "beta": [lambda alpha, beta, low=0, high=1: stats.beta(alpha, beta, low, high - low)],
    "gamma": [lambda shape, scale: stats.gamma(shape, scale=scale), _gamma],
    "weibull": [lambda shape, scale, low=0: stats.weibull_min(shape, low, scale)],
    "exponential": [_exponential],
    "gumbel": [lambda mode, scale: stats.gumbel_r(mode, scale)],
    "integer": [_integer],
    "poisson": [_poisson],
    "binomial": [lambda trials, probability: stats.binom(_whole("trials", trials), probability)],
    "choice": [lambda values, weights=None: Choice(values, weights)],
    "seed": [Seed],
}
_LOWER_LIMITS = dict.fromkeys(
    ("sd", "log_sd", "median", "shape", "scale", "alpha", "beta", "trials", "probability"), 0
) | {"geometric_sd": 1}


def build_distribution(family: str, parameters: dict[str, Any], others: Iterable[str]) -> object:
    """Build a family from its parameters. `others` are the families that are built elsewhere."""
    if family.startswith("scipy."):
        return _from_scipy(family.rpartition(".")[2], parameters)
    family = family.replace("_", "")
    if family not in DISTRIBUTIONS:
        advice = suggest(family, [*DISTRIBUTIONS, *others])
        raise Mistake(f"{as_toml(family)} is not a distribution. {advice}", "distribution")
    form = _pick_form(family, parameters)
    if family == "choice":
        _check_lists(parameters)
    else:
        check_numbers(parameters)
        _check_ranges(parameters, form)
    try:
        with np.errstate(over="raise"):
            return form(**parameters)
    except (OverflowError, FloatingPointError):
        raise Mistake("its parameters are too large to compute with. Check their units.") from None


def usage(family: str) -> str:
    """List each way of giving a family's parameters."""
    return "; or ".join(map(_usage, DISTRIBUTIONS[family]))


def _pick_form(family: str, given: dict[str, Any]) -> Builder:
    forms = DISTRIBUTIONS[family]
    form = max(forms, key=lambda form: len(given.keys() & _keys(form).keys()))
    keys = _keys(form)
    advice = f"{family} takes {usage(family)}."
    for key in given:
        if key not in keys:
            raise Mistake(f"does not belong here: {advice}", key)
    for key, default in keys.items():
        if key not in given and default is inspect.Parameter.empty:
            raise Mistake(f"is missing: {advice}", key)
    return form


def _keys(form: Builder) -> dict[str, Any]:
    return {key: p.default for key, p in inspect.signature(form).parameters.items()}


def _usage(form: Builder) -> str:
    words = [
        key if default is inspect.Parameter.empty else f"optionally {key}"
        for key, default in _keys(form).items()
    ]
    return ", ".join(words) or "no parameters"


def _from_scipy(name: str, parameters: dict[str, Any]) -> object:
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise Mistake(f"scipy.stats has no distribution {name}. Check its name.", "distribution")
    check_numbers(parameters)
    shapes = (family.shapes or "").replace(",", " ").split()
    spelling = {shape.lower(): shape for shape in shapes}
    try:
        return family(**{spelling.get(key, key): value for key, value in parameters.items()})
    except TypeError:
        keys = [*shapes, "loc", *(["scale"] if isinstance(family, stats.rv_continuous) else [])]
        raise Mistake(f"scipy.{name} takes {', '.join(keys)}. Use those keys.") from None


def _check_lists(parameters: dict[str, Any]) -> None:
    for key, value in parameters.items():
        if not isinstance(value, list):
            raise Mistake(f"must be a list in [ ], not {as_toml(value)}.", key)


def check_numbers(parameters: dict[str, Any]) -> None:
    for key, value in parameters.items():
        if isinstance(value, np.ndarray):  # Made of numbers that were checked.
            continue
        if type(value) not in (int, float) or not math.isfinite(value):
            raise Mistake(f"must be a finite number, without quotes, not {as_toml(value)}.", key)


def _check_ranges(given: dict[str, float], form: Builder) -> None:
    for key in given.keys() & _LOWER_LIMITS.keys():
        _require_above(_LOWER_LIMITS[key], **{key: given[key]})
    probability, values = given.get("probability", 0), _keys(form) | given
    _require(probability < 1, "probability", "must be below 1, not {}.", probability)
    low, high = values.get("low", -math.inf), values.get("high", math.inf)
    _require(low < high, "high", "must be above low, which is {}, not {}.", low, high)
    mode = given.get("mode", low)
    between = np.logical_and(low <= mode, mode <= high)
    _require(between, "mode", "must lie between low and high, {} and {}.", low, high)


def _require_above(limit: float, **values: float) -> None:
    for key, value in values.items():
        _require(value > limit, key, "must be above {}, not {}.", limit, value)


def _whole(key: str, value: float) -> Any:
    _require(value % 1 == 0, key, "must be a whole number, not {}.", value)
    return value.astype(int) if isinstance(value, np.ndarray) else int(value)


def _require(holds: Any, key: str, problem: str, *values: Any) -> None:
    """Refuse a parameter, or the first item of an array, for which a rule does not hold."""
    if not np.all(holds):
        item = int(np.argmin(holds))
        shown = (value[item] if np.ndim(value) else value for value in values)
        raise Mistake(problem.format(*shown), key, *([item] if np.ndim(holds) else []))
