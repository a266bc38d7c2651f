"""Read each kind of container with its names, units, masks and dates.

Only what is known to hold nothing but numbers is handed to NumPy as it is. Anything else that
NumPy can convert is kept with a doubt.
"""

import array
import numbers
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask.models import frames, grids, labels, units
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fields import DEFAULT_NAME, UNNAMED, Field, is_a, library_of, plain_attrs

_NUMBERS = frozenset({float, int, bool, np.float64, np.float32, np.int64})
_PLAIN_ARRAYS = frozenset({np.ndarray, np.memmap, np.matrix})
_PLAIN = (numbers.Number, Decimal, np.generic, str, bytes, range, array.array, memoryview)
_PLAIN_LIBRARIES = frozenset({"jax", "jaxlib", "tensorflow", "openturns", "casadi", "roadrunner"})
_SEQUENCES = (list, tuple, deque)
_AS_A_CURVE = 'pd.Series(values, pd.Index(time, name="time"))'


def read(value: Any) -> dict[str, Field]:
    """Name and read the outputs in any container."""
    value = frames.recognised(value)
    parts = parts_of(value)
    return _flatten([(name_of(value), value)] if parts is None else parts, "")


def name_of(value: object) -> str:
    name = None if library_of(value) == "dask" else getattr(value, "name", None)
    return name if isinstance(name, str) and name else DEFAULT_NAME


def read_one(name: str, value: Any, *, runs_first: bool = False) -> Field:
    """Read a container of one output.

    With `runs_first`, a list holds one item for each run, and its items must agree in everything.
    """
    if type(value) in _NUMBERS or (type(value) is np.ndarray and value.dtype.kind == "f"):
        return Field(np.asarray(value))
    if isinstance(value, _SEQUENCES):
        return _from_sequence(name, value, runs_first)
    if type(value) in _PLAIN_ARRAYS and value.dtype.kind == "O":
        return _from_objects(name, value, runs_first)
    if not (outer := _labelled(value)):
        return _unlabelled(name, value)
    inner = read_one(name, outer.values)
    coords = {key: labels.read(points) for key, points in outer.coords.items()}
    return replace(
        outer,
        values=without_fill(inner.values, outer.attrs),
        coords={key: points for key, (points, _) in coords.items()},
        attrs={**plain_attrs(outer.attrs), **inner.attrs},
        coord_attrs={
            key: plain_attrs(outer.coord_attrs.get(key, {})) | attrs
            for key, (_, attrs) in coords.items()
        },
        doubts=outer.doubts + inner.doubts,
    )


def parts_of(value: Any) -> list[tuple[Any, Any]] | None:
    """List the named parts of a mapping, of a table, or of a list of those."""
    if isinstance(value, Mapping):
        return list(value.items())
    if not (isinstance(value, _SEQUENCES) and value):
        return frames.columns(value)
    if isinstance(value[0], _SEQUENCES) or parts_of(frames.recognised(value[0])) is None:
        return None
    records = [dict(parts_of(frames.recognised(item)) or ()) for item in value]
    if any(record.keys() != records[0].keys() for record in records):
        raise RunFailure("the items of a list have different names")
    return [(key, [record[key] for record in records]) for key in records[0]]


def _flatten(parts: Sequence[tuple[Any, Any]], prefix: str) -> dict[str, Field]:
    fields: dict[str, Field] = {}
    for key, part in parts:
        name, value = f"{prefix}{key}", frames.recognised(part)
        inner = parts_of(value)
        found = {name: read_one(name, value)} if inner is None else _flatten(inner, f"{name}.")
        if not name or fields.keys() & found.keys():
            raise RunFailure(f"the output name {name!r} is empty or used twice")
        fields |= found
    return fields


def _labelled(value: Any) -> Field | None:
    """Take the labels off a pandas or xarray object. Neither they nor the values are read yet."""
    if is_a(value, "pandas", "Series"):
        if value.index.nlevels == 1:
            return frames.on_index(value)
        if not value.index.is_unique:
            raise RunFailure("a MultiIndex repeats some of its labels", "Keep one row for each.")
        value = value.to_xarray()
    if is_a(value, "xarray", "Variable"):
        return Field(value.data, tuple(map(str, value.dims)), attrs=value.attrs)
    if is_a(value, "xarray", "DataArray"):
        stacked = [dim for dim, index in value.indexes.items() if index.nlevels > 1]
        coords = {
            str(name): coord
            for name, coord in value.coords.items()
            if coord.ndim and not (name in stacked and name in value.dims)
        }
        return Field(
            value.data,
            tuple(map(str, value.dims)),
            coords,
            value.attrs,
            {name: coord.attrs for name, coord in coords.items()},
            {name: tuple(map(str, c.dims)) for name, c in coords.items() if c.dims != (name,)},
        )
    if is_a(value, "netCDF4", "Variable"):
        return Field(value[...], attrs={"units": getattr(value, "units", None)})
    if is_a(value, "h5py", "Dataset") or is_a(value, "zarr", "Array"):
        return Field(value[...], attrs=dict(value.attrs))
    return value if isinstance(value, Field) else None


def without_fill(values: Any, attrs: Mapping[str, Any]) -> Any:
    """A variable that was read from a file without decoding still holds its mark for no data."""
    for marks in (np.ravel(attrs[key]) for key in ("_FillValue", "missing_value") if key in attrs):
        if marks.dtype.kind in "iuf":
            marks = marks.astype(values.dtype) if values.dtype.kind == "f" else marks
            values = np.where(np.isin(values, marks), np.nan, values)
    return values


def _unlabelled(name: str, value: Any) -> Field:
    if value is None:
        raise RunFailure(f"output {name!r} is None", "Does the model end with a return statement?")
    value, attrs = units.split(value)
    if attrs:
        return replace(read_one(name, value), attrs=attrs)
    if isinstance(value, np.ma.MaskedArray) or is_a(value, "astropy.utils.masked", "Masked"):
        data = value.unmasked if hasattr(value, "unmasked") else value.data
        if data.dtype.kind == "O":
            data = np.where(value.mask, np.nan, data)
        inner = read_one(name, data)
        return replace(inner, values=np.where(value.mask, np.nan, inner.values))
    if (unwrapped := _unwrapped(value)) is not value:
        return read_one(name, unwrapped)
    values = _numbers(name, value)
    known = type(value) in _PLAIN_ARRAYS or isinstance(value, _PLAIN)
    if known or library_of(value) in _PLAIN_LIBRARIES:
        return Field(values)
    doubt = (
        f"The output {name!r} comes as a {library_of(value)}.{type(value).__name__}, a type that "
        "is not known here. Only its numbers are kept, without any names, units or mask that it "
        "has. If that is right, return np.asarray(...) of it; if not, a dict or an xarray object."
    )
    return Field(values, doubts=(doubt,))


def _unwrapped(value: Any) -> Any:
    """Open the containers of other libraries that hold one array and nothing else."""
    if is_a(value, "torch", "Tensor"):
        return value.detach().cpu().numpy()
    if is_a(value, "dask.array", "Array"):
        return value.compute(scheduler="synchronous")
    if is_a(value, "scipy.sparse", "sparray", "spmatrix"):
        return value.toarray()
    return frames.column_values(value)


def _from_objects(name: str, cells: NDArray[np.object_], runs_first: bool) -> Field:
    """Read an array of objects, where None is a gap and text may spell a number."""
    items = [
        np.nan if c is None or is_a(c, "pandas.api.typing", "NAType") else c for c in cells.flat
    ]
    try:
        items = [float(item) if isinstance(item, str) else item for item in items]
    except ValueError:
        raise RunFailure(f"output {name!r} holds text, not numbers") from None
    flat = _from_sequence(name, items, runs_first)
    dims = flat.dims and (UNNAMED,) * cells.ndim + flat.dims[1:]
    return replace(flat, values=flat.values.reshape(cells.shape + flat.values.shape[1:]), dims=dims)


def _numbers(name: str, value: Any) -> NDArray[Any]:
    try:
        values = np.asarray(value)
        if values.dtype.kind == "O":
            values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise RunFailure(
            f"output {name!r} is not an array of numbers but a {type(value).__name__}",
            f"{error}\nReturn numbers, arrays, a pandas or xarray object, or a dict of those.",
        ) from None
    if values.dtype.kind == "c":
        raise RunFailure(
            f"output {name!r} is complex", "Return its real and imaginary parts as two outputs."
        )
    if values.dtype.kind not in "biuf":
        raise RunFailure(
            f"output {name!r} holds {values.dtype.name} values, not numbers",
            "Leave it out. If it labels other outputs, make it their pandas index.",
        )
    return values


def _from_sequence(name: str, items: Sequence[Any], runs_first: bool) -> Field:
    if set(map(type, items)) <= _NUMBERS:
        stacked = Field(_numbers(name, items))
    else:
        parts = [_item(name, item) for item in items]
        curve = isinstance(items, tuple) and not runs_first and _starts_with_time(parts)
        if any(sorted(part.values.shape) != sorted(parts[0].values.shape) for part in parts):
            raise _irregular(name, parts, curve)
        stacked = _stacked(name, parts, runs_first)
        if curve:
            return _doubted(
                stacked,
                f"The output {name!r} is a tuple that looks like (time, values), so its times "
                f"count as values of the output. Return {_AS_A_CURVE}, or a DataFrame on that "
                "index. If its first part is an output too, return a list.",
            )
    if len(names := getattr(items, "_fields", ())) > 1:
        return _doubted(
            stacked,
            f"The output {name!r} is a named tuple, whose parts {', '.join(names)} are pooled "
            "without their names. Return its _asdict() for an output of each, or a list.",
        )
    return stacked


def _item(name: str, item: Any) -> Field:
    if item is None:
        return Field(np.asarray(np.nan))
    if not isinstance(item, _SEQUENCES) and parts_of(frames.recognised(item)) is not None:
        raise RunFailure(
            f"output {name!r} has a table or a dict inside a list", "Return its parts in a dict."
        )
    return read_one(name, item)


def _starts_with_time(parts: Sequence[Field]) -> bool:
    time = parts[0].values
    if len(parts) < 2 or time.ndim != 1 or time.size < 3 or parts[0].coords:
        return False
    steps = np.diff(time.astype(float))
    rising = (steps >= 0).all() and (steps > 0).mean() > 0.5
    return bool(rising and all(time.size in part.values.shape for part in parts))


def _irregular(name: str, parts: Sequence[Field], curve: bool = False) -> RunFailure:
    shapes = list(dict.fromkeys(part.values.shape for part in parts))
    advice = "Return outputs of different shapes in a dict."
    if curve:
        advice = f"If the first is the time, return {_AS_A_CURVE}, or a DataFrame on that index."
    return RunFailure(
        f"output {name!r} is not an array of numbers",
        f"Its parts have the shapes {', '.join(map(str, shapes[:4]))}. {advice}",
    )


def _stacked(name: str, parts: Sequence[Field], runs_first: bool) -> Field:
    """Put fields along a new first axis, with the labels and units that they share."""
    first = next((part for part in parts if part.dims), parts[0])
    aligned = [grids.aligned(part, first) for part in parts]
    found = [part.attrs.get("units") for part in parts]
    differing = ["labels"] * any(values is None for values in aligned)
    differing += ["units"] * (len(set(found) - {None}) > 1)
    if differing and runs_first:
        raise RunFailure(
            f"the runs of output {name!r} have different {' and '.join(differing)}",
            "Bring them to one grid and one unit.",
        )
    if "labels" in differing:
        first, aligned = first.bare(), [part.values for part in parts]
    if len({np.shape(values) for values in aligned}) > 1:  # type: ignore[arg-type]
        raise _irregular(name, parts)
    # Units that differ are all named, so that a change from run to run shows.
    named = [str(u) for u in (found if "units" in differing else set(found)) if u is not None]
    stacked = replace(
        first,
        values=np.stack(aligned),  # type: ignore[arg-type]
        dims=(UNNAMED, *first.dims) if first.dims else None,
        attrs={"units": ", ".join(named)} if named else {},
        doubts=tuple(dict.fromkeys(doubt for part in parts for doubt in part.doubts)),
    )
    if not differing:
        return stacked
    return _doubted(
        stacked,
        f"The parts of the output {name!r} have different {' and '.join(differing)}, and are "
        "pooled as plain numbers. Return them in a dict, for an output of each.",
    )


def _doubted(item: Field, doubt: str) -> Field:
    return replace(item, doubts=(*item.doubts, doubt))
