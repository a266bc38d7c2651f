"""Notice that a model has changed, and say where.

A fingerprint digests the model's code, the user's own functions and classes that it uses, and every
value that they refer to. Comments, docstrings, line numbers and file names do not count. Files that
a model opens by itself, and the code of installed packages, are out of its sight.
"""

import ast
import dataclasses
import enum
import functools
import re
import sys
import types
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from sobol_dask.models import source, values
from sobol_dask.models.local_code import is_local, local_file
from sobol_dask.models.protocol import Described, Wrapper

VERSION = 2
_CODE_READERS = {"bytecode": source.bytecode_of, "source": source.source_of}
_FRAMES_FOR_A_LEVEL = 8  # Where pickle needs one, so that whatever can be sent can be read.

Fingerprint = dict[str, Any]


def fingerprint(model: object) -> Fingerprint:
    """Digest code twice: bytecode is what runs, but only source compares across Pythons."""
    walk, limit = _Walk(), sys.getrecursionlimit()
    sys.setrecursionlimit(limit * _FRAMES_FOR_A_LEVEL)
    try:
        walk.add("the model", model)
    finally:
        sys.setrecursionlimit(limit)
    return {
        "version": VERSION,
        "python": f"{sys.version_info.major}.{sys.version_info.minor}",
        **{kind: walk.digests(read) for kind, read in _CODE_READERS.items()},
        "unreadable": sorted(walk.unreadable),
    }


def changed_parts(old: Fingerprint, new: Fingerprint) -> list[str]:
    kind = "bytecode" if old["python"] == new["python"] else "source"
    before, after = old[kind], new[kind]
    return [part for part in {**after, **before} if before.get(part) != after.get(part)]


class _Walk:
    """Gathers named parts. A function or a class adds parts of its own, and is known by name."""

    def __init__(self) -> None:
        self.unreadable: set[str] = set()
        self._parts: defaultdict[str, set[str | types.CodeType]] = defaultdict(set)
        self._seen: dict[int, tuple[object, str]] = {}
        self._part, self._module = "", ""

    def add(self, part: str, value: object, module: str | None = None) -> None:
        outer = self._part, self._module
        self._part, self._module = part, module or self._module
        found = self._view(value)
        self._parts[part].add(found)
        self._part, self._module = outer

    def digests(self, read_code: Callable[[types.CodeType], object]) -> dict[str, str]:
        def text(item: str | types.CodeType) -> str:
            return item if isinstance(item, str) else repr(read_code(item))

        return {part: _digest(sorted(map(text, items))) for part, items in self._parts.items()}

    def _view(self, value: Any) -> str:
        """Reduce a value to text that is the same in every process."""
        if isinstance(value, Wrapper) and not is_local(type(value).__module__):
            for part, item in value.fingerprint().items():
                self.add(part, item)
            return self._view(value.model)
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if (found := values.plain_digest(value)) is None:
            # Holding the value keeps its id from being used again; the first entry ends cycles.
            self._seen[id(value)] = value, getattr(type(value), "__name__", "")
            try:
                found = _digest(self._view_object(value))
            except (values.Unreadable, RecursionError):
                # Such a value cannot be sent, so workers build it from its module. Take that.
                self._source_file(self._module)
                found = self._unreadable(value, values.plain_attributes(value))
            except values.Unsteady:
                found = self._unreadable(value, re.sub(r" at 0x\w+", "", repr(value)))
        self._seen[id(value)] = value, found
        return found

    def _view_object(self, value: Any) -> object:
        kind = type(value)
        if kind in (list, tuple):
            return [self._view(item) for item in value]
        if kind in (dict, types.MappingProxyType):
            return self._view(list(value)), self._view(list(value.values()))
        if isinstance(value, set | frozenset):
            return sorted([self._view(item) for item in value])
        if isinstance(value, enum.Enum):
            return value.name, self._view(value.value)
        if isinstance(value, types.ModuleType):
            return self._whole_module(value)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.CodeType):
            self._parts[f"the code of {value.co_name}"].add(value)
            return value.co_name
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.MethodType):
            return self._view([value.__func__, value.__self__])
        if isinstance(value, functools.cached_property):
            return self._view(value.func)
        if isinstance(value, Described):
            for part, item in value.fingerprint().items():
                self.add(part, item)
            if not is_local(kind.__module__):
                return kind.__name__
        return self._view(kind), self._view(values.contents(value))

    def _function(self, function: types.FunctionType) -> object:
        name, module = function.__name__, function.__globals__.get("__name__")
        cells, defaults = source.closure_of(function), _defaults(function)
        if not is_local(module):
            if _is_importable(function):
                return name
            # A library's wrapper may enclose the user's function and its settings.
            return name, self._view([cells, defaults])
        code = function.__code__
        self._view(code)
        self.add(f"the defaults of {name}", defaults, module)
        for key, value in vars(function).items():
            self.add(f"the value of {name}.{key}", value, module)
        used = source.names_in(code, "LOAD_ATTR", "LOAD_METHOD")
        looks_up = source.names_in(code, "LOAD_GLOBAL") & {"getattr", "vars"}
        self._variables(source.globals_of(function) | cells, set() if looks_up else used, module)
        for imported in sorted(source.names_in(code, "IMPORT_NAME")):
            self._source_file(imported)
        return name

    def _variables(self, variables: Mapping[str, object], used: set[str], module: Any) -> None:
        """Of one of the user's modules, take the members that are used, where the code shows."""
        for name, value in sorted(variables.items()):
            if name.startswith("__"):
                continue
            own = isinstance(value, types.ModuleType) and is_local(value.__name__)
            if own and (members := used & vars(value).keys()):
                inner = {key: vars(value)[key] for key in members}
                self._variables(inner, used - {name}, vars(value)["__name__"])
            else:
                self.add(f"the value of {name}", value, module)

    def _whole_module(self, module: types.ModuleType) -> str:
        if is_local(module.__name__):
            self._variables(vars(module), set(), module.__name__)
        return module.__name__

    def _class(self, cls: type) -> str:
        for base in cls.__mro__:
            if not is_local(base.__module__) and "<locals>" not in base.__qualname__:
                continue
            members = {k: v for k, v in sorted(vars(base).items()) if _is_written(base, k, v)}
            if dataclasses.is_dataclass(base):
                for field in dataclasses.fields(base):
                    members[field.name] = field.default, field.default_factory
            members["defaults"] = getattr(base, "_field_defaults", None), members.get("defaults")
            self.add(f"the class {base.__name__}", members, base.__module__)
        return cls.__name__

    def _source_file(self, module: str) -> None:
        if file := local_file(module):
            self.add(f"the file {file.name}", _normal_source(file))

    def _unreadable(self, value: object, sign: object) -> str:
        self.unreadable.add(f"{self._part} (a {type(value).__name__})")
        return _digest([type(value).__name__, sign])


def _digest(view: object) -> str:
    return values.digest(repr(view).encode(errors="replace"))


def _defaults(function: types.FunctionType) -> list[object]:
    return [function.__defaults__, function.__kwdefaults__]


def _is_importable(function: types.FunctionType) -> bool:
    module = function.__module__
    found: object = sys.modules.get(module)
    for name in function.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is function and not is_local(module)


def _is_written(cls: type, name: str, member: object) -> bool:
    """Tell a class's own members from those that Python and its decorators add."""
    if name.startswith("__") and name.endswith("__"):
        function = getattr(member, "__func__", member)
        return (
            isinstance(function, types.FunctionType)
            and function.__globals__.get("__name__", "__main__") == cls.__module__
            and not function.__code__.co_qualname.startswith("__create_fn__")
        )
    machinery = name.startswith("_abc_") or (issubclass(cls, enum.Enum) and name[0] == "_")
    return not (machinery or isinstance(member, types.MemberDescriptorType))


def _normal_source(file: Path) -> str | bytes:
    data = file.read_bytes()
    try:
        return ast.unparse(ast.parse(data))
    except (SyntaxError, ValueError):
        return data
