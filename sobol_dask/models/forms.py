"""The form of one output and of one coordinate, and the coordinates that a user gives."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.errors import DefinitionError
from sobol_dask.models import labels
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fields import is_a, plain_attrs

# Labels of a study's outputs, then labels that a result puts beside an output's own.
STUDY_NAMES = {"arm", "sample", "status", "subset"}
RESULT_NAMES = {"input", "other", "mean", "variance", "constant", "first_order", "total_order"}
GAPS = "gaps"  # An attribute of `sample`, which says that runs that are done may hold NaN.


class Role(StrEnum):
    """Where an output comes from. The study itself records all but the first, for a dimension."""

    RETURNED = "returned"
    END = "end"  # The last of a run's own points.
    POINTS = "points"  # All of them.
    EXTENT = "extent"  # How many they are, the first and the last.
    CUT = "cut"  # How much of a run lay beyond the study's grid, and which share that was.

    def name_for(self, dim: str) -> str:
        return f"{dim}_end" if self == Role.END else f"{dim} ({self})"


@dataclass(frozen=True)
class Coordinate:
    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    given: bool = False  # By the user in this call, and not by a run or a store.


@dataclass(frozen=True)
class Output:
    """Outputs are floats, even when a model returns integers, so that NaN can mark no data."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    attrs: Mapping[str, Any]
    ragged: str = ""  # The dimension along which each run has its own length; `shape` is a guess.
    role: Role = Role.RETURNED
    about: str = ""  # The dimension that a record of the study's own describes.

    @property
    def hidden(self) -> bool:
        return self.role not in (Role.RETURNED, Role.END)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    @property
    def ragged_axis(self) -> int:
        return self.dims.index(self.ragged)

    def shape_with(self, points: int) -> tuple[int, ...]:
        """The shape of a run that has so many points along the ragged dimension, if any."""
        sizes = zip(self.dims, self.shape, strict=True)
        return tuple(points if dim == self.ragged else size for dim, size in sizes)

    def blank(self, rows: int) -> NDArray[Any]:
        """Make room for some runs. Those of a ragged output are each an array of their own."""
        return np.empty(rows, object) if self.ragged else np.empty((rows, *self.shape), self.dtype)


def given_coordinates(
    coords: Mapping[str, Any] | None, read: Callable[[Any], labels.Labels] = labels.read
) -> dict[str, Coordinate]:
    """Check the `coords` option.

    Each entry is a dimension's labels, or ``(dimensions, values)`` as in xarray, and either may be
    followed by attributes.
    """
    if coords is not None and not isinstance(coords, Mapping):
        raise DefinitionError("coords must map each dimension to its labels, as in {'time': t}.")
    given = {name: _given(name, value, read) for name, value in (coords or {}).items()}
    try:
        sizes_of(given)
    except RunFailure as clash:
        raise DefinitionError(f"In coords, {clash.reason}.") from None
    return given


def sizes_of(coords: Mapping[str, Coordinate]) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for coordinate in coords.values():
        add_sizes(sizes, coordinate.dims, coordinate.values.shape)
    return sizes


def add_sizes(sizes: dict[str, int], dims: tuple[str, ...], shape: tuple[int, ...]) -> None:
    for dim, size in zip(dims, shape, strict=True):
        if sizes.setdefault(dim, size) != size:
            raise RunFailure(f"dimension {dim!r} has both {sizes[dim]} and {size} points")


def _given(name: str, value: Any, read: Callable[[Any], labels.Labels]) -> Coordinate:
    dims, attrs = (name,), getattr(value, "attrs", {})
    if isinstance(value, tuple) and len(value) in (2, 3) and isinstance(value[-1], Mapping):
        value, attrs = value[0] if len(value) == 2 else value[:2], value[-1]
    if isinstance(value, tuple) and len(value) == 2 and _names_dims(*value):
        dims, value = (value[0],) if isinstance(value[0], str) else tuple(value[0]), value[1]
    elif is_a(value, "xarray", "DataArray") and value.ndim > 1:
        dims = value.dims
    try:
        points, more = read(value)
    except (RunFailure, ValueError) as error:
        raise DefinitionError(f"coords[{name!r}] cannot be read: {error}") from None
    if points.ndim != len(dims) or not points.size or not isinstance(name, str):
        raise DefinitionError(
            f"coords[{name!r}] must be one row of labels, but has shape {points.shape}. For values "
            "along other dimensions, name those first, as in ('node', x) or (('j', 'i'), x)."
        )
    for taken in {name, *dims} & (STUDY_NAMES | RESULT_NAMES):
        raise DefinitionError(f"The name {taken!r} in coords is reserved. Rename the dimension.")
    return Coordinate(dims, points, plain_attrs(attrs) | more, given=True)


def _names_dims(first: Any, second: Any) -> bool:
    names = first if isinstance(first, tuple | list) else (first,)
    many = hasattr(second, "__len__") and not isinstance(second, str)
    return many and all(isinstance(name, str) for name in names)
