"""The inputs behind some outputs. They ride on the attributes of the coordinate ``sample``."""

import base64
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from sobol_dask.arrays import Floats
from sobol_dask.design.definition import Design
from sobol_dask.errors import DefinitionError

_RECORD, _POINTS = "inputs", "unit_points"
_LARGEST_FILE = 2**24


@dataclass(frozen=True, eq=False)
class Sampled:
    """The inputs' law, and where the samples 0 to n − 1 lie in it.

    Attributes
    ----------
    given : array (1 or 2, n, width), optional
        The unit points of A, and of B. Without them the design draws them again.
    draws : int, optional
        If the law is itself an estimate, the number of rows that it rests on.
    codes : array (2, n, width), optional
        The stored values, for a Joint that the design alone cannot draw.
    """

    design: Design
    n: int
    given: Floats | None = None
    draws: int | None = None
    codes: Floats | None = None

    @cached_property
    def unit(self) -> Floats:
        """The unit points (2, n, width). With no B, both halves are A."""
        if self.given is None:
            return self.design.unit_points(self.n)
        return np.broadcast_to(self.given, (2, *self.given.shape[1:]))

    def attrs(self) -> dict[str, Any]:
        """Attributes that NetCDF and zarr can hold. A study's very large tables stay behind."""
        files = {name: self.design.fetch(name) for name in self.design.files}
        carried = {
            name: base64.b64encode(content).decode()
            for name, content in files.items()
            if self.given is not None or len(content) <= _LARGEST_FILE
        }
        record = {"design": self.design.to_json(), "n": self.n, "draws": self.draws}
        attrs: dict[str, Any] = {_RECORD: json.dumps(record | {"files": carried})}
        return attrs if self.given is None else attrs | {_POINTS: self.given.ravel()}

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> Self | None:
        if _RECORD not in attrs:
            return None
        record = json.loads(attrs[_RECORD])

        def fetch(name: str) -> bytes:
            if name not in record["files"]:
                raise DefinitionError("The table of a Joint is in the study's store.")
            return base64.b64decode(record["files"][name])

        design, n = Design.from_json(record["design"], fetch), record["n"]
        given = np.reshape(attrs[_POINTS], (-1, n, design.width)) if _POINTS in attrs else None
        return cls(design, n, given, record["draws"])
