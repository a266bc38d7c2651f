"""Settle what a container leaves open: which part is a coordinate, and what the axes are called."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sobol_dask.models import grids, labels
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fields import DEFAULT_NAME, UNNAMED, Field
from sobol_dask.models.forms import Coordinate, Output, sizes_of

OTHER_NAME = "value"  # For an output without a name, where `y` is a coordinate.

Fields = Mapping[str, Field]


def settled(fields: Fields, given: Mapping[str, Coordinate], ragged: Collection[str]) -> Fields:
    """Arrange one of a study's first runs as the user's coordinates suggest."""
    sizes = sizes_of(given)
    lengths = {size for item in fields.values() for size in item.values.shape}
    spare = [size for dim, size in sizes.items() if size not in lengths and dim not in fields]
    square = list(sizes.values()).count(len(fields)) > 1
    if len(fields) in spare or square:
        fields = _pooled(fields)
    fields = _promoted(fields, [*(dim for dim in sizes if dim in given), *ragged])
    named = {dim for item in fields.values() for dim in item.axes}
    others = {size for dim, size in sizes.items() if dim not in named}
    fields = {
        name: item.bare() if _is_stack(item) and _renamed(item, sizes, others) else item
        for name, item in fields.items()
    }
    if list(fields) == [DEFAULT_NAME]:
        only = fields[DEFAULT_NAME]
        if DEFAULT_NAME in {*given, *sizes, *only.axes, *only.coords}:
            return {OTHER_NAME: only}
    return fields


def fitted(fields: Fields, outputs: Mapping[str, Output]) -> Fields:
    """Arrange any run as `settled` arranged the study's first ones."""
    if fields.keys() != outputs.keys():
        if len(outputs) == 1 and "columns" in next(iter(outputs.values())).attrs:
            fields = _pooled(fields)
        if list(fields) == [DEFAULT_NAME] and list(outputs) == [OTHER_NAME]:
            fields = {OTHER_NAME: fields[DEFAULT_NAME]}
    dims = {dim for output in outputs.values() for dim in output.dims}
    points = {dim: fields[dim] for dim in dims & fields.keys() if fields[dim].values.ndim == 1}
    if fields.keys() - points.keys() != outputs.keys():
        raise RunFailure(f"the run has outputs {list(fields)}, but the study has {list(outputs)}")
    ordered = {name: _in_order(name, fields[name], output) for name, output in outputs.items()}
    return {name: _on_points(name, item, points) for name, item in ordered.items()}


def name_axes(
    name: str, item: Field, given: Mapping[str, Coordinate], prefix: str
) -> tuple[str, ...]:
    """Match the axes without a name with the given coordinates, by length and then by order."""
    shape, sizes = item.values.shape, sizes_of(given)
    dims = [dim or f"{prefix}_{axis}" for axis, dim in enumerate(item.axes)]
    free = [axis for axis, dim in enumerate(item.axes) if dim == UNNAMED]
    for size in {shape[axis] for axis in free}:
        axes = [axis for axis in free if shape[axis] == size]
        fitting = [dim for dim, length in sizes.items() if length == size and dim not in item.axes]
        if fitting and len(fitting) != len(axes):
            raise RunFailure(
                f"output {name!r} has shape {shape}, so its match with {fitting} is unclear",
                "Return an xarray object with named dimensions.",
            )
        for axis, dim in zip(axes, fitting, strict=False):
            dims[axis] = dim
    return tuple(dims)


def times_as_outputs(runs: Sequence[Fields]) -> list[str]:
    """Doubt a column of times that differs between runs, whose rows are then not comparable."""
    return [
        f"The output {name!r} differs from run to run, and looks like the time of the others, "
        "which are then compared at different times. Make it their coordinate: pass "
        f"coords={{{name!r}: grid}} with interpolate=True, or pass ragged=True."
        for name, item in runs[0].items()
        if labels.is_time(name)
        and _takers(runs[0], name)
        and item.values.size > 2
        and (np.diff(item.values.astype(float)) >= 0).all()
        and not all(grids.same_grid(run[name].values, item.values) for run in runs)
    ]


def _pooled(fields: Fields) -> Fields:
    """Make one array of a table whose columns lie along a dimension in `coords`."""
    if not all(item.in_table and not item.coords for item in fields.values()):
        return fields
    values = np.stack([item.values for item in fields.values()], axis=-1)
    return {DEFAULT_NAME: Field(values, attrs={"columns": ", ".join(fields)})}


def _promoted(fields: Fields, dims: Collection[str]) -> Fields:
    """An output that bears the name of a dimension labels the others along it."""
    for dim in dims:
        if dim in fields and (takers := _takers(fields, dim)):
            fields = {
                name: item.along(dim, takers[name], fields[dim]) if name in takers else item
                for name, item in fields.items()
                if name != dim
            }
    return fields


def _takers(fields: Fields, dim: str) -> dict[str, int]:
    """Find in each other output the one axis without a name that is as long as this output."""
    points, found = fields[dim], {}
    for name, item in fields.items() if points.axes == (UNNAMED,) else ():
        lengths = zip(item.axes, item.values.shape, strict=True)
        axes = [axis for axis, own in enumerate(lengths) if own == (UNNAMED, points.values.size)]
        if name != dim and len(axes) == 1:
            found[name] = axes[0]
    return found


def _is_stack(item: Field) -> bool:
    """Tell a list of labelled arrays, whose axes `coords` may name in its own way."""
    return item.dims is not None and item.dims[:1] == (UNNAMED,)


def _renamed(item: Field, given: Collection[str], other_sizes: Collection[int]) -> bool:
    lengths = zip(item.axes, item.values.shape, strict=True)
    return any(dim and dim not in given and size in other_sizes for dim, size in lengths)


def _on_points(name: str, item: Field, points: Fields) -> Field:
    for axis, dim in enumerate(item.axes):
        if dim in points and dim not in item.coords:
            if item.values.shape[axis] != points[dim].values.size:
                raise RunFailure(f"output {name!r} is not as long as its {dim!r}")
            item = item.along(dim, axis, points[dim])
    return item


def _in_order(name: str, item: Field, output: Output) -> Field:
    """Give a field the output's dimensions, in the output's order."""
    if _is_stack(item) and not set(item.axes) <= {UNNAMED, *output.dims}:
        item = item.bare()
    if item.dims == output.dims:
        return item
    if item.dims is None and item.values.ndim != len(output.dims):
        raise RunFailure(
            f"output {name!r} has shape {item.values.shape}, but the study has {output.shape}"
        )
    unused = (dim for dim in output.dims if dim not in item.axes)
    dims = [dim or next(unused, UNNAMED) for dim in item.axes]
    if sorted(dims) != sorted(output.dims):
        raise RunFailure(
            f"output {name!r} has dimensions {item.dims}, but the study has {output.dims}"
        )
    values = item.values.transpose([dims.index(dim) for dim in output.dims])
    return replace(item, values=values, dims=output.dims)
