"""How an input that is an array fills its placeholder in a template."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from sobol_dask.models.attempt import RunFailure

Fill = Callable[[Mapping[str, object], re.Match[str]], str]

_SEPARATORS = re.compile(r"[\s,;|]*")


def render_line(
    line: str,
    placeholders: re.Pattern[str],
    values: Mapping[str, Any],
    used: set[str],
    fill: Fill,
) -> str:
    """Fill a line that uses these inputs. One with nothing else is repeated for each value.

    So ``{{rain}},{{heat}}`` becomes two columns, and ``rain = {{rain}}`` stays one line.
    """
    arrays: dict[str, Any] = {name: values[name] for name in used if np.ndim(values[name])}
    rows = [values]
    if arrays and _SEPARATORS.fullmatch(placeholders.sub("", line)):
        lengths = {name: len(array) for name, array in sorted(arrays.items())}
        if len(set(lengths.values())) > 1:
            raise RunFailure(f"arrays on one line of a template must be equally long: {lengths}")
        rows = [
            {**values, **dict(zip(arrays, row, strict=True))}
            for row in zip(*arrays.values(), strict=True)
        ]
    return "\n".join(placeholders.sub(partial(fill, row), line) for row in rows)


def separator(match: re.Match[str]) -> str:
    """Part the values by spaces, or by commas in square brackets, as JSON and TOML need."""
    return ", " if match.string[: match.start()].rstrip().endswith("[") else " "
