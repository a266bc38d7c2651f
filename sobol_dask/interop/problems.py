"""SALib's problem dicts, and its parameter files, as inputs."""

import math
import numbers
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from sobol_dask.design.arms import subset_label
from sobol_dask.errors import DefinitionError, FileFormatError
from sobol_dask.interop.parameter_file import read_parameter_file
from sobol_dask.text import fold

# What `bounds` holds for each of SALib's distributions, in each form that it allows.
_BOUNDS = {
    "unif": ["low high"],
    "logunif": ["low high"],
    "norm": ["mean sd"],
    "lognorm": ["log_mean log_sd"],
    "truncnorm": ["low high mean sd"],
    "triang": ["low high peak_fraction", "high peak_fraction"],
    "weibull": ["shape scale", "shape scale location"],
}
_SPELLED_OUT = {
    "uniform": "unif",
    "loguniform": "logunif",
    "normal": "norm",
    "lognormal": "lognorm",
    "triangular": "triang",
}


@dataclass(frozen=True)
class Problem:
    """A SALib problem's columns, and the group of each. An input in no group has its own name."""

    names: Sequence[str]
    groups: Sequence[str]
    spec: Mapping[str, Any]

    @classmethod
    def read(cls, problem: object) -> "Problem":
        if isinstance(problem, str | os.PathLike):
            problem = read_parameter_file(problem, kind_of=_kind)
        if not isinstance(problem, Mapping) or not _is_list(problem.get("names")):
            raise DefinitionError(
                "A SALib problem is a dict with a list of 'names', or a parameter file's path."
            )
        names = [str(name) for name in problem["names"]]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise DefinitionError(f"The problem names {repeated[0]!r} twice. Rename one.")
        if problem.get("num_vars", len(names)) != len(names):
            raise DefinitionError(
                f"The problem has num_vars = {problem['num_vars']} but {len(names)} names."
            )
        groups = [
            name if _is_no_group(group) else str(group)
            for name, group in zip(names, _column(problem, "groups", None), strict=True)
        ]
        # SALib ignores a single group that holds everything.
        return cls(names, groups if len(set(groups)) > 1 else names, problem)

    @property
    def sampled_groups(self) -> list[str]:
        """The groups of SALib's sampler, to which "NA" or None in a dict is one more group."""
        given = _column(self.spec, "groups", None)
        sharing: dict[str, list[str]] = {}
        for name, group in zip(self.names, given, strict=True):
            sharing.setdefault(repr(group), []).append(name)
        return [
            subset_label(sharing[repr(group)]) if _is_no_group(group) else str(group)
            for group in given
        ]

    @property
    def members(self) -> dict[str, list[str]]:
        """The inputs behind each index, in order of first appearance."""
        found: dict[str, list[str]] = {}
        for name, group in zip(self.names, self.groups, strict=True):
            found.setdefault(group, []).append(name)
        return found

    def inputs(self) -> dict[str, Any]:
        bounds, kinds = _column(self.spec, "bounds", None), _column(self.spec, "dists", "unif")
        return {
            name: _distribution(name, kind, values)
            for name, kind, values in zip(self.names, kinds, bounds, strict=True)
        }


def as_inputs(given: Any) -> tuple[Any, dict[str, list[str]] | None]:
    """Turn a SALib problem or parameter file into inputs and groups; pass anything else on."""
    is_file = isinstance(given, str | os.PathLike)
    if not (is_file or _is_problem(given)):
        return given, None
    try:
        problem = Problem.read(given)
        inputs = problem.inputs()
    except DefinitionError as error:
        if is_file:
            raise FileFormatError(f"{given}: {error}") from None
        raise
    groups = {group: names for group, names in problem.members.items() if names != [group]}
    return inputs, groups or None


def _is_no_group(group: object) -> bool:
    """Whether this is an empty cell, however pandas or NumPy has spelled it."""
    return str(group).strip() in ("", "NA", "None", "nan", "NaN", "<NA>")


def _is_problem(given: object) -> bool:
    if not isinstance(given, Mapping) or not _is_list(given.get("names")):
        return False
    # Inputs may be called "names" and "bounds", but their categories are never lists.
    bounds = given.get("bounds")
    return "num_vars" in given or (_is_list(bounds) and any(map(_is_list, bounds)))  # type: ignore[arg-type]


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0  # type: ignore[arg-type]


def _column(problem: Mapping[str, Any], key: str, default: object) -> list[Any]:
    values, count = problem.get(key), len(problem["names"])
    if values is None or (_is_list(values) and not len(values)):
        return [default] * count
    if not _is_list(values) or len(values) != count:
        raise DefinitionError(
            f"The problem's {key!r} must have an entry for each of {count} names."
        )
    return list(values)


def _kind(text: str) -> str | None:
    key = _SPELLED_OUT.get(fold(text), fold(text))
    return key if key in _BOUNDS else None


def _distribution(name: str, text: object, bounds: Any) -> Any:
    if (kind := _kind(str(text))) is None:
        raise DefinitionError(
            f"Input {name!r} has the unknown distribution {text!r}. Use {', '.join(_BOUNDS)}."
        )
    values = list(bounds) if _is_list(bounds) else [bounds]
    forms = [form.split() for form in _BOUNDS[kind]]
    keys = next((form for form in forms if len(form) == len(values)), None)
    if keys is None or not all(isinstance(value, numbers.Real) for value in values):
        wanted = " or ".join(f"[{', '.join(form)}]" for form in forms)
        raise DefinitionError(f"Input {name!r}: the bounds of {kind} are {wanted}, not {bounds}.")
    given = {key: float(value) for key, value in zip(keys, values, strict=True)}
    if broken := _broken_rule(kind, given):
        read_as = ", ".join(f"{key} = {value:g}" for key, value in given.items())
        raise DefinitionError(f"Input {name!r}: its {kind} bounds mean {read_as}, but {broken}.")
    return _frozen(kind, given)


def _broken_rule(kind: str, given: Mapping[str, float]) -> str | None:
    may_be_infinite = ("low", "high") if kind == "truncnorm" else ()
    positive = ("sd", "log_sd", "shape", "scale", *(["low"] if kind == "logunif" else []))
    for key, value in given.items():
        if math.isnan(value) or (math.isinf(value) and key not in may_be_infinite):
            return f"{key} must be finite"
        if key in positive and value <= 0:
            return f"{key} must be positive"
    if given.get("low", 0) >= given.get("high", math.inf):
        return f"high must be above {given.get('low', 0):g}"
    if not 0 <= given.get("peak_fraction", 0) <= 1:
        return "peak_fraction must be from 0 to 1"
    if abs(given.get("log_mean", 0)) > 700:
        return "log_mean is the mean of the logarithm, and its exponential overflows"
    return None


def _frozen(kind: str, given: Mapping[str, float]) -> Any:
    low, high = given.get("low", 0.0), given.get("high", math.inf)
    match kind:
        case "unif":
            return stats.uniform(low, high - low)
        case "logunif":
            return stats.loguniform(low, high)
        case "norm":
            return stats.norm(given["mean"], given["sd"])
        case "lognorm":
            return stats.lognorm(given["log_sd"], scale=math.exp(given["log_mean"]))
        case "truncnorm":
            mean, sd = given["mean"], given["sd"]
            return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
        case "triang":
            return stats.triang(given["peak_fraction"], low, high - low)
        case _:
            return stats.weibull_min(given["shape"], given.get("location", 0.0), given["scale"])
