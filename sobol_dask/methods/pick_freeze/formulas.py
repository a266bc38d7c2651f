"""The estimators. Each index is a ratio of two means over samples, or a sum of such ratios.

A product of two arms stands for their product at one coordinate, or for their weighted inner
product in a generalized index. Outputs are centred on the mean of the arms A and B.

`janon` is the estimator of Gamboa, Janon, Klein and Lagnoux, *Sensitivity analysis for
multidimensional and functional outputs*. There, (Y, Y^u) is our (B, AB_u).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Generic, TypeVar

from sobol_dask.design.pairing import Pairing
from sobol_dask.methods.pick_freeze.terms import Program, Term, total

T = TypeVar("T")  # A term, or its number.


@dataclass(frozen=True)
class Ratio(Generic[T]):
    """factor × mean(u) / mean(v), with `controls` of mean zero regressed out of both."""

    u: T
    v: T
    factor: float = 1.0
    controls: tuple[T, ...] = ()

    @property
    def terms(self) -> tuple[T, ...]:
        return (*self.controls, self.u, self.v)

    def __neg__(self) -> "Ratio[T]":
        return replace(self, factor=-self.factor)


Index = tuple[Ratio[Term], ...]


class Arms:
    """The terms that formulas start from, under the names that they have in the literature."""

    def __init__(self, pairing: Pairing) -> None:
        self.all = [Term() for _ in range(pairing.arms)]
        self.mean = {y: Term() for y in self.all}
        self.square = {y: y * y for y in self.all}
        self.a, self.b = self.all[pairing.a], self.all[pairing.b]
        self.ab = [self.all[arm] for arm in pairing.ab]
        self.ba = {i: self.all[arm] for i, arm in enumerate(pairing.ba) if arm is not None}
        self.pairs = pairing.pairs
        self.variance = (self.square[self.a] + self.square[self.b]) / 2


def janon(y: Arms, independent: bool) -> list[Index]:
    """The paper's estimator S_{u,N}, on each pair of arms about that pair's own mean."""

    def centred(one: Term, other: Term) -> tuple[Term, Term, Term]:
        centre = (y.mean[one] + y.mean[other]) / 2
        one, other = one - centre, other - centre
        return one, other, one * one + other * other

    def closed(one: Term, other: Term) -> Ratio[Term]:
        one, other, squares = centred(one, other)
        return Ratio(one * other, squares, factor=2)

    def one_minus_closed(one: Term, other: Term) -> Ratio[Term]:
        # Written with the difference, so that a tiny total index keeps its digits.
        difference = one - other
        return Ratio(difference * difference, centred(one, other)[2])

    first = [closed(y.b, ab) for ab in y.ab]
    return [
        *((ratio,) for ratio in first),
        *((one_minus_closed(y.a, ab),) for ab in y.ab),
        *((closed(y.ba[i], y.ab[j]), -first[i], -first[j]) for i, j in y.pairs),
    ]


def saltelli(y: Arms, independent: bool) -> list[Index]:
    """Saltelli's first and second order and Jansen's total order, as in SciPy and SALib."""
    changes = [ab - y.a for ab in y.ab]
    first = [y.b * change for change in changes]
    unrelated = y.a * y.b
    second = [y.ba[i] * y.ab[j] - unrelated - first[i] - first[j] for i, j in y.pairs]
    return [
        *((Ratio(u, y.variance),) for u in first),
        *((Ratio(change * change, y.variance, factor=0.5),) for change in changes),
        *((Ratio(u, y.variance),) for u in second),
    ]


def auto(y: Arms, independent: bool) -> list[Index]:
    """The paper's estimator with control variates, and Jansen's total over a pooled variance.

    The paper's U and V differ from Saltelli's by multiples of the controls, so the regression
    gives the same estimate from either. Saltelli's take fewer operations and cancel less.
    """
    a, b, square = y.a, y.b, y.square
    pooled = total(square.values()) / len(square)
    unrelated, imbalance = a * b, square[a] - square[b]
    common = square[a] + pooled * 2.0
    forth = [ab - a for ab in y.ab]
    back = {i: ba - b for i, ba in y.ba.items()}
    first, totals = [], []
    for i, ab in enumerate(y.ab):
        if i in y.ba:
            # (A, BA) is a second pick-freeze pair. By symmetry the two deserve equal weight, and
            # all controls but one cancel.
            ba = y.ba[i]
            v = total([square[a], square[b], square[ab], square[ba]]) / 2
            closed = Ratio(forth[i] * (b - ba), v, controls=(unrelated + ab * ba,))
            jansen = forth[i] * forth[i] + back[i] * back[i]
            own_and_pooled = v + pooled * 2.0
            totals.append(Ratio(jansen, own_and_pooled))
        else:
            controls = (unrelated, imbalance, square[ab] - square[a])
            closed = Ratio(b * forth[i], y.variance, controls=controls)
            jansen = forth[i] * forth[i]
            own_and_pooled = common + square[ab]
            totals.append(Ratio(jansen, own_and_pooled, factor=2))
        first.append(closed)
        if independent:
            # A Sobol' sequence integrates Jansen's term far better than it does the controls,
            # which would only add their own error. With independent samples they help.
            totals[i] = replace(closed, u=jansen, factor=0.5)
    second = [Ratio(forth[i] * back[j] + forth[j] * back[i], pooled, 0.5) for i, j in y.pairs]
    return [(ratio,) for ratio in (*first, *totals, *second)]


_FORMULAS: dict[str, Callable[[Arms, bool], list[Index]]] = {
    "auto": auto,
    "janon": janon,
    "saltelli": saltelli,
}


@dataclass(frozen=True, eq=False)
class Estimator:
    """A formula made ready for one pairing, its terms numbered from 0.

    Attributes
    ----------
    program
        Computes the terms from the arms' outputs and the arms' means. Term 0 is the variance.
    indices
        The ratios of each index, in the pairing's order.
    products
        For each pair of terms (s ≤ t) that meet in an index, its row among the sums of products.
    """

    method: str
    pairing: Pairing
    program: Program
    terms: int
    indices: tuple[tuple[Ratio[int], ...], ...]
    products: dict[tuple[int, int], int]


@lru_cache(maxsize=16)
def estimator(name: str, pairing: Pairing, independent: bool = False) -> Estimator:
    """Prepare the named estimator for these arms, and for samples that may be independent."""
    y = Arms(pairing)
    number = {y.variance: 0}

    def numbered(ratio: Ratio[Term]) -> Ratio[int]:
        *controls, u, v = (number.setdefault(term, len(number)) for term in ratio.terms)
        return Ratio(u, v, ratio.factor, tuple(controls))

    indices = tuple(tuple(map(numbered, index)) for index in _FORMULAS[name](y, independent))
    meeting = (sorted({term for ratio in index for term in ratio.terms}) for index in indices)
    products = sorted(
        {pair for terms in meeting for pair in combinations_with_replacement(terms, 2)}
    )
    return Estimator(
        method=_auto_method(independent) if name == "auto" else name,
        pairing=pairing,
        program=Program.of([*y.all, *y.mean.values()], list(number)),
        terms=len(number),
        indices=indices,
        products={pair: row for row, pair in enumerate(products)},
    )


def _auto_method(independent: bool) -> str:
    if independent:
        return "janon with control variates"
    return "janon with control variates; totals by Jansen over a pooled variance"
