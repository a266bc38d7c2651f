"""Take any value apart, as far as what it is made of, so that it can be digested.

An object is read as pickle would read it, which reaches the state of compiled classes too. What
differs between two equal objects is left out: caches, addresses, and pandas' inner arrangement.
"""

import copyreg
import ctypes
import datetime
import decimal
import functools
import hashlib
import io
import logging
import marshal
import numbers
import os
import random
import re
import threading
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from sobol_dask.models.fields import is_a
from sobol_dask.models.local_code import is_local

_PRIMITIVES = {type(None), bool, int, float, complex, str, bytes}
_SCALARS = (numbers.Number, str, np.generic, range, slice, datetime.date, datetime.timedelta)
# These are new in each process. Noise from a generator is for the repeated runs to find.
_STATELESS = (
    *(type(threading.Lock()), type(threading.RLock()), threading.local, threading.Condition),
    *(logging.Logger, io.TextIOWrapper, type(os.environ), random.Random, decimal.Context),
)
_STATELESS_IF_IMPORTED = (("numpy.random", "RandomState"), ("pint", "UnitRegistry"))
_INCIDENTAL = re.compile(r"cache|memo(?!r)|(?:^|_)(?:hash|uuid|p?id|ptr|handle|timer)$")
_HOOKS = ("__reduce__", "__reduce_ex__", "__getstate__", "__setstate__")


class Unreadable(Exception):
    """Neither pickle nor Python can look inside a value."""


class Unsteady(Exception):
    """A value writes itself out differently each time, say with a temporary file's name."""


def digest(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def plain_digest(value: Any, depth: int = 4) -> str | None:
    """Digest a number, text, an array, or nested lists of those. Give None for anything else."""
    kind = type(value)
    if kind in _PRIMITIVES or (kind in (list, tuple) and set(map(type, value)) <= _PRIMITIVES):
        return digest(marshal.dumps(value, 2))  # Later versions record which objects are shared.
    if isinstance(value, _SCALARS) and not is_local(kind.__module__):
        return digest(str((kind.__name__, value)).encode(errors="replace"))
    if kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
        return f"{value.dtype.descr}{value.shape}{_array_digest(value)}"
    if kind in (list, tuple) and depth:
        if set(map(type, value)) == {np.float64}:
            return plain_digest(np.array(value))
        items = []
        for item in value:
            items.append(plain_digest(item, depth - 1))
            if items[-1] is None:
                return None
        return digest(repr(items).encode())
    return None


def _array_digest(array: np.ndarray) -> str:
    """Hash in row order, without a whole copy of an array that is in another."""
    hasher = hashlib.sha256()
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    for piece in np.nditer(array, flags, order="C", buffersize=2**16):
        hasher.update(np.asarray(piece).tobytes())
    return hasher.hexdigest()[:16]


def contents(value: Any) -> object:
    """Give the values that an object is made of, or raise Unreadable."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, _STATELESS) or any(is_a(value, *kind) for kind in _STATELESS_IF_IMPORTED):
        return None
    if isinstance(value, np.random.Generator):
        seed = getattr(value.bit_generator.seed_seq, "entropy", None)
        return None if isinstance(seed, int) and seed >> 64 else seed  # Nobody types such a seed.
    if isinstance(value, ctypes.CDLL):
        library = Path(value._name or "")
        return library.read_bytes() if library.is_file() else value._name
    if type(value) is np.ndarray:
        return value.shape, value.ravel().tolist()
    if not is_local(type(value).__module__):
        if (labelled := _labelled(value)) is not None:
            return labelled
        if callable(value) and "__wrapped__" in attributes(value):
            # A compiler or a cache around a function. Its private state is what it has made so far.
            public = {k: v for k, v in plain_attributes(value).items() if k[0] != "_"}
            return value.__wrapped__, public
    return _as_pickled(value), plain_attributes(value) if _hides_state(value) else None


def attributes(value: object) -> dict[str, Any]:
    found = {}
    for base in type(value).__mro__:
        for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
            if isinstance(slot, types.MemberDescriptorType) and hasattr(value, name):
                found[name] = getattr(value, name)
    return found | dict(getattr(value, "__dict__", {}))


def plain_attributes(value: object) -> dict[str, str]:
    """Digest the attributes that are plain data, but for those that look like caches or handles."""
    names = sorted(item for item in attributes(value).items() if isinstance(item[0], str))
    digests = {k: plain_digest(v) for k, v in names if v is not None and not _INCIDENTAL.search(k)}
    return {name: found for name, found in digests.items() if found and name[:2] != "__"}


def pickles_itself(cls: type) -> bool:
    """Tell whether somebody chose, in Python, what of this class is pickled."""
    return any(isinstance(getattr(cls, hook, None), types.FunctionType) for hook in _HOOKS)


def _hides_state(value: object) -> bool:
    cls = type(value)
    return (is_local(cls.__module__) and pickles_itself(cls)) or isinstance(value, np.ndarray)


def _labelled(value: Any) -> object:
    """Read pandas and xarray objects by their public faces, which outlast their releases."""
    if is_a(value, "pandas", "DataFrame"):
        columns = [_column(column) for _, column in value.items()]
        return value.index, value.columns, columns, value.attrs
    if is_a(value, "pandas", "Series"):
        return value.name, value.index, _column(value), value.attrs
    if is_a(value, "pandas", "MultiIndex"):
        return [value.get_level_values(level) for level in range(value.nlevels)]
    if is_a(value, "pandas", "Index"):
        return value.name, _column(value)
    if is_a(value, "xarray", "Variable"):
        return value.dims, value.data, value.attrs
    if is_a(value, "xarray", "DataArray"):
        return value.name, value.variable, dict(sorted(value.coords.variables.items(), key=_key))
    if is_a(value, "xarray", "Dataset"):
        return dict(sorted(value.variables.items(), key=_key)), value.attrs
    if is_a(value, "dask.array", "Array"):
        return value.name  # A token of how it is computed.
    return None


def _column(column: Any) -> object:
    if zone := getattr(column.dtype, "tz", None):
        return str(zone), column.to_numpy("datetime64[ns]")
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy()
    return column.to_numpy(object, na_value=None).tolist()


def _key(item: tuple[object, object]) -> str:
    return str(item[0])


def _as_pickled(value: Any) -> object:
    cls = type(value)
    reducer = copyreg.dispatch_table.get(cls) or cloudpickle.Pickler.dispatch_table.get(cls)
    try:
        reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return reduced
        arguments, state, items, pairs = (list(reduced) + [None] * 3)[1:5]
        items, pairs = list(items or ()), list(pairs or ())
    except RecursionError:
        raise
    except Exception:
        raise Unreadable from None
    if not reducer and (written := _documents(state)) and pickles_itself(cls):
        again: Any = value.__reduce_ex__(4)
        if written != _documents(again[2]):
            raise Unsteady
    return arguments, _lasting(cls, state), items, pairs


def _documents(state: object) -> list[object]:
    parts = state.values() if isinstance(state, dict) else [state]
    return [_lasting(object, part) for part in parts if isinstance(part, str | bytes)]


def _lasting(cls: type, state: object) -> object:
    """Put attributes in order, without those that a library fills in by itself."""
    if type(state) is tuple:
        return [_lasting(cls, part) for part in state]
    if isinstance(state, str):  # Cantera's is a document that says when it was written.
        return re.sub(r"(?m)^date: .*\d\d:\d\d:\d\d.*$", "", state, count=1)
    if not isinstance(state, Mapping):
        return state

    def incidental(name: str) -> bool:
        lazy = isinstance(getattr(cls, name, None), functools.cached_property)
        return lazy or name == "__doc__" or (name[:1] == "_" and bool(_INCIDENTAL.search(name)))

    own = is_local(cls.__module__) or cls is types.SimpleNamespace
    return {k: v for k, v in sorted(state.items(), key=_key) if own or not incidental(str(k))}
