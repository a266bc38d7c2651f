"""One input of a study file: a distribution, a choice, a constant, an array or a Joint."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from sobol_dask.cli.studyfile.distributions import build_distribution, check_numbers
from sobol_dask.cli.studyfile.fields import Invalid, beside
from sobol_dask.cli.studyfile.mistakes import Mistake, as_toml, by_keyword, keyword, suggest, under
from sobol_dask.design import Choice, Input, Joint, joint
from sobol_dask.text.dialects import read_columns

_KEYS = {
    "joint": ("source", "names", "weights", "constraint"),
    "multivariate_normal": ("mean", "covariance", "names", "constraint"),
}


def read_input(name: str, entry: object, folder: Path) -> object:
    """Build an input, and check it by itself, so that a refusal is told under its own key."""
    value = build_input(entry, folder)
    if joint.define(name, value) is None:
        Input.define(name, value)
    return value


def build_input(entry: object, folder: Path = Path()) -> object:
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
    if (family := keyword(name)) in _KEYS:
        return _build_joint(family, parameters, folder)
    if family not in ("choice", "seed"):
        parameters = _with_arrays(parameters, folder)
    return build_distribution(family, parameters, others=_KEYS)


def _build_choice(values: list[Any]) -> Choice:
    if len(values) == 2 and all(type(value) in (int, float) for value in values):
        a, b = values
        raise Mistake(
            f'two numbers could be a range or a choice. Write {{ distribution = "uniform", '
            f'low = {a}, high = {b} }} or {{ distribution = "choice", values = [{a}, {b}] }}.'
        )
    return Choice(values)


def _with_arrays(parameters: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Make arrays of all parameters, if one is a list or a file's column, or there is a size."""
    size = parameters.pop("size", None)
    if size is None and not any(isinstance(value, list | dict) for value in parameters.values()):
        return parameters
    if size is not None and (type(size) is not int or size < 1):
        raise Mistake(f"must be a whole number of at least 1, not {as_toml(size)}.", "size")
    if not parameters:
        raise Mistake("needs a parameter to repeat, such as loc = 0.", "size")
    arrays = {key: _array(key, value, folder) for key, value in parameters.items()}
    length = size or next(len(array) for array in arrays.values() if array.ndim)
    for key, array in arrays.items():
        if array.shape not in ((), (length,)):
            raise Mistake(f"has {array.size:,} values, where {length:,} are needed.", key)
    return {key: np.broadcast_to(array, length) for key, array in arrays.items()}


def _array(key: str, value: object, folder: Path) -> Any:
    if isinstance(value, dict):
        place = by_keyword(value)
        if place.keys() != {"file", "column"} or not all(type(v) is str for v in place.values()):
            raise Mistake('must be of the form { file = "forcing.csv", column = "rain" }.', key)
        with under(key):
            columns = read_columns(path_beside(folder, str(place["file"]), "file"))
        if (column := str(place["column"])) not in columns:
            raise Mistake(f"is not in the file. {suggest(column, columns)}", key, "column")
        value = columns[column].tolist()
    for item in value if isinstance(value, list) and value else [value]:
        check_numbers({key: item})
    return np.array(value)


def _build_joint(family: str, given: dict[str, Any], folder: Path) -> Joint:
    keys = _KEYS[family]
    for key in given.keys() - keys:
        raise Mistake(f"does not belong here: {family} takes {', '.join(keys)}.", key)
    for key in (key for key in keys[: keys.index("names")] if key not in given):
        raise Mistake(f"is missing: {family} takes {', '.join(keys)}.", key)
    options = {key: given[key] for key in keys[keys.index("names") :] if key in given}
    if family == "multivariate_normal":
        return Joint(_normal(given["mean"], given["covariance"], folder), **options)
    if isinstance(source := given["source"], str):
        path = path_beside(folder, source, "source")
        return Joint(_posterior(path) if path.suffix.lower() == ".nc" else path, **options)
    if isinstance(source, dict) and any(isinstance(entry, dict) for entry in source.values()):
        parts = {}
        for name, entry in source.items():
            with under("source", name):
                parts[name] = build_input(entry, folder)
        source = parts
    return Joint(source, **options)


def _posterior(path: Path) -> object:
    import xarray as xr

    try:
        with xr.open_datatree(path) as tree:
            return tree.get("posterior", tree).to_dataset().load()  # type: ignore[union-attr]
    except (OSError, ValueError) as error:
        raise Mistake(f"cannot be read as NetCDF: {error}", "source") from None


def _normal(mean: object, covariance: Any, folder: Path) -> object:
    means = _array("mean", mean, folder)
    rows = covariance if isinstance(covariance, list) else [covariance]
    matrix = [_array("covariance", row, folder) for row in rows]
    if means.ndim != 1 or [row.shape for row in matrix] != [means.shape] * len(means):
        raise Mistake("must have a row and a column for each item of the list mean.", "covariance")
    try:
        if np.allclose(matrix, np.transpose(matrix), rtol=1e-9, atol=0):
            return stats.multivariate_normal(means, matrix, allow_singular=True)
    except ValueError:
        pass
    raise Mistake("must be symmetric, with no negative eigenvalue.", "covariance")


def path_beside(folder: Path, path: str, *key: str) -> Path:
    try:
        return beside(folder, path)
    except Invalid as error:
        raise Mistake(str(error), *key) from None
