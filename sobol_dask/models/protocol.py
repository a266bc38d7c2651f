"""What a study asks of a model besides calling it.

Any callable is a model. The package's own also derive from `Described`, and a `Wrapper` passes
each question on to the model inside it.
"""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any

from sobol_dask.errors import ModelError

Model = Callable[..., Any]


class Described(ABC):
    cores = ranks = 1  # Of one run.

    @abstractmethod
    def __call__(self, /, **inputs: Any) -> Any:
        """Make one run."""

    @abstractmethod
    def check(self, input_names: Collection[str]) -> None:
        """Raise for the mistakes that show without a run.

        Parameters
        ----------
        input_names : collection of str
            The names of the study's inputs.
        """

    @abstractmethod
    def fingerprint(self) -> dict[str, object]:
        """List what decides a run's output, under names that a message can use."""


class Wrapper(Described):
    """Its own fingerprint lists only what it adds to the model's."""

    def __init__(self, model: Model) -> None:
        self.model, self.cores = model, cores_of(model)

    def check(self, input_names: Collection[str]) -> None:
        check_model(self.model, input_names)


def innermost(model: object) -> object:
    while isinstance(model, Wrapper | functools.partial):
        model = model.model if isinstance(model, Wrapper) else model.func
    return model


def name_of(model: object) -> str:
    model = innermost(model)
    return str(getattr(model, "__name__", type(model).__name__))


def cores_of(model: object) -> int:
    return getattr(model, "cores", None) or getattr(innermost(model), "cores", 1)


def ranks_of(model: object) -> int:
    inner = innermost(model)
    return inner.ranks if isinstance(inner, Described) else 1


def check_model(model: Model, input_names: Collection[str]) -> None:
    """Catch a model that cannot take the inputs before any run is spent on finding out."""
    names = list(input_names)
    if not callable(model):
        raise ModelError(f"The model must be a function or an sd.Command, not {model!r}.")
    inner, fixed = model, []
    if isinstance(model, functools.partial):
        inner, fixed = model.func, [name for name in model.keywords if name not in names]
    # A user's subclass with a call of its own may pass other names on than it is given.
    if isinstance(inner, Described) and type(inner).__call__.__module__.startswith("sobol_dask."):
        inner.check([*names, *fixed])
    try:
        signature = inspect.signature(model, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled functions may not tell.
        return
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ModelError(
            f"The model {name_of(model)}{signature} cannot be called with the inputs {names} as "
            f"keyword arguments: {error}. A model that takes **inputs accepts any name."
        ) from None
