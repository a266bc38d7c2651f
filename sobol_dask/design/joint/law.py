"""A joint law as the store keeps it, and its draws."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sobol_dask import npz
from sobol_dask.arrays import Arrays
from sobol_dask.design.inputs import Input
from sobol_dask.design.joint import constraints, draws
from sobol_dask.design.joint.draws import Draw
from sobol_dask.errors import DefinitionError

_MOST_SOBOL_COLUMNS = 64  # Beyond this, a law would leave only poor dimensions to later inputs.


@dataclass(frozen=True)
class Law:
    """`spec["kind"]` is one of `draws.KINDS`, and `fetch` gives the file that `spec` names."""

    name: str
    spec: Mapping[str, Any]
    members: tuple[Input, ...]
    fetch: Callable[[str], bytes] = field(compare=False, repr=False)

    @property
    def width(self) -> int:
        return sum(member.width for member in self.members)

    @property
    def sobol_columns(self) -> int:
        """How many of its first unit coordinates come from the study's sampler."""
        if self.spec["kind"] in ("rows", "sampled"):
            return 1
        return self.width if self.width <= _MOST_SOBOL_COLUMNS else 0

    @property
    def arrays(self) -> Arrays:
        return npz.unpacked(self.fetch(self.spec["file"])) if self.spec["file"] else {}

    def draw(self, unit: NDArray[np.float64]) -> NDArray[np.float64]:
        """Turn unit points (rows, width) into codes. A row's codes depend on that row alone."""
        codes = (self.members[0].live or self._rebuilt)(unit)
        if not np.isfinite(codes).all():
            raise DefinitionError(
                f"Input {self.name!r} gives values that are not finite. Check its parameters."
            )
        return codes

    def same_as(self, other: "Law") -> bool:
        if any(self.spec[key] != other.spec[key] for key in ("kind", "family", "constraint")):
            return False
        if not (self.spec["stored"] and other.spec["stored"]):
            if not (self.spec["probes"] and other.spec["probes"]):
                return False
            (mine, size), (theirs, _) = self.spec["probes"], other.spec["probes"]
            return len(mine) == len(theirs) and np.allclose(mine, theirs, 0, 1e-9 * np.array(size))
        if self.spec["file"] != other.spec["file"] and not _close(self.arrays, other.arrays):
            return False
        parts = (draws.parts_of(law.spec) for law in (self, other))
        return all(one.same_as(two) for one, two in zip(*parts, strict=False))

    @cached_property
    def _rebuilt(self) -> Draw:
        if not self.spec["stored"]:
            raise DefinitionError(
                f"Input {self.name!r} ({self.spec['label']}) cannot be rebuilt from the store "
                "alone. Open the study with Study.create and its original inputs, then try again."
            )
        draw = draws.KINDS[self.spec["kind"]](self.spec, self.arrays)
        if self.spec["constraint"] and self.spec["kind"] != "rows":
            return constraints.applied(draw, self.spec["constraint"], self.members)
        return draw


def packed(arrays: Arrays) -> tuple[str, bytes]:
    """Give the name and the content of the file for a law's arrays."""
    content = npz.packed(arrays)
    return file_name(content), content


def file_name(content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()[:32]}.npz"


def _close(one: Arrays, other: Arrays) -> bool:
    """Allow for parameters that a script computes, and another machine rounds otherwise."""
    return one.keys() == other.keys() and all(
        one[key].shape == other[key].shape and np.allclose(one[key], other[key], rtol=1e-11, atol=0)
        for key in one
    )
