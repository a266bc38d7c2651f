"""The fingerprint as release 0.1.0 took it, by which its studies know their model.

It must give the same digests for ever. It is used once for such a study, which from then on has
the present fingerprint.
"""

import datetime
import enum
import functools
import hashlib
import numbers
import os
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sobol_dask.models import editions
from sobol_dask.models.isolated import Isolated
from sobol_dask.models.local_code import is_local
from sobol_dask.models.protocol import Wrapper
from sobol_dask.models.source import bytecode_of, closure_of, globals_of, names_in, source_of

_SCALARS = (str, bytes, numbers.Number, np.generic, range, slice, datetime.date, datetime.timedelta)
_SEQUENCES = (list, tuple)
_SETS = (set, frozenset)


def fingerprint_v1(model: object) -> dict[str, Any]:
    model = model.model if isinstance(model, Isolated) else model
    with editions.reading_by(1):
        return {
            "python": f"{sys.version_info.major}.{sys.version_info.minor}",
            "bytecode": _Walk(bytecode_of).parts_of(model),
            "source": _Walk(source_of).parts_of(model),
        }


class _Walk:
    def __init__(self, read_code: Callable[[types.CodeType], object]) -> None:
        self._read_code = read_code
        self._parts: dict[str, str] = {}
        self._seen: dict[int, tuple[object, object]] = {}

    def parts_of(self, model: object) -> dict[str, str]:
        self._add("the model", self._view(model))
        return self._parts

    def _add(self, part: str, view: object) -> None:
        self._parts[part] = _digest(repr((self._parts.get(part), view)).encode())

    def _view(self, value: Any) -> object:
        """Reduce a value to plain data that is the same in every process."""
        if isinstance(value, enum.Enum):
            return value.name, self._view(value.value)
        if value is None or isinstance(value, _SCALARS):
            return repr(value)
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if id(value) not in self._seen:
            # Holding the value keeps its id from being used again; the first entry ends cycles.
            self._seen[id(value)] = value, None
            view = self._view_object(value)
            self._seen[id(value)] = value, view and _digest(repr(view).encode())
        return self._seen[id(value)][1]

    def _view_object(self, value: Any) -> object:
        if isinstance(value, np.ndarray):
            data = self._view(value.tolist()) if value.dtype.hasobject else _digest(value.tobytes())
            return value.dtype.str, value.shape, data
        if isinstance(value, _SEQUENCES):
            return [self._view(item) for item in value]
        if isinstance(value, _SETS):
            return sorted(repr(self._view(item)) for item in value)
        if isinstance(value, dict | types.MappingProxyType):
            return [(self._view(key), self._view(item)) for key, item in value.items()]
        if isinstance(value, types.ModuleType):
            return value.__name__
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, functools.partial):
            return self._view([value.func, value.args, value.keywords])
        if isinstance(value, types.MethodType):
            return self._view([value.__func__, value.__self__])
        if isinstance(value, property):
            return self._view(value.fget)
        return self._instance(value)

    def _function(self, function: types.FunctionType) -> object:
        code, name, cells = function.__code__, function.__name__, closure_of(function)
        if not is_local(function.__globals__.get("__name__")):
            # A library's wrapper may enclose the user's function and its settings.
            return name, [self._view(value) for value in cells.values() if _is_inert(value)]
        self._add(f"the code of {name}", self._read_code(code))
        self._add(
            f"the defaults of {name}", self._view([function.__defaults__, function.__kwdefaults__])
        )
        self._variables(globals_of(function) | cells, names_in(code, "LOAD_ATTR", "LOAD_METHOD"))
        return None

    def _variables(self, variables: Mapping[str, object], attributes: set[str]) -> None:
        for name, value in sorted(variables.items()):
            if name.startswith("__"):
                continue
            if isinstance(value, types.ModuleType) and is_local(value.__name__):
                members = {key: vars(value)[key] for key in attributes & vars(value).keys()}
                self._variables(members, attributes - {name})
            elif (view := self._view(value)) is not None:
                self._add(f"the value of {name}", view)

    def _class(self, cls: type) -> object:
        for base in cls.__mro__:
            if is_local(base.__module__):
                for name, member in sorted(vars(base).items()):
                    if name in ("__call__", "__init__", "__post_init__") or name[:2] != "__":
                        self._add(f"the class {base.__name__}", (name, self._view(member)))
        return cls.__name__

    def _instance(self, value: Any) -> object:
        cls = type(value)
        if isinstance(value, Wrapper) and not is_local(cls.__module__):  # There was one kind.
            self._add("the projected model", self._view(value.model))
        if callable(getattr(cls, "fingerprint", None)) and not is_local(cls.__module__):
            for part, item in value.fingerprint().items():
                self._add(part, self._view(item))
            return cls.__name__
        if isinstance(value, staticmethod | classmethod):
            return self._view(value.__func__)
        if cls.__module__.partition(".")[0] in ("pandas", "xarray") and hasattr(value, "to_dict"):
            return self._view(value.to_dict())
        slots = [name for base in cls.__mro__ for name in getattr(base, "__slots__", ())]
        state = {name: getattr(value, name, None) for name in slots if name[:2] != "__"}
        state |= getattr(value, "__dict__", {})
        if not (is_local(cls.__module__) or cls is types.SimpleNamespace):
            # A library's object may reach caches and the whole process; take its data only.
            state = {
                key: item
                for key, item in state.items()
                if (key == "__wrapped__" or not key.startswith("__"))
                and _is_inert(list(item.values()) if type(item) is dict and key[0] != "_" else item)
            }
        return (
            self._view(cls),
            getattr(value, "__name__", ""),
            self._view(dict(sorted(state.items()))),
        )


def _is_inert(value: object) -> bool:
    if isinstance(value, _SEQUENCES):
        return all(_is_inert(item) for item in value)
    return isinstance(value, (*_SCALARS, np.ndarray, types.FunctionType))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
