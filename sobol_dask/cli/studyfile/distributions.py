"""The distributions of a study file, under plain parameter names.

A family has one function for each way of giving its parameters, and the keys choose among them.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

from scipy import stats

from sobol_dask.cli.studyfile.mistakes import Mistake, as_toml, by_keyword, keyword, suggest
from sobol_dask.design import Choice, Seed

Form = Callable[..., object]


def _normal(mean: float, sd: float, low: float = -math.inf, high: float = math.inf) -> object:
    if math.isinf(low) and math.isinf(high):
        return stats.norm(mean, sd)
    # A store records parameters as JSON, which has no infinity; no sample lies 40 sd out.
    a, b = (low - mean) / sd, (high - mean) / sd
    a, b = (min(b, 0) - 40 if math.isinf(a) else a), (max(a, 0) + 40 if math.isinf(b) else b)
    return stats.truncnorm(a, b, mean, sd)


def _loguniform(low: float, high: float) -> object:
    _require_above(0, low=low)
    return stats.loguniform(low, high)


def _lognormal(mean: float, sd: float) -> object:
    _require_above(0, mean=mean)
    spread = 1 + (sd / mean) ** 2
    return stats.lognorm(math.sqrt(math.log(spread)), scale=mean / math.sqrt(spread))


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


FAMILIES: dict[str, list[Form]] = {
    "uniform": [lambda low, high: stats.uniform(low, high - low)],
    "loguniform": [_loguniform],
    "normal": [_normal],
    "lognormal": [
        _lognormal,
        lambda median, geometric_sd: stats.lognorm(math.log(geometric_sd), scale=median),
        lambda log_mean, log_sd: stats.lognorm(log_sd, scale=math.exp(log_mean)),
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


def build_input(entry: object) -> object:
    """Turn what a file says of one input into what `Study.create` takes."""
    if isinstance(entry, list):
        return _build_choice(entry)
    if isinstance(entry, float) and not math.isfinite(entry):
        raise Mistake(f"a constant must be finite, not {entry}.")
    if isinstance(entry, str | int | float):
        return entry
    if not isinstance(entry, dict):
        raise Mistake("a constant must be a number or a string. Put a date or a time in quotes.")
    parameters: dict[str, Any] = by_keyword(entry)
    name = parameters.pop("distribution", None)
    if not isinstance(name, str):
        raise Mistake(
            'is missing. Write, for example, { distribution = "uniform", low = 0, high = 1 }; '
            "and put an input's name in quotes if it has a dot in it.",
            "distribution",
        )
    family = keyword(name)
    if family.startswith("scipy."):
        return _from_scipy(family.rpartition(".")[2], parameters)
    family = family.replace("_", "")
    form = _pick_form(family, parameters)
    if family == "choice":
        _check_lists(parameters)
    else:
        _check_numbers(parameters)
        _check_ranges(parameters, form)
    try:
        return form(**parameters)
    except OverflowError:
        raise Mistake("its parameters are too large to compute with. Check their units.") from None


def _build_choice(values: list[Any]) -> Choice:
    if len(values) == 2 and all(type(value) in (int, float) for value in values):
        a, b = values
        raise Mistake(
            f'two numbers could be a range or a choice. Write {{ distribution = "uniform", '
            f'low = {a}, high = {b} }} or {{ distribution = "choice", values = [{a}, {b}] }}.'
        )
    return Choice(values)


def _pick_form(family: str, given: dict[str, Any]) -> Form:
    if family not in FAMILIES:
        advice = suggest(family, FAMILIES)
        raise Mistake(f"{as_toml(family)} is not a distribution. {advice}", "distribution")
    forms = FAMILIES[family]
    form = max(forms, key=lambda form: len(given.keys() & _keys(form).keys()))
    keys = _keys(form)
    usage = f"{family} takes {'; or '.join(map(_usage, forms))}."
    for key in given:
        if key not in keys:
            raise Mistake(f"does not belong here: {usage}", key)
    for key, default in keys.items():
        if key not in given and default is inspect.Parameter.empty:
            raise Mistake(f"is missing: {usage}", key)
    return form


def _keys(form: Form) -> dict[str, Any]:
    return {key: p.default for key, p in inspect.signature(form).parameters.items()}


def _usage(form: Form) -> str:
    words = [
        key if default is inspect.Parameter.empty else f"optionally {key}"
        for key, default in _keys(form).items()
    ]
    return ", ".join(words) or "no parameters"


def _from_scipy(name: str, parameters: dict[str, Any]) -> object:
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise Mistake(f"scipy.stats has no distribution {name}. Check its name.", "distribution")
    _check_numbers(parameters)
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


def _check_numbers(parameters: dict[str, Any]) -> None:
    for key, value in parameters.items():
        if type(value) not in (int, float) or not math.isfinite(value):
            raise Mistake(f"must be a finite number, without quotes, not {as_toml(value)}.", key)


def _check_ranges(given: dict[str, float], form: Form) -> None:
    for key in given.keys() & _LOWER_LIMITS.keys():
        _require_above(_LOWER_LIMITS[key], **{key: given[key]})
    if given.get("probability", 0) >= 1:
        raise Mistake(f"must be below 1, not {given['probability']}.", "probability")
    values = _keys(form) | given
    low, high = values.get("low", -math.inf), values.get("high", math.inf)
    if low >= high:
        raise Mistake(f"must be above low, which is {low}, not {high}.", "high")
    if not low <= given.get("mode", low) <= high:
        raise Mistake(f"must lie between low and high, {low} and {high}.", "mode")


def _require_above(limit: float, **values: float) -> None:
    for key, value in values.items():
        if value <= limit:
            raise Mistake(f"must be above {limit}, not {value}.", key)


def _whole(key: str, value: float) -> int:
    if value != int(value):
        raise Mistake(f"must be a whole number, not {value}.", key)
    return int(value)
