"""Notice that a model has changed, and say where.

A fingerprint digests the model's code, the user's own functions and classes that it uses, and the
data that they refer to. Comments, docstrings, line numbers and file names do not count. Files that
a model opens by itself, and the insides of installed packages, are out of its sight.
"""

import ast
import contextlib
import datetime
import dis
import enum
import functools
import hashlib
import inspect
import numbers
import os
import sys
import textwrap
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from sobol_dask.models.local_code import is_local

_SCALARS = (str, bytes, numbers.Number, np.generic, range, slice, datetime.date, datetime.timedelta)
_SEQUENCES = (list, tuple)
_SETS = (set, frozenset)


def fingerprint(model: object) -> dict[str, Any]:
    """Digest each part twice: bytecode is what runs, but only source compares across Pythons."""
    return {
        "python": f"{sys.version_info.major}.{sys.version_info.minor}",
        "bytecode": _Walk(_bytecode).parts_of(model),
        "source": _Walk(_source).parts_of(model),
    }


def changed_parts(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    kind = "bytecode" if old["python"] == new["python"] else "source"
    before, after = old[kind], new[kind]
    return [part for part in {**after, **before} if before.get(part) != after.get(part)]


def name_of(model: object) -> str:
    model = model.func if isinstance(model, functools.partial) else model
    return str(getattr(model, "__name__", type(model).__name__))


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
        code, name = function.__code__, function.__name__
        cells = {}
        for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                cells[variable] = cell.cell_contents
        if not is_local(function.__globals__.get("__name__")):
            # A library's wrapper may enclose the user's function and its settings.
            return name, [self._view(value) for value in cells.values() if _is_inert(value)]
        self._add(f"the code of {name}", self._read_code(code))
        self._add(
            f"the defaults of {name}", self._view([function.__defaults__, function.__kwdefaults__])
        )
        steps = list(_instructions(code))
        loaded = {s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        attributes = {s.argval for s in steps if s.opname in ("LOAD_ATTR", "LOAD_METHOD")}
        used = {key: function.__globals__[key] for key in loaded & function.__globals__.keys()}
        self._variables(used | cells, attributes)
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


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        if isinstance(step.argval, types.CodeType):
            yield from _instructions(step.argval)
        else:
            yield step


def _bytecode(code: types.CodeType) -> object:
    def argument(step: dis.Instruction) -> object:
        return sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval

    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return arguments, [(step.opname, argument(step)) for step in _instructions(code)]


def _source(code: types.CodeType) -> object:
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(code))))
    except (OSError, SyntaxError, TypeError):
        return _bytecode(code)
