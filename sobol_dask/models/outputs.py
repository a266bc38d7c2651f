"""Bring whatever a model returns to one normal form: named fields."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.models import containers, editions, released
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fields import DEFAULT_NAME, Field

__all__ = ["DEFAULT_NAME", "Field"]


def as_fields(value: object) -> dict[str, Field]:
    """Name the outputs in a number, an array, a table, an xarray object, or a dict of those."""
    fields = released.read(value) if editions.current == 1 else containers.read(value)
    if not fields:
        raise RunFailure("the model returned no output")
    for name, item in fields.items():
        if item.values.size == 0:
            raise RunFailure(f"output {name!r} is empty", f"Its shape is {item.values.shape}.")
    return fields


def as_batch(value: object, size: int) -> dict[str, Field]:
    """Name a vectorized model's outputs, and check that the runs lie along the first axis."""
    fields = as_fields(value)
    for name, item in fields.items():
        if item.values.shape[:1] != (size,):
            raise RunFailure(
                f"output {name!r} does not have the runs along its first axis",
                f"A vectorized call with {size} run(s) returned shape {item.values.shape}.",
            )
    return fields


def doubts_of(fields: Mapping[str, Field]) -> set[str]:
    return {doubt for item in fields.values() for doubt in item.doubts}


class NotFiniteFailure(RunFailure):
    """The run was made and can be read, but it blew up or has gaps."""


def check_first_run(fields: Mapping[str, Field]) -> None:
    """Check a run that is made before the study knows which of its cells are masked."""
    for name, item in fields.items():
        check_finite(name, item.values, gaps=True)


def check_finite(name: str, values: NDArray[Any], gaps: Any = False) -> bool:
    """Fail a run that is infinite, or NaN outside the `gaps` or throughout. Tell if it has none."""
    finite = np.isfinite(values)
    if finite.all():
        return True
    wrong = ~finite & ~(np.isnan(values) & gaps) if finite.any() else ~finite
    if wrong.any():
        first = tuple(np.argwhere(np.atleast_1d(wrong))[0].tolist())
        detail = f"{wrong.sum()} of {wrong.size} values, first at position {first}."
        if finite.any() and not np.isinf(values).any():
            detail += (
                " Only cells that are NaN in each of the first runs are a mask. If cells may come "
                "and go, run with keep_missing=True and retry_failed=True; if this is where the "
                "run ended, add ragged=True, in a new store."
            )
        raise NotFiniteFailure(f"output {name!r} has NaN or infinite values", detail)
    return False
