"""Send a model as bytes to workers that may not be able to import it, and see that it arrives."""

import functools
import io
import linecache
import os
import pickle
import sys
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from sobol_dask.errors import ModelError
from sobol_dask.models import values
from sobol_dask.models.fingerprint import Fingerprint, changed_parts, fingerprint
from sobol_dask.models.local_code import is_local, is_local_path
from sobol_dask.models.protocol import Model

_CACHED_FUNCTION = type(functools.cache(len))
_ADVICE = (
    "Build that object inside a function marked @functools.cache, and call that from the model; "
    "it then runs once on each worker."
)


@dataclass(frozen=True, repr=False)
class PickledModel:
    """A model with the user's own modules by value, and again by name for when that fails.

    Only what is sent by value is sure to be what the driver has. So a model that comes by name
    must prove, with its fingerprint, that it is the same.
    """

    by_value: bytes | None
    by_name: bytes | None
    fingerprint: Fingerprint
    paths: tuple[str, ...]
    folder: str
    repaired: tuple[str, ...]  # Classes that plain pickle would have turned into others.

    @classmethod
    def of(cls, model: Model) -> "PickledModel":
        payloads, errors, repaired = [], [], set[str]()
        for dump in (_dump_by_value, _dump):
            try:
                payloads.append(dump(model, repaired))
            except Exception as error:
                payloads.append(b"")
                errors.append(error)
        if not any(payloads):
            raise ModelError(f"The model cannot be sent to the workers: {errors[0]}. {_ADVICE}")
        by_value, by_name = payloads
        return cls(
            by_value=by_value or None,
            by_name=by_name if by_name not in (by_value, b"") else None,
            fingerprint=fingerprint(model),
            paths=tuple(str(Path(p).absolute()) for p in sys.path if is_local_path(str(p))),
            folder=str(Path.cwd()),
            repaired=tuple(sorted(repaired)),
        )

    def load(self) -> Model:
        """Load the model, where possible in the driver's folder and with its import path."""
        sys.path.extend(path for path in self.paths if path not in sys.path)
        if os.access(self.folder, os.X_OK):
            os.chdir(self.folder)
        if self.by_value:
            try:
                return _load(self.by_value)
            except Exception:
                if not self.by_name:
                    raise
        model = _load(self.by_name or b"")
        if changed := changed_parts(self.fingerprint, fingerprint(model)):
            raise ModelError(
                "Its module holds an object that cannot be pickled, so the worker imported it, and "
                f"got another version than the driver has ({', '.join(changed)}). {_ADVICE}"
            )
        return model


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes each object whose class has a say in its pickling, and so may get that wrong."""

    def __init__(self, file: io.BytesIO, repaired: set[str]) -> None:
        super().__init__(file)
        self.doubtful: list[object] = []
        self._repaired = repaired

    def reducer_override(self, obj: Any) -> Any:
        # A cached function pickles as its name alone, which a worker may not be able to import.
        if isinstance(obj, _CACHED_FUNCTION) and is_local(obj.__module__):
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        # cloudpickle drops file names, and a notebook's cells are no files. Tracebacks need both.
        if isinstance(obj, CodeType) and (name := obj.co_filename):
            return _located, (obj.replace(co_filename=""), name, linecache.getlines(name))
        cls: Any = type(obj)
        if not isinstance(obj, type | FunctionType | ModuleType) and _is_doubtful(cls):
            self.doubtful.append(obj)
            if _becomes_another(cls):
                self._repaired.add(cls.__name__)
                return object.__new__, (cls,), *obj.__reduce_ex__(4)[2:]
        return super().reducer_override(obj)


@functools.lru_cache(maxsize=1024)
def _is_doubtful(cls: Any) -> bool:
    plain = cls.__reduce_ex__ is object.__reduce_ex__ and cls.__reduce__ is object.__reduce__
    return not plain or values.pickles_itself(cls) or isinstance(cls.__new__, FunctionType)


@functools.lru_cache(maxsize=1024)
def _becomes_another(cls: Any) -> bool:
    """Pickle calls __new__ with no arguments, from which SciPy's Normal makes a StandardNormal."""
    hooks = ("__reduce__", "__reduce_ex__", "__getnewargs__", "__getnewargs_ex__")
    if all(getattr(cls, hook, None) is getattr(object, hook, None) for hook in hooks):
        with suppress(Exception):
            return isinstance(cls.__new__, FunctionType) and type(cls.__new__(cls)) is not cls
    return False


def _located(code: CodeType, name: str, lines: list[str]) -> CodeType:
    linecache.cache[name] = 0, None, lines, name
    return code.replace(co_filename=name)


def _cached(function: Model, parameters: dict[str, Any]) -> Model:
    return functools.lru_cache(**parameters)(function)


def _dump(model: Model, repaired: set[str]) -> bytes:
    """Follow the model with its doubtful objects, each beside a record of how the driver has it."""
    buffer = io.BytesIO()
    pickler = _Pickler(buffer, repaired)
    pickler.dump(model)
    pickler.dump([(obj, type(obj).__name__, _data_of(obj)) for obj in pickler.doubtful])
    return buffer.getvalue()


def _dump_by_value(model: Model, repaired: set[str]) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name not in registered and is_local(name) and module.__name__ == name:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return _dump(model, repaired)


def _data_of(obj: object) -> dict[str, str]:
    """A library's private attributes are its own affair, and so is a path that is made anew."""
    own, found = is_local(type(obj).__module__), values.attributes(obj)
    return {
        name: digest
        for name, digest in values.plain_attributes(obj).items()
        if (own or name[0] != "_") and not (isinstance(found[name], str) and "/" in found[name])
    }


def _load(payload: bytes) -> Model:
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    model = unpickler.load()
    for obj, kind, sent in unpickler.load():
        if harm := _harm(obj, kind, sent):
            raise ModelError(f"It refers to a {kind}, which {harm} when it is pickled. {_ADVICE}")
    return model


def _harm(obj: object, kind: str, sent: Mapping[str, str]) -> str | None:
    cls, arrived = type(obj), _data_of(obj)
    if cls.__name__ != kind and (sent or is_local(cls.__module__)):
        return f"turns into a {cls.__name__}"
    # What a class leaves out on purpose, it rebuilds or does without, unless a default steps in.
    for name, digest in sent.items():
        if arrived.get(name, digest) != digest:
            return f"gets another {name}"
        stand_in = values.plain_digest(default := getattr(cls, name, None))
        defaulted = default is not None and stand_in not in (None, digest)
        if name not in arrived and (defaulted or not values.pickles_itself(cls)):
            return f"loses its {name}"
    return None
