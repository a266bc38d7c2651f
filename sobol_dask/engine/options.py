"""The options of an analysis, checked before anything is read."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

from sobol_dask.errors import DefinitionError
from sobol_dask.registry import INTERVALS, METHODS, ON_FAILED


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """See `analyze` for what each means."""

    estimator: str = "auto"
    confidence: float = 0.95
    weights: Any = None
    joint: bool | Mapping[str, float] | None = None
    on_failed: str = "raise"
    partial: bool = False
    interval: str = "asymptotic"
    per_coordinate: bool | str | os.PathLike[str] = True
    client: Any = None
    shapley: bool = False
    align: str | Mapping[str, Any] | None = None
    missing: str | float | None = None
    cumulative: str | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise DefinitionError(
                f"{unknown[0]!r} is not an option of an analysis. They are {', '.join(known)}."
            )
        return cls(**options)

    def __post_init__(self) -> None:
        _check_choice("estimator", self.estimator, list(METHODS))
        _check_choice("on_failed", self.on_failed, ON_FAILED)
        _check_choice("interval", self.interval, INTERVALS)
        if not (isinstance(self.confidence, Real) and 0 < self.confidence < 1):
            raise DefinitionError(
                f"confidence={self.confidence!r} is not between 0 and 1. For 95%, write 0.95."
            )
        if not isinstance(self.per_coordinate, bool | str | os.PathLike):
            raise DefinitionError(
                f"per_coordinate={self.per_coordinate!r} is not True, False or a path for zarr."
            )
        if self.client is not None and not hasattr(self.client, "scheduler_info"):
            raise DefinitionError(
                f"client={self.client!r} is not a distributed.Client. Pass Client(address)."
            )
        if not isinstance(self.shapley, bool):
            raise DefinitionError(f"shapley={self.shapley!r} is not True or False.")
        if self.shapley and not METHODS[self.estimator].needs_inputs and self.estimator != "auto":
            raise DefinitionError(
                f"Shapley effects come from the surrogate, which estimator={self.estimator!r} does "
                "not use. Leave the estimator out."
            )
        _check_joint(self.joint)
        if not isinstance(self.cumulative, str | None):
            raise DefinitionError(
                f'cumulative={self.cumulative!r} is not the name of a dimension, as "time" is.'
            )
        fills = isinstance(self.missing, Real) and math.isfinite(self.missing)
        if not (self.missing is None or fills or str(self.missing) == "drop"):
            raise DefinitionError(
                f"missing={self.missing!r} is not 'drop', which leaves out the cells that some "
                "runs lack, nor a number to fill them with."
            )

    @property
    def target(self) -> str | None:
        """Where workers write the per-coordinate indices, if anywhere."""
        return None if isinstance(self.per_coordinate, bool) else os.fspath(self.per_coordinate)


def _check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise DefinitionError(
            f"{option}={value!r} is not known. Choose from {', '.join(map(repr, choices))}."
        )


def _check_joint(joint: object) -> None:
    if joint is None or isinstance(joint, bool):
        return
    if not isinstance(joint, Mapping) or not joint:
        raise DefinitionError(
            f"joint={joint!r} is not understood. Pass True to scale each output to unit variance, "
            "or {output: scale} to divide each by a scale in its own units."
        )
    for name, scale in joint.items():
        if not (isinstance(scale, Real) and 0 < float(scale) < math.inf):
            raise DefinitionError(f"The joint scale of {name!r} is {scale!r}. Make it positive.")
