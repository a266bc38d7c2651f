"""One input of a model: a distribution, a choice, a seed, a constant, or a member of a Joint."""

import json
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.design import distributions
from sobol_dask.design.libraries import Quantile, quantile_of
from sobol_dask.errors import DefinitionError, SobolDaskWarning

_LARGEST_SEED = 2**31 - 1  # Fits the signed 32-bit integer that C and Fortran programs read.
_LONG = 10
_MOST_SHOWN = 12


@dataclass(frozen=True)
class Choice:
    """An input that takes one of a few values. A plain list is short for equal weights.

    Parameters
    ----------
    values : iterable of numbers, strings, booleans or None
        The model gets one of these as it is.
    weights : iterable of float, optional
        Positive relative probabilities, one for each value.

    Examples
    --------
    >>> import sobol_dask as sd
    >>> inputs = {"soil": sd.Choice(["sand", "clay"], weights=[3, 1])}
    """

    values: Iterable[object]
    weights: Iterable[float] | None = None


@dataclass(frozen=True)
class Seed:
    """The seed of a stochastic model, as an input, so that the noise gets an index of its own.

    The model gets an integer from 1 to 2**31 - 1, and must draw all its noise from it.

    Examples
    --------
    >>> import sobol_dask as sd
    >>> inputs = {"noise": sd.Seed()}
    """


@dataclass(frozen=True)
class Input:
    """A checked input. Its values are kept as float codes: a choice's code is its position.

    `live` is the user's own quantile function; for a member, the draw of its whole law.
    """

    name: str
    spec: Mapping[str, Any]
    live: Quantile | None = field(default=None, compare=False, repr=False)

    @classmethod
    def define(cls, name: object, value: object) -> "Input":
        if not isinstance(name, str) or not name:
            raise DefinitionError(f"An input's name must be a non-empty string, not {name!r}.")
        try:
            if quantile_of(value):
                return cls(name, *distributions.record(value))
            return cls(name, _plain_spec(name, value))
        except (ValueError, TypeError) as error:
            raise DefinitionError(f"Input {name!r}: {error}.") from None

    @property
    def kind(self) -> str:
        return str(self.spec["kind"])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.spec.get("shape", ()))

    @property
    def width(self) -> int:
        """The number of its codes."""
        return 0 if "value" in self.spec else math.prod(self.shape)

    @property
    def headings(self) -> list[str]:
        """Its columns in a table: its name, or for an array ``rain[0]``, ``rain[1]`` and so on."""
        places = (",".join(map(str, index)) for index in np.ndindex(self.shape))
        return [f"{self.name}[{place}]" if place else self.name for place in places]

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of values; NaN for an input whose values are not numbers."""
        if self.kind == "seed":
            return 1, _LARGEST_SEED
        if not self.spec.keys() & {"values", "value"}:
            low, high = self.spec.get("support", (None, None))
            return -math.inf if low is None else low, math.inf if high is None else high
        values = self.spec.get("values") or [self.spec["value"]]
        if all(type(value) in (int, float) for value in values):
            return min(values), max(values)
        return math.nan, math.nan

    def describe(self) -> str:
        if self.kind == "constant":
            return f"constant {self.spec['value']!r}"
        if self.kind == "choice":
            weights, (low, high) = self.spec["weights"], self.bounds
            if len(weights) > _MOST_SHOWN and low < high:
                return f"choice of {len(weights):,} values from {low:.6g} to {high:.6g}"
            odds = ", ".join(f"{weight:.4g}" for weight in weights)
            text = "choice of " + ", ".join(map(repr, self.spec["values"]))
            return text if len(set(weights)) == 1 else f"{text} with probabilities {odds}"
        return str(self.spec.get("label", self.kind))

    def same_as(self, other: "Input") -> bool:
        if self.kind == other.kind == "member":
            keys = ("joint", "shape", "integer", "values")  # The rest is its law's.
            return all(self.spec.get(key) == other.spec.get(key) for key in keys)
        if (self.kind, other.kind) == ("discrete", "continuous") and not other.spec["scipy"]:
            return self._was_read_as_continuous(other)
        if self.kind == other.kind and "quantiles" in self.spec:
            mine, theirs = self.spec["scipy"], other.spec["scipy"]
            # Probes can miss a small change in a discrete distribution; its parameters cannot.
            if self.kind == "discrete" and mine and theirs and mine["name"] == theirs["name"]:
                return bool({"loc": 0} | mine["parameters"] == {"loc": 0} | theirs["parameters"])
            return distributions.agree(self.spec["quantiles"], other.spec["quantiles"])
        return json.dumps(self.spec, sort_keys=True) == json.dumps(other.spec, sort_keys=True)

    def _was_read_as_continuous(self, stored: "Input") -> bool:
        """Release 0.1 took all but SciPy's distributions for continuous. Its studies go on so."""
        quantiles = stored.spec["quantiles"]
        if not (self.live and distributions.agree(self.live(distributions.PROBES), quantiles)):
            return False
        if not distributions.agree(self.spec["quantiles"], quantiles):
            warnings.warn(
                f"Input {self.name!r} is {self.describe()}, but this study was begun with "
                "fractions in place of its whole numbers, and goes on with them. Unless the model "
                "rounds them, its indices are wrong: use a new store.",
                SobolDaskWarning,
                stacklevel=2,
            )
        return True

    def quantile(self, u: NDArray[np.float64]) -> NDArray[np.float64]:
        """Turn points of (0, 1) into codes."""
        if self.kind == "seed":
            return np.floor(u * _LARGEST_SEED) + 1
        if self.kind == "choice":
            edges = np.cumsum(self.spec["weights"])[:-1]
            return np.searchsorted(edges, u, side="right").astype(float)
        quantile = self.live or distributions.rebuild(self.spec)
        if quantile is None:
            raise DefinitionError(
                f"Input {self.name!r} ({self.describe()}) cannot be rebuilt from the store alone. "
                "Open the study with Study.create and its original inputs, then try again."
            )
        codes = np.asarray(quantile(u), dtype=float)
        if not np.isfinite(codes).all():
            raise DefinitionError(
                f"Input {self.name!r} ({self.describe()}) gives values that are not finite. "
                "Truncate its distribution."
            )
        return np.clip(np.round(codes), *self.bounds) if self.spec["integer"] else codes

    def decode(self, codes: NDArray[np.float64]) -> NDArray[Any]:
        """Turn codes into the values that the model gets."""
        if "value" in self.spec:
            return _array([self.spec["value"]])[np.zeros(codes.shape, dtype=int)]
        if "values" in self.spec:
            return _array(self.spec["values"])[codes.astype(int)]
        if self.spec.get("integer") or self.spec.get("kind") == "seed":
            return codes.astype(np.int64)
        return codes


def decoded(inputs: Sequence[Input], codes: NDArray[np.float64]) -> dict[str, NDArray[Any]]:
    """Turn the codes (..., columns) of these inputs into the values that the model gets."""
    values, start, runs = {}, 0, codes.shape[:-1]
    for item in inputs:
        own = codes[..., start : (start := start + item.width)] if item.width else codes[..., 0]
        values[item.name] = item.decode(np.array(own).reshape(*runs, *item.shape))
    return values


def one_by_one(values: Mapping[str, NDArray[Any]]) -> Iterator[dict[str, Any]]:
    """Give each run's keyword arguments: Python's own scalars, and arrays that it may change."""
    columns = (v.tolist() if v.ndim == 1 else map(np.copy, v) for v in values.values())
    return (dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True))


def warn_of_paired_lists(inputs: Mapping[str, object]) -> None:
    """Point out long lists of one length, which look like the columns of a table."""
    by_length: dict[int, dict[str, Any]] = {}
    for name, value in inputs.items():
        if isinstance(value, list | tuple) and len(value) >= _LONG and _are_numbers(value):
            by_length.setdefault(len(value), {})[name] = np.diff(value)
    for length, steps in by_length.items():
        # Levels that are listed in order are a grid.
        if len(steps) > 1 and any(step.min() < 0 < step.max() for step in steps.values()):
            warnings.warn(
                f"Inputs {', '.join(map(repr, steps))} are lists of {length:,} numbers each, and "
                "are drawn independently of each other. If they are the columns of one table, such "
                "as a posterior, draw its rows whole with sd.Joint(table). If they are not, write "
                "sd.Choice(values) for each.",
                SobolDaskWarning,
                stacklevel=2,
            )


def _array(values: list[Any]) -> NDArray[Any]:
    """Make an array that gives each value back with its own type."""
    types = {type(value) for value in values}
    return np.array(values, dtype=None if types in ({int}, {float}, {bool}) else object)


def _plain_spec(name: str, value: object) -> dict[str, Any]:
    if isinstance(value, Seed):
        return {"kind": "seed"}
    if isinstance(value, list | tuple | set | frozenset | range):
        if isinstance(value, list | tuple) and len(value) == 2 and _are_numbers(value):
            warnings.warn(
                f"Input {name!r} is read as a choice between the two values {value[0]} and "
                f"{value[1]}. For the range between them, write stats.Uniform(a={value[0]}, "
                f"b={value[1]}); to keep the choice, write sd.Choice({list(value)}).",
                SobolDaskWarning,
                stacklevel=6,
            )
        value = Choice(value)
    if isinstance(value, Choice):
        return _choice_spec(value)
    try:
        return {"kind": "constant", "value": as_category(value)}
    except TypeError:
        raise TypeError(
            f"a value of type {type(value).__name__} is not an input. Give a distribution, a list "
            "of categories, sd.Joint(table) for rows that are drawn whole, sd.Seed(), or a number "
            "or string as a constant. Bind other fixed data to the model with functools.partial"
        ) from None


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(isinstance(v, int | float | np.number) and type(v) is not bool for v in values)


def _choice_spec(choice: Choice) -> dict[str, Any]:
    if isinstance(choice.values, str | Mapping):
        raise TypeError("give a choice's values as a list")
    values = [as_category(value) for value in choice.values]
    if isinstance(choice.values, set | frozenset):
        if choice.weights is not None:
            raise TypeError("a set has no order to match the weights; give the values as a list")
        # A set's own order changes from one process to the next.
        values.sort(key=lambda value: (type(value).__name__, value))
    if not values:
        raise ValueError("a choice needs at least one value")
    if len({repr(value) for value in values}) < len(values):
        raise ValueError(
            "a value is repeated; use sd.Choice(values, weights=...) to favour one, or "
            "sd.Joint(table) for a sample"
        )
    given = [1.0] * len(values) if choice.weights is None else list(choice.weights)
    weights = np.asarray(given, dtype=float)
    if weights.shape != (len(values),) or not (np.isfinite(weights) & (weights > 0)).all():
        raise ValueError(f"a choice of {len(values)} values needs as many positive weights")
    return {"kind": "choice", "values": values, "weights": (weights / weights.sum()).tolist()}


def as_category(value: object) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(
        f"a category must be a number, a string, a boolean or None, not {type(value).__name__}; "
        "name the categories and look them up in the model, or draw arrays with sd.Joint(rows)"
    )
