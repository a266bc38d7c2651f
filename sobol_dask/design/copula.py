"""A Gaussian copula: correlations between the normal scores of continuous inputs."""

import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from sobol_dask.arrays import Floats
from sobol_dask.design.inputs import Input
from sobol_dask.errors import DefinitionError
from sobol_dask.text.dialects import read_table

Pairs = tuple[tuple[str, str, float], ...]

_ROUNDING = 1e-9
_SINGULAR = 1e-10  # An eigenvalue below this is zero, but for rounding.
_MOST_SHOWN = 45
_FORMS = (
    "correlation must be a dict such as {('a', 'b'): 0.6}, or a matrix whose rows and columns are "
    "labelled with the inputs' names, such as a DataFrame"
)


def checked_pairs(given: object, inputs: Sequence[Input]) -> Pairs:
    """List the correlations that are not zero, in the order of the inputs."""
    by_name = {item.name: item for item in inputs}
    order = {name: position for position, name in enumerate(by_name)}
    found: dict[tuple[str, str], float] = {}
    for one, other, value in () if given is None else _entries(given):
        if unknown := [name for name in (one, other) if name not in order]:
            raise DefinitionError(
                f"correlation names {unknown[0]!r}, which is not an input. Choose from "
                f"{[item.name for item in inputs if item.kind == 'continuous']}."
            )
        _check_value(one, other, value)
        key = (one, other) if order[one] < order[other] else (other, one)
        if abs(found.setdefault(key, float(value)) - value) > _ROUNDING:
            raise DefinitionError(
                f"The correlation of {one!r} and {other!r} is given as both {found[key]:g} and "
                f"{value:g}. Make the matrix symmetric, or give each pair once."
            )
    keys = sorted(found, key=lambda key: (order[key[0]], order[key[1]]))
    pairs = tuple((*key, found[key]) for key in keys if key[0] != key[1] and found[key])
    names = sorted(names_in(pairs), key=order.__getitem__)
    for item in (by_name[name] for name in names):
        if item.kind != "continuous":
            raise DefinitionError(
                f"correlation names {item.name!r} ({item.describe()}), but only inputs with a "
                "continuous distribution of their own can have one. For others that depend on "
                "each other, put their combinations in sd.Joint(table)."
            )
    if pairs and np.linalg.eigvalsh(full := matrix(pairs, names))[0] < _SINGULAR:
        raise _impossible(full, names)
    return pairs


def names_in(pairs: Pairs) -> set[str]:
    return {name for one, other, _ in pairs for name in (one, other)}


def matrix(pairs: Pairs, names: Sequence[str]) -> Floats:
    full, place = np.eye(len(names)), {name: position for position, name in enumerate(names)}
    for one, other, value in pairs:
        full[place[one], place[other]] = full[place[other], place[one]] = value
    return full


def coupled(unit: Floats, correlation: Floats) -> Floats:
    """Turn independent unit points (..., p) into those of the copula. Each column stays uniform."""
    from scipy.special import ndtr, ndtri

    scores = ndtri(unit) @ np.linalg.cholesky(correlation).T
    return np.clip(ndtr(scores), 2.0**-53, 1 - 2.0**-53)


def nearest(given: Floats, floor: float) -> Floats:
    """Give the correlation matrix nearest in the Frobenius norm with no eigenvalue under `floor`.

    Alternating projections with Dykstra's correction: Higham, IMA Journal of Numerical Analysis 22
    (2002), algorithm 3.3.
    """
    current, correction = given.copy(), np.zeros_like(given)
    for _ in range(500):
        values, vectors = np.linalg.eigh(shifted := current - correction)
        current = (vectors * np.maximum(values, floor)) @ vectors.T
        correction, gap = current - shifted, np.abs(np.diag(current) - 1).max()
        np.fill_diagonal(current, 1)
        if gap < floor / 100:
            break
    return current


def _impossible(given: Floats, names: Sequence[str]) -> DefinitionError:
    """Suggest the nearest possible correlations, in digits that can be copied as they stand."""
    digits = 2 + len(str(len(names)))
    # Rounding moves an eigenvalue by less than this floor.
    mended = nearest(given, len(names) * 10.0**-digits).round(digits)
    pairs = {
        (names[i], names[j]): float(mended[i, j])
        for i, j in combinations(range(len(names)), 2)
        if mended[i, j]
    }
    shown = f"{pairs}" if len(pairs) <= _MOST_SHOWN else "in this error's attribute `nearest`"
    error = DefinitionError(
        "No distribution has these correlations, as their matrix is not positive definite; pairs "
        "that are left out count as 0. The nearest that is differs from it by up to "
        f"{np.abs(mended - given).max():.2g}, and is {shown}."
    )
    vars(error)["nearest"] = pairs
    return error


def _check_value(one: str, other: str, value: Any) -> None:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if one == other and not (is_number and abs(value - 1) <= _ROUNDING):
        raise DefinitionError(
            f"The correlation of {one!r} with itself must be 1, not {value!r}. If this is a "
            "covariance matrix, divide it by the standard deviations."
        )
    if one != other and not (is_number and -1 < value < 1):
        raise DefinitionError(
            f"The correlation of {one!r} and {other!r} must be a number above -1 and below 1, not "
            f"{value!r}. If one input follows from the other, compute it in the model."
        )


def _entries(given: Any) -> Iterator[tuple[str, str, Any]]:
    if isinstance(given, str | os.PathLike):
        given = _from_file(given)
    if hasattr(given, "dims") and hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if hasattr(given, "index") and hasattr(given, "columns") and hasattr(given, "to_dict"):
        if not (given.index.is_unique and given.columns.is_unique):
            raise DefinitionError("The correlation matrix has a label twice. Keep one.")
        given = given.to_dict()
    if not isinstance(given, Mapping):
        raise DefinitionError(f"{_FORMS}, not a {type(given).__name__}.")
    for key, value in given.items():
        if isinstance(key, str) and isinstance(value, Mapping):
            for other, entry in value.items():
                mirrored = given.get(other, {}).get(key, entry)
                # One triangle of a matrix may be left blank.
                yield key, other, mirrored if entry != entry else entry
        elif isinstance(key, tuple | frozenset) and len(key) == 2:
            one, other = key
            yield one, other, value
        else:
            raise DefinitionError(f"{_FORMS}. It has the key {key!r}.")


def _from_file(path: str | os.PathLike[str]) -> dict[str, dict[str, float]]:
    table = read_table(path)
    if not (table.header and table.is_text(0)):
        raise DefinitionError(f"{path} must have the inputs' names in its header and first column.")
    return {
        name: dict(zip(table.columns[0], table.numbers(column).tolist(), strict=True))
        for column, name in enumerate(table.header[1:], start=1)
    }
