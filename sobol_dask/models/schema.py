"""The names, shapes and coordinates that every run of a study must have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.errors import DefinitionError, ModelError
from sobol_dask.models import grids, labels, naming
from sobol_dask.models import ragged as ragged_dims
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
    masks: Mapping[str, NDArray[np.bool_]] = field(default_factory=dict)  # Where NaN is expected.
    keep_missing: bool = False  # NaN is allowed anywhere.
    doubts: tuple[str, ...] = ()  # About the runs that it was taken from.

    @classmethod
    def agreed(
        cls,
        runs: Sequence[Fields],
        given: Mapping[str, Coordinate],
        interpolate: bool,
        *,
        ragged: bool | str = False,
        keep_missing: bool = False,
    ) -> "Schema":
        """Take the form that most of these runs have, so that one odd run cannot fail the rest."""
        runs = [naming.settled(run, given, ragged_dims.wanted_dims(run, ragged)) for run in runs]
        voters, misfits, dims = [], [], list[str]()
        try:
            if ragged:
                runs, dims = ragged_dims.find(runs, given, ragged)
        except RunFailure as misfit:
            runs, misfits = [], [misfit]
        for fields in runs:
            try:
                voters.append((_schema_of(fields, given, interpolate, dims), fields))
            except RunFailure as misfit:
                misfits.append(misfit)
        if not voters:
            raise ModelError(f"The model's output cannot be stored: {misfits[0]}")
        most = max(([v for v in voters if v[0]._matches(one)] for one, _ in voters), key=len)
        schemas, alike = [schema for schema, _ in most], [fields for _, fields in most]
        outputs = {name: _merged([s.outputs[name] for s in schemas]) for name in schemas[0].outputs}
        doubts = (
            *naming.times_as_outputs(alike),
            *ragged_dims.dropped_labels(dims, alike[0]),
            *sorted(doubts_of(alike[0])),
        )
        masks = {} if keep_missing else _shared_masks([s.masks for s in schemas])
        return Schema(
            outputs, schemas[0].coords, schemas[0].coord_units, masks, keep_missing, doubts
        )

    @property
    def nbytes(self) -> int:
        return sum(output.nbytes for output in self.outputs.values())

    @cached_property
    def returned(self) -> dict[str, Output]:
        return {name: o for name, o in self.outputs.items() if o.role == Role.RETURNED}

    @cached_property
    def ragged(self) -> list[str]:
        return [output.about for output in self.outputs.values() if output.role == Role.POINTS]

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
        stored: dict[str, NDArray[Any]] = {}
        for dim in self.ragged:
            form, given = self.outputs[Role.POINTS.name_for(dim)], self.coords.get(dim)
            for name, item in fields.items():
                self._check_units(name, item)
            fields, records = ragged_dims.split(dim, fields, form, given, trim=self.keep_missing)
            stored |= records
        stored |= {name: self._conform(name, item, interpolate) for name, item in fields.items()}
        for name, output in self.outputs.items():
            if output.role == Role.CUT:
                stored[name] = self._cut(fields, output.about) if interpolate else np.zeros(2)
        return stored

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
            return {k: (v.dims, v.shape_with(0)) for k, v in schema.outputs.items()}, set(
                schema.coords
            )

        return form(self) == form(other) and all(
            grids.same_grid(other.coords[name].values, coordinate.values)
            for name, coordinate in self.coords.items()
        )

    def _conform(self, name: str, item: Field, interpolate: bool) -> NDArray[Any]:
        output, values = self.outputs[name], item.values
        whole = check_finite(name, values, gaps=self.keep_missing or name in self.masks)
        self._check_units(name, item)
        for key, own in item.coords.items():
            if key in self.coords and not grids.same_grid(own, self.coords[key].values):
                values = self._regrid(name, values, key, own, interpolate)
        if values.shape != output.shape_with(
            values.shape[output.ragged_axis] if output.ragged else 0
        ):
            raise RunFailure(
                f"output {name!r} has shape {values.shape}, but the study has {output.shape}",
                f"{grids.RAGGED_HINT} Or return it on its own points, as a pandas or xarray "
                "object, and map it onto the study's with interpolate=True.",
            )
        with np.errstate(over="ignore"):
            stored = values.astype(output.dtype, copy=False)
        narrowed = output.dtype == "float32" and item.values.dtype != np.float32
        if narrowed and not np.array_equal(stored, values, equal_nan=True):
            raise RunFailure(
                f"output {name!r} is {item.values.dtype}, and the study's float32 would round it",
                "Return the same type from every run.",
            )
        if whole and values.dtype.itemsize <= 8:
            return stored
        check_finite(name, stored, gaps=self.keep_missing or self.masks.get(name, False))
        # The sign tells a run's own NaN from that of a chunk that is lost.
        return np.where(np.isnan(stored), np.copysign(stored, -1), stored)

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
            f"interpolate=True maps each run onto the study's grid. {grids.RAGGED_HINT}",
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
    """Take the widest type and the longest of the runs, and the units that most of them name."""
    named = [output.attrs["units"] for output in outputs if "units" in output.attrs]
    units = {"units": max(named, key=named.count)} if named else {}
    dtype = max(output.dtype for output in outputs)
    shape = max(output.shape for output in outputs)
    return replace(outputs[0], shape=shape, dtype=dtype, attrs={**outputs[0].attrs, **units})


def _coord_units(item: Field) -> dict[str, str]:
    found = {
        key: [str(attrs[word]) for word in ("units", labels.CALENDAR) if word in attrs]
        for key, attrs in item.coord_attrs.items()
    }
    return {key: ", ".join(words) for key, words in found.items() if words}


def _shared_masks(runs: Sequence[Mapping[str, NDArray[np.bool_]]]) -> dict[str, NDArray[np.bool_]]:
    """A mask is what all runs lack. Runs that blew up share cells too, but seldom just those."""
    masks = {}
    for name in runs[0]:
        if all(name in run for run in runs):
            mask = np.logical_and.reduce([run[name] for run in runs])
            if mask.any() and sum(np.array_equal(mask, run[name]) for run in runs) > 1:
                masks[name] = mask
    return masks


def _schema_of(
    fields: Fields, given: Mapping[str, Coordinate], interpolate: bool, ragged: Sequence[str]
) -> Schema:
    """The form of one run, with its own gaps for masks."""
    coords, outputs = dict(given), {}
    coord_units: dict[str, str] = {}
    fixed = {name: coordinate for name, coordinate in given.items() if name not in ragged}
    for name, item in fields.items():
        for key, points in item.coords.items():
            if not set(ragged) & set(item.dims_of(key)):
                own = Coordinate(item.dims_of(key), points, item.coord_attrs.get(key, {}))
                first = coords.get(key, own)
                coords[key] = replace(first, attrs={**own.attrs, **first.attrs})
        coord_units |= _coord_units(item)
        dims = naming.name_axes(name, item, fixed, "dim" if len(fields) == 1 else f"{name}_dim")
        shape = tuple(
            len(coords[dim].values) if dim in coords and dim not in ragged else size
            for dim, size in zip(dims, item.values.shape, strict=True)
        )
        if len(along := [dim for dim in dims if dim in ragged]) > 1:
            raise RunFailure(
                f"output {name!r} differs between runs along both {along[0]!r} and {along[1]!r}",
                f"Name one, as in ragged={along[0]!r}, and pass interpolate=True for the other.",
            )
        dtype = "float32" if item.values.dtype == np.float32 else "float64"
        outputs[name] = Output(dims, shape, dtype, item.attrs, ragged="".join(along))
    _check_labels(Schema(outputs, coords), fixed)
    for dim in ragged:
        records = ragged_dims.records_for(dim, fields, given.get(dim))
        for name in outputs.keys() & {*records, ragged_dims.point_dim(dim)}:
            raise RunFailure(f"the name {name!r} is reserved", "The study adds that by itself.")
        outputs |= records
    schema, masks = Schema(outputs, coords, coord_units, keep_missing=True), {}
    for name, values in schema.conform(fields, interpolate).items():
        gaps = np.isnan(values)
        if outputs[name].ragged:
            gaps = gaps.all(axis=outputs[name].ragged_axis, keepdims=True)
        if gaps.any():
            masks[name] = gaps
    return replace(schema, masks=masks)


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
