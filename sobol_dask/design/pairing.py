"""Which arm is which, and the order in which indices are listed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

from sobol_dask.errors import AnalysisError


@dataclass(frozen=True)
class Pairing:
    """The positions of the arms. An input here is whatever has an arm: a group or a subset too.

    Indices are always listed as the first order of each input, then the total order of each
    input, then the second order of each of `pairs`.
    """

    a: int
    b: int
    inputs: tuple[str, ...]
    ab: tuple[int, ...]
    ba: tuple[int | None, ...]

    @classmethod
    def of(cls, labels: Sequence[str]) -> Self:
        """Read the arms' labels, which may come in any order.

        >>> Pairing.of(["A", "B", "AB:m", "AB:k"])
        Pairing(a=0, b=1, inputs=('m', 'k'), ab=(2, 3), ba=(None, None))
        """
        _check(labels)
        position = {label: index for index, label in enumerate(labels)}
        inputs = tuple(label[3:] for label in labels if label.startswith("AB:"))
        return cls(
            position["A"],
            position["B"],
            inputs,
            tuple(position[f"AB:{name}"] for name in inputs),
            tuple(position.get(f"BA:{name}") for name in inputs),
        )

    @property
    def arms(self) -> int:
        return 2 + len(self.ab) + sum(arm is not None for arm in self.ba)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of inputs that have a second-order index."""
        return list(combinations((i for i, arm in enumerate(self.ba) if arm is not None), 2))

    @property
    def indices(self) -> int:
        return 2 * len(self.inputs) + len(self.pairs)


def _check(labels: Sequence[str]) -> None:
    counts = Counter(labels)
    for label, count in counts.items():
        if count > 1:
            raise AnalysisError(f"The arm {label!r} appears {count} times. Keep one of each.")
        if label not in ("A", "B") and not label.startswith(("AB:", "BA:")):
            raise AnalysisError(
                f"{label!r} is not the label of an arm. Arms are labelled 'A', 'B', 'AB:<input>' "
                "and 'BA:<input>'."
            )
        if label.startswith("BA:") and f"AB:{label[3:]}" not in counts:
            raise AnalysisError(
                f"The arm {label!r} is of no use without 'AB:{label[3:]}'. Keep both."
            )
    if "A" not in counts or "B" not in counts or len(counts) < 3:
        raise AnalysisError(
            "Indices need the arms 'A' and 'B' and at least one 'AB:<input>', but the outputs "
            f"have {list(labels)}. Keep those arms when you select."
        )
