"""Send a model as bytes to workers that may not be able to import it."""

import functools
import io
import linecache
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle

from sobol_dask.errors import ModelError
from sobol_dask.models.local_code import is_local, is_local_path

Model = Callable[..., Any]

_CACHED_FUNCTION = type(functools.cache(len))


@dataclass(frozen=True, repr=False)
class Parcel:
    """A model with the user's own modules by value, and again by name for when that fails.

    Only what is sent by value is sure to be what the driver has. So a model that comes by name
    must prove, with its fingerprint, that it is the same.
    """

    by_value: bytes | None
    by_name: bytes | None
    fingerprint: dict[str, Any]
    paths: tuple[str, ...]
    folder: str

    @classmethod
    def pack(cls, model: Model) -> "Parcel":
        from sobol_dask.models.fingerprint import fingerprint

        payloads, errors = [], []
        for dump in (_dump_by_value, _dump):
            try:
                payloads.append(dump(model))
            except Exception as error:
                payloads.append(b"")
                errors.append(error)
        if not any(payloads):
            raise ModelError(
                f"The model cannot be sent to the workers: {errors[0]}. Build such an object "
                "inside a function marked @functools.cache, and call that from the model; it then "
                "runs once on each worker."
            )
        by_value, by_name = payloads
        paths = tuple(str(Path(path).absolute()) for path in sys.path if is_local_path(str(path)))
        spare = by_name if by_name != by_value else None
        return cls(by_value or None, spare or None, fingerprint(model), paths, str(Path.cwd()))

    def unpack(self) -> Model:
        """Load the model, where possible in the driver's folder and with its import path."""
        sys.path.extend(path for path in self.paths if path not in sys.path)
        if os.access(self.folder, os.X_OK):
            os.chdir(self.folder)
        if self.by_value:
            try:
                return pickle.loads(self.by_value)
            except Exception:
                if not self.by_name:
                    raise
        from sobol_dask.models.fingerprint import changed_parts, fingerprint

        model = pickle.loads(self.by_name or b"")
        if changed := changed_parts(self.fingerprint, fingerprint(model)):
            raise ModelError(
                "Its module holds an object that cannot be pickled, so the worker imported it, and "
                f"got another version than the driver has ({', '.join(changed)}). Build that "
                "object inside a function marked @functools.cache."
            )
        return model


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, obj: Any) -> Any:
        # A cached function pickles as its name alone, which a worker may not be able to import.
        if isinstance(obj, _CACHED_FUNCTION) and is_local(obj.__module__):
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        # cloudpickle drops file names, and a notebook's cells are no files. Tracebacks need both.
        if isinstance(obj, CodeType) and (name := obj.co_filename):
            return _located, (obj.replace(co_filename=""), name, linecache.getlines(name))
        return super().reducer_override(obj)


def _located(code: CodeType, name: str, lines: list[str]) -> CodeType:
    linecache.cache[name] = 0, None, lines, name
    return code.replace(co_filename=name)


def _cached(function: Model, parameters: dict[str, Any]) -> Model:
    return functools.lru_cache(**parameters)(function)


def _dump(model: Model) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(model)
    return buffer.getvalue()


def _dump_by_value(model: Model) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name not in registered and is_local(name) and module.__name__ == name:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return _dump(model)
