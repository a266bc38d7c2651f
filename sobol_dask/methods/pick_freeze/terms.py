"""Arithmetic on arms that is written once as a formula, and then run on block after block.

Plain NumPy expressions would do, but for their temporaries: on a dask worker each one is fresh
memory from the system, which costs several times the arithmetic. A `Program` works in place.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sobol_dask.arrays import Floats


@dataclass(frozen=True, eq=False)
class Term:
    """A value for each sample and coordinate. A term that is used twice is computed once."""

    operation: np.ufunc | None = None
    operands: tuple["Term | float", ...] = ()

    def __add__(self, other: "Term") -> "Term":
        return Term(np.add, (self, other))

    def __sub__(self, other: "Term") -> "Term":
        return Term(np.subtract, (self, other))

    def __mul__(self, other: "Term | float") -> "Term":
        return Term(np.square, (self,)) if other is self else Term(np.multiply, (self, other))

    def __truediv__(self, number: float) -> "Term":
        return self * (1 / number)


def total(terms: Iterable[Term]) -> Term:
    """Add two or more terms."""
    return Term(np.add, tuple(terms))


@dataclass(frozen=True)
class Program:
    """Steps (operation, operands, result) on a list of arrays: arguments, results, then scratch.

    An operand is a position in that list, or a float that stands for itself.

    >>> x, y = Term(), Term()
    >>> program = Program.of([x, y], [(x - y) * x / 2])
    >>> result, scratch = np.empty((1, 2)), np.empty((program.scratch, 2))
    >>> program.run([np.array([3.0, 4.0]), np.ones(2), *result, *scratch])
    >>> result
    array([[3., 6.]])
    """

    steps: tuple[tuple[np.ufunc, tuple[int | float, ...], int], ...]
    scratch: int

    @classmethod
    def of(cls, arguments: Sequence[Term], results: Sequence[Term]) -> Self:
        place = {term: index for index, term in enumerate([*arguments, *results])}
        first_scratch = unused = len(place)
        ordered = _operands_first(results)
        uses = Counter(operand for term in ordered for operand in term.operands)
        free: list[int] = []
        steps = []
        for term in ordered:
            assert term.operation is not None
            if term not in place:
                place[term], unused = (free.pop(), unused) if free else (unused, unused + 1)
            operands = [place[x] if isinstance(x, Term) else float(x) for x in term.operands]
            steps.append((term.operation, tuple(operands[:2]), place[term]))
            steps += [(term.operation, (place[term], x), place[term]) for x in operands[2:]]
            for operand in term.operands:
                uses[operand] -= 1
                if (
                    isinstance(operand, Term)
                    and not uses[operand]
                    and place[operand] >= first_scratch
                ):
                    free.append(place[operand])
        return cls(tuple(steps), unused - first_scratch)

    def run(self, arrays: Sequence[Floats]) -> None:
        for operation, operands, result in self.steps:
            operation(*(arrays[x] if isinstance(x, int) else x for x in operands), arrays[result])


def _operands_first(results: Sequence[Term]) -> list[Term]:
    ordered: dict[Term, None] = {}

    def visit(term: Term | float) -> None:
        if isinstance(term, Term) and term.operation is not None and term not in ordered:
            for operand in term.operands:
                visit(operand)
            ordered[term] = None

    for result in results:
        visit(result)
    return list(ordered)
