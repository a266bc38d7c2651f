"""The names, shapes and coordinates that every run of a study must have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.errors import DefinitionError, ModelError
from sobol_dask.models import grids, labels, naming
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fields import Field
from sobol_dask.models.forms import (
    RESULT_NAMES,
    STUDY_NAMES,
    Coordinate,
    Output,
    Role,
    add_sizes,
    given_coordinates,
    sizes_of,
)
from sobol_dask.models.naming import Fields
from sobol_dask.models.outputs import check_finite, doubts_of

__all__ = ["Coordinate", "Output", "Schema", "given_coordinates"]

MAX_RUN_BYTES = 2**33


@dataclass(frozen=True)
class Schema:
    outputs: Mapping[str, Output]
    coords: Mapping[str, Coordinate]
    coord_units: Mapping[str, str] = field(default_factory=dict)  # As the runs spell them.
    released: bool = False  # The study holds runs as release 0.1.0 read them.
    doubts: tuple[str, ...] = ()  # About the runs that it was taken from.

    @classmethod
    def agreed(
        cls, runs: Sequence[Fields], given: Mapping[str, Coordinate], interpolate: bool
    ) -> "Schema":
        """Take the form that most of these runs have, so that one odd run cannot fail the rest."""
        voters, misfits = [], []
        for returned in runs:
            try:
                fields = naming.settled(returned, given, ())
                voters.append((_schema_of(fields, given, interpolate), fields))
            except RunFailure as misfit:
                misfits.append(misfit)
        if not voters:
            raise ModelError(f"The model's output cannot be stored: {misfits[0]}")
        most = max(([v for v in voters if v[0]._matches(one)] for one, _ in voters), key=len)
        schemas, alike = [schema for schema, _ in most], [fields for _, fields in most]
        outputs = {name: _merged([s.outputs[name] for s in schemas]) for name in schemas[0].outputs}
        doubts = [*naming.times_as_outputs(alike), *sorted(doubts_of(alike[0]))]
        return replace(schemas[0], outputs=outputs, doubts=tuple(doubts))

    @property
    def nbytes(self) -> int:
        return sum(output.nbytes for output in self.outputs.values())

    @cached_property
    def returned(self) -> dict[str, Output]:
        return {name: o for name, o in self.outputs.items() if o.role == Role.RETURNED}

    def recording_cuts(self) -> "Schema":
        """Add a record of what interpolation cuts off, for each grid that the user did not give."""
        cuts = {
            Role.CUT.name_for(dim): Output(("part",), (2,), "float64", {}, role=Role.CUT, about=dim)
            for dim, grid in self.coords.items()
            if grid.dims == (dim,) and not grid.given and grids.lies_on_a_line(grid.values)
        }
        return replace(self, outputs={**self.outputs, **cuts})

    def conform(self, fields: Fields, interpolate: bool) -> dict[str, NDArray[Any]]:
        """Return one run's values as the store holds them, or raise RunFailure."""
        fields = naming.fitted(fields, self.returned)
        stored = {name: self._conform(name, item, interpolate) for name, item in fields.items()}
        for name, output in self.outputs.items():
            if output.role == Role.CUT:
                stored[name] = self._cut(fields, output.about) if interpolate else np.zeros(2)
        return stored

    def read_otherwise(self, fields: object) -> bool:
        return False

    def check_given(self, given: Mapping[str, Coordinate]) -> None:
        for name, coordinate in given.items():
            stored = self.coords.get(name)
            if stored is None or not _same_as_stored(coordinate.values, stored.values):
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
        self._check_units(name, item)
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
        if values.dtype.itemsize > 8:
            check_finite(name, stored)
        return stored

    def _check_units(self, name: str, item: Field) -> None:
        attrs = self.outputs[name].attrs
        pairs = {
            f"output {name!r} is in": (item.attrs.get("units"), attrs.get("units")),
            f"output {name!r} has the columns": (item.attrs.get("columns"), attrs.get("columns")),
        }
        for key, units in _coord_units(item).items():
            pairs[f"the coordinate {key!r} is in"] = units, self.coord_units.get(key)
        for what, (own, expected) in pairs.items():
            if None not in (own, expected) and own != expected:
                raise RunFailure(f"{what} {own!r}, but the study has {expected!r}")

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

    def _cut(self, fields: Fields, dim: str) -> NDArray[np.float64]:
        grid = self.coords[dim].values
        own = (item.coords[dim] for item in fields.values() if dim in item.coords)
        return np.array(max((grids.overhang(points, grid) for points in own), default=(0.0, 0.0)))


def _same_as_stored(given: NDArray[Any], stored: NDArray[Any]) -> bool:
    """Allow for release 0.1.0, which wrote some times as text and let far ones wrap around."""
    if given.dtype.kind in "mM" and given.shape == stored.shape:
        if stored.dtype.kind == "U" and given.dtype.kind == "m":
            return True
        if stored.dtype == f"{given.dtype.kind}8[ns]":
            given = grids.wrapped(given)
    return grids.same_grid(given, stored)


def _merged(outputs: Sequence[Output]) -> Output:
    """Take the widest type among the runs, and the units that most of them name."""
    named = [output.attrs["units"] for output in outputs if "units" in output.attrs]
    units = {"units": max(named, key=named.count)} if named else {}
    dtype = max(output.dtype for output in outputs)
    return replace(outputs[0], dtype=dtype, attrs={**outputs[0].attrs, **units})


def _coord_units(item: Field) -> dict[str, str]:
    found = {
        key: [str(attrs[word]) for word in ("units", labels.CALENDAR) if word in attrs]
        for key, attrs in item.coord_attrs.items()
    }
    return {key: ", ".join(words) for key, words in found.items() if words}


def _schema_of(fields: Fields, given: Mapping[str, Coordinate], interpolate: bool) -> Schema:
    coords, outputs = dict(given), {}
    coord_units: dict[str, str] = {}
    for name, item in fields.items():
        for key, points in item.coords.items():
            own = Coordinate(item.dims_of(key), points, item.coord_attrs.get(key, {}))
            first = coords.get(key, own)
            coords[key] = replace(first, attrs={**own.attrs, **first.attrs})
        coord_units |= _coord_units(item)
        dims = naming.name_axes(name, item, given, "dim" if len(fields) == 1 else f"{name}_dim")
        shape = tuple(
            len(coords[dim].values) if dim in coords else size
            for dim, size in zip(dims, item.values.shape, strict=True)
        )
        dtype = "float32" if item.values.dtype == np.float32 else "float64"
        outputs[name] = Output(dims, shape, dtype, item.attrs)
    schema = Schema(outputs, coords, coord_units)
    _check_labels(schema, given)
    schema.conform(fields, interpolate)
    return schema


def _check_labels(schema: Schema, given: Mapping[str, Coordinate]) -> None:
    sizes: dict[str, int] = {}
    for labelled in schema.outputs.values():
        add_sizes(sizes, labelled.dims, labelled.shape)
    for dim, size in sizes_of(given).items():
        if sizes.get(dim) != size:
            shapes = ", ".join(f"{k!r} has shape {v.shape}" for k, v in schema.outputs.items())
            raise RunFailure(
                f"coords gives {dim!r} shape {(size,)}, but no output has that dimension: {shapes}"
            )
    names = sizes.keys() | schema.coords.keys()
    for name in (names | schema.outputs.keys()) & STUDY_NAMES | names & RESULT_NAMES:
        raise RunFailure(f"the name {name!r} is reserved", "Rename that output or dimension.")
    for name in names & schema.outputs.keys():
        raise RunFailure(
            f"{name!r} names both an output and a dimension",
            f"Rename one of them. In a DataFrame, use set_index({name!r}).",
        )
    if schema.nbytes > MAX_RUN_BYTES:
        raise RunFailure(
            f"one run has {schema.nbytes / 2**30:.1f} GiB, over the limit of {MAX_RUN_BYTES >> 30}",
            "Return a coarser field, or its coefficients in a basis.",
        )
