"""Conditions such as ``a < b``: as text, which a store can keep, or as a function."""

import ast
import difflib
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.arrays import Floats
from sobol_dask.design.inputs import Input, decoded, one_by_one
from sobol_dask.design.joint.draws import Draw, seeds_of
from sobol_dask.errors import DefinitionError

Constraint = str | Callable[..., Any]

_MOST_TRIES = 100_000
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.float_power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_OF_ONE = {n: getattr(np, n) for n in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")}
_OF_MANY = {"min": np.minimum, "max": np.maximum}


def holds(constraint: Constraint, members: Sequence[Input], codes: Floats) -> NDArray[np.bool_]:
    values = decoded(members, codes)
    if isinstance(constraint, str):
        met = _evaluate(constraint, {k: v for k, v in values.items() if v.ndim == 1})
    else:
        parameters = inspect.signature(constraint).parameters
        if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            values = {name: column for name, column in values.items() if name in parameters}
        met = np.array([constraint(**row) for row in one_by_one(values)])
    if np.shape(met) != (len(codes),) or met.dtype != bool:
        raise ValueError("the constraint must be true or false for each draw, as 'a < b' is")
    return met


def applied(draw: Draw, constraint: Constraint, members: Sequence[Input]) -> Draw:
    """Draw again until the constraint holds, which gives exactly the conditional law."""

    def constrained(unit: Floats) -> Floats:
        codes, seeds, rows = draw(unit), seeds_of(unit), np.arange(len(unit))
        for attempt in range(_MOST_TRIES):
            if not len(rows := rows[~holds(constraint, members, codes[rows])]):
                return codes
            codes[rows] = draw(uniforms(seeds[rows], attempt, unit.shape[1]))
        raise DefinitionError(f"The constraint did not hold in {_MOST_TRIES:,} draws in a row.")

    return constrained


def uniforms(seeds: NDArray[np.uint64], attempt: int, width: int) -> Floats:
    """Give each seed's points for one attempt, by the SplitMix64 generator of Steele et al."""
    steps = np.arange(attempt * width + 1, (attempt + 1) * width + 1, dtype=np.uint64)
    bits = _mixed(_mixed(seeds)[:, None] + steps * np.uint64(0x9E3779B97F4A7C15))
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def normalized(text: str) -> str:
    """Spell a constraint in one way, so that spacing does not make it another."""
    tree, quoted = _parse(text)
    return re.sub(r"\b_quoted\d+\b", lambda match: f"`{quoted[match[0]]}`", ast.unparse(tree))


def _parse(text: str) -> tuple[ast.expr, dict[str, str]]:
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted[key := f"_quoted{len(quoted)}"] = match[1]
        return key

    try:
        return ast.parse(re.sub("`([^`]*)`", stand_in, text).strip(), mode="eval").body, quoted
    except SyntaxError:
        raise ValueError(
            f"the constraint {text!r} is not a condition such as 'a < b and a + b <= 1'. Put a "
            "name that has spaces between backticks"
        ) from None


def _evaluate(text: str, values: Mapping[str, NDArray[Any]]) -> Any:
    """Work out arithmetic and comparisons. The text may come from a store, so it never runs."""
    tree, quoted = _parse(text)

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() | str() as constant):
                return constant
            case ast.Name(id=name):
                return _named(quoted.get(name, name), values)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](1.0 * value(left), value(right))
            case ast.BoolOp(op=op, values=terms):
                return reduce(_OPERATORS[type(op)], map(value, terms))
            case ast.Compare(left=left, ops=ops, comparators=others) if all(
                type(op) in _OPERATORS for op in ops
            ):
                terms_ = [value(term) for term in (left, *others)]
                tests = (_OPERATORS[type(op)](*terms_[i : i + 2]) for i, op in enumerate(ops))
                return reduce(np.logical_and, tests)
            case ast.Call(func=ast.Name(id=name), args=[only], keywords=[]) if name in _OF_ONE:
                return _OF_ONE[name](value(only))
            case ast.Call(func=ast.Name(id=name), args=[_, _, *_] as terms) if name in _OF_MANY:
                return reduce(_OF_MANY[name], map(value, terms))
        raise ValueError(
            f"the constraint cannot have {ast.unparse(node)!r}. Use + - * / ** %, comparisons, "
            f"and, or, not, and {', '.join([*_OF_ONE, *_OF_MANY])}; or give a function"
        )

    with np.errstate(all="ignore"):
        return value(tree)


def _named(name: str, values: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
    if name not in values:
        close = difflib.get_close_matches(name, values, n=1)
        hint = f"Use {close[0]!r}, perhaps" if close else f"It may use {list(values)[:20]}"
        raise ValueError(f"the constraint names {name!r}, which is no single value here. {hint}")
    return values[name]
