"""One output of one run, in the form that every kind of container is brought to."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

DEFAULT_NAME = "y"
UNNAMED = ""  # An axis that the study names, beside others that came with a name.

# These say how a file was packed. A reader of the store would apply them a second time.
_ENCODING = {"scale_factor", "add_offset", "missing_value", "coordinates", "dtype"}


@dataclass(frozen=True)
class Field:
    """One output of one run. Without `dims`, the study names the axes.

    A coordinate lies along the dimension of its own name, unless `coord_dims` says otherwise.
    """

    values: NDArray[Any]
    dims: tuple[str, ...] | None = None
    coords: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    coord_attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    coord_dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()  # What the user should know about how this was read.
    in_table: bool = False  # It is a column of a table that has no index of its own.

    @property
    def axes(self) -> tuple[str, ...]:
        return (UNNAMED,) * self.values.ndim if self.dims is None else self.dims

    def dims_of(self, coordinate: str) -> tuple[str, ...]:
        return self.coord_dims.get(coordinate, (coordinate,))

    def row(self, index: int) -> "Field":
        """Take one run from a vectorized model's output."""
        if self.dims is None:
            return replace(self, values=self.values[index])
        kept = {k: v for k, v in self.coords.items() if self.dims[0] not in self.dims_of(k)}
        return replace(self, values=self.values[index], dims=self.dims[1:], coords=kept)

    def bare(self) -> "Field":
        return replace(self, dims=None, coords={}, coord_attrs={}, coord_dims={})

    def along(self, dim: str, axis: int, points: "Field") -> "Field":
        """Name an axis, and label it with the values of another field."""
        return replace(
            self,
            dims=(*self.axes[:axis], dim, *self.axes[axis + 1 :]),
            coords={**self.coords, dim: points.values},
            coord_attrs={**self.coord_attrs, dim: points.attrs},
        )


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Keep the attributes that are text or finite numbers."""
    items = {str(k): v.item() if isinstance(v, np.generic) else v for k, v in attrs.items()}
    return {
        key: value
        for key, value in items.items()
        if key not in _ENCODING
        and not key.startswith("_")
        and (isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)))
    }


def is_a(value: object, module: str, *names: str) -> bool:
    # A model that returns such an object has imported its module; no other model pays for it.
    found = sys.modules.get(module)
    return found is not None and any(isinstance(value, getattr(found, n, ())) for n in names)


def library_of(value: object) -> str:
    return (type(value).__module__ or "").partition(".")[0]
