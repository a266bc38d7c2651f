"""The names, shapes and coordinates that every run of a study must have."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.errors import DefinitionError, ModelError
from sobol_dask.models import grids
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.outputs import Field, as_labels, check_finite, plain_attrs

MAX_RUN_BYTES = 2**33

# Labels of a study's outputs, then labels that a result puts beside an output's own.
_STUDY_NAMES = {"arm", "sample", "status", "subset"}
_RESULT_NAMES = {"input", "other", "mean", "variance", "constant", "first_order", "total_order"}


@dataclass(frozen=True)
class Coordinate:
    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Output:
    """Outputs are floats, even when a model returns integers, so that NaN can mark no data."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    attrs: Mapping[str, Any]
    ragged: bool = False  # Each run has its own length along the first dimension.

    def blank(self, rows: int) -> NDArray[Any]:
        """Make room for some runs. Those of a ragged output are each an array of their own."""
        return np.empty(rows, object) if self.ragged else np.empty((rows, *self.shape), self.dtype)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


@dataclass(frozen=True)
class Schema:
    outputs: Mapping[str, Output]
    coords: Mapping[str, Coordinate]
    released: bool = False  # The study holds runs as release 0.1.0 read them.

    @classmethod
    def agreed(
        cls, runs: Sequence[Mapping[str, Field]], given: Mapping[str, Coordinate], interpolate: bool
    ) -> "Schema":
        """Take the form that most of these runs have, so that one odd run cannot fail the rest."""
        schemas, misfits = [], []
        for fields in runs:
            try:
                schemas.append(_schema_of(fields, given, interpolate))
            except RunFailure as misfit:
                misfits.append(misfit)
        if not schemas:
            raise ModelError(f"The model's output cannot be stored: {misfits[0]}")
        voters = max(([s for s in schemas if s._matches(one)] for one in schemas), key=len)
        outputs = {
            name: replace(output, dtype=max(s.outputs[name].dtype for s in voters))
            for name, output in voters[0].outputs.items()
        }
        return cls(outputs, voters[0].coords)

    @property
    def nbytes(self) -> int:
        return sum(output.nbytes for output in self.outputs.values())

    def conform(self, fields: Mapping[str, Field], interpolate: bool) -> dict[str, NDArray[Any]]:
        """Return one run's values as the store holds them, or raise RunFailure."""
        if fields.keys() != self.outputs.keys():
            raise RunFailure(
                f"the run has outputs {list(fields)}, but the study has {list(self.outputs)}"
            )
        return {name: self._conform(name, fields[name], interpolate) for name in self.outputs}

    def read_otherwise(self, fields: object) -> bool:
        """Tell whether another release read this run, so that a misfit is not the model's fault."""
        return isinstance(fields, Mapping) and any(
            item.released != self.released for item in fields.values()
        )

    def check_given(self, given: Mapping[str, Coordinate]) -> None:
        for name, coordinate in given.items():
            stored = self.coords.get(name)
            if stored is None or not grids.same_grid(coordinate.values, stored.values):
                was = grids.describe(stored.values) if stored else "no such coordinate"
                raise DefinitionError(
                    f"coords gives {name!r} {grids.describe(coordinate.values)}, which differs "
                    f"from the study, with {was}. Leave coords out, or use a new store."
                )

    def _matches(self, other: "Schema") -> bool:
        def form(schema: Schema) -> object:
            return {k: (v.dims, v.shape) for k, v in schema.outputs.items()}, set(schema.coords)

        return form(self) == form(other) and all(
            grids.same_grid(other.coords[name].values, coordinate.values)
            for name, coordinate in self.coords.items()
        )

    def _conform(self, name: str, item: Field, interpolate: bool) -> NDArray[Any]:
        output, values = self.outputs[name], item.values
        check_finite(name, values)
        units, expected = item.attrs.get("units"), output.attrs.get("units")
        if units and expected and units != expected:
            raise RunFailure(f"output {name!r} is in {units!r}, but the study's is in {expected!r}")
        if item.dims is not None and item.dims != output.dims:
            if sorted(item.dims) != sorted(output.dims):
                raise RunFailure(
                    f"output {name!r} has dimensions {item.dims}, but the study has {output.dims}"
                )
            values = values.transpose([item.dims.index(dim) for dim in output.dims])
        for key, own in item.coords.items():
            if key in self.coords and not grids.same_grid(own, self.coords[key].values):
                values = self._regrid(name, values, key, own, interpolate)
        if values.shape != output.shape:
            raise RunFailure(
                f"output {name!r} has shape {values.shape}, but the study has {output.shape}",
                "Outputs of varying length must carry their own coordinate, as a pandas or "
                "xarray object does, and be run with interpolate=True.",
            )
        with np.errstate(over="ignore"):
            stored = values.astype(output.dtype, copy=False)
        narrowed = output.dtype == "float32" and item.values.dtype != np.float32
        if narrowed and not np.array_equal(stored, values):
            raise RunFailure(
                f"output {name!r} is {item.values.dtype}, and the study's float32 would round it",
                "Return the same type from every run.",
            )
        return stored

    def _regrid(
        self, name: str, values: NDArray[Any], key: str, own: NDArray[Any], interpolate: bool
    ) -> NDArray[Any]:
        output, grid = self.outputs[name], self.coords[key].values
        if key in output.dims:
            axis = output.dims.index(key)
            if (order := grids.reordering(own, grid)) is not None:
                return values.take(order, axis)
            if interpolate:
                return grids.interpolate(values, axis, key, own, grid)
        raise RunFailure(
            f"output {name!r} has shape {values.shape} on another {key!r} than the study, which "
            f"has {output.shape}",
            f"The run has {grids.describe(own)}, and the study {grids.describe(grid)}. "
            "interpolate=True maps each run onto the study's grid.",
        )


def given_coordinates(coords: Mapping[str, Any] | None) -> dict[str, Coordinate]:
    """Check the `coords` option: for each dimension, labels or (labels, attributes)."""
    if coords is not None and not isinstance(coords, Mapping):
        raise DefinitionError("coords must map each dimension to its labels, as in {'time': t}.")
    given = {}
    for dim, value in (coords or {}).items():
        attrs = getattr(value, "attrs", {})
        if isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], Mapping):
            value, attrs = value
        labels = as_labels(value)
        if labels.ndim != 1 or not labels.size or not isinstance(dim, str):
            raise DefinitionError(
                f"coords[{dim!r}] must be one row of labels, but has shape {labels.shape}."
            )
        if dim in _STUDY_NAMES | _RESULT_NAMES:
            raise DefinitionError(f"The name {dim!r} in coords is reserved. Rename the dimension.")
        given[dim] = Coordinate((dim,), labels, plain_attrs(attrs))
    return given


def _schema_of(
    fields: Mapping[str, Field], given: Mapping[str, Coordinate], interpolate: bool
) -> Schema:
    coords = dict(given)
    outputs = {}
    for name, item in fields.items():
        for key, labels in item.coords.items():
            own = Coordinate(item.dims_of(key), labels, item.coord_attrs.get(key, {}))
            first = coords.get(key, own)
            coords[key] = replace(first, attrs={**own.attrs, **first.attrs})
        prefix = "dim" if len(fields) == 1 else f"{name}_dim"
        dims = (
            _name_axes(name, item.values.shape, given, prefix) if item.dims is None else item.dims
        )
        shape = tuple(
            len(coords[dim].values) if dim in coords else size
            for dim, size in zip(dims, item.values.shape, strict=True)
        )
        dtype = "float32" if item.values.dtype == np.float32 else "float64"
        outputs[name] = Output(dims, shape, dtype, item.attrs)
    schema = Schema(outputs, coords)
    _check_labels(schema, given)
    schema.conform(fields, interpolate)
    return schema


def _name_axes(
    name: str, shape: tuple[int, ...], given: Mapping[str, Coordinate], prefix: str
) -> tuple[str, ...]:
    """Match a bare array's axes with the given coordinates, by length and then by order."""
    dims = [f"{prefix}_{axis}" for axis in range(len(shape))]
    for size in set(shape):
        axes = [axis for axis, length in enumerate(shape) if length == size]
        fitting = [dim for dim, coordinate in given.items() if len(coordinate.values) == size]
        if fitting and len(fitting) != len(axes):
            raise RunFailure(
                f"output {name!r} has shape {shape}, so its match with {fitting} is unclear",
                "Return an xarray object with named dimensions.",
            )
        for axis, dim in zip(axes, fitting, strict=False):
            dims[axis] = dim
    return tuple(dims)


def _check_labels(schema: Schema, given: Mapping[str, Coordinate]) -> None:
    sizes: dict[str, int] = {}
    for labelled in schema.outputs.values():
        for dim, size in zip(labelled.dims, labelled.shape, strict=True):
            if sizes.setdefault(dim, size) != size:
                raise RunFailure(f"dimension {dim!r} has both {sizes[dim]} and {size} points")
    for dim in given.keys() - sizes.keys():
        shapes = ", ".join(f"{k!r} has shape {v.shape}" for k, v in schema.outputs.items())
        raise RunFailure(
            f"coords gives {dim!r} shape {given[dim].values.shape}, but no output has that "
            f"dimension: {shapes}"
        )
    labels = sizes.keys() | schema.coords.keys()
    for name in (labels | schema.outputs.keys()) & _STUDY_NAMES | labels & _RESULT_NAMES:
        raise RunFailure(f"the name {name!r} is reserved", "Rename that output or dimension.")
    for name in labels & schema.outputs.keys():
        raise RunFailure(
            f"{name!r} names both an output and a dimension",
            f"Rename one of them. In a DataFrame, use set_index({name!r}).",
        )
    if schema.nbytes > MAX_RUN_BYTES:
        raise RunFailure(
            f"one run has {schema.nbytes / 2**30:.1f} GiB, over the limit of {MAX_RUN_BYTES >> 30}",
            "Return a coarser field, or its coefficients in a basis.",
        )
