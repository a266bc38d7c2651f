"""What a result shows, in plain words.

Every claim rests on the end of an interval, never on an estimate, and is rounded outwards.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sobol_dask.report.phrases import (
    MOST_LISTED,
    at_most,
    listed,
    quoted,
    span,
    with_spans,
)
from sobol_dask.report.view import labelled, place
from sobol_dask.result import Result, contrasts, geometry, lookup, summary
from sobol_dask.result.overview import SMALL

_LOCALLY_LARGE = 0.2
_MOST_RANKED = 6  # inputs, for all of them to be ranked
_MOST_IN_A_SUBJECT = 4


@dataclass(frozen=True)
class Finding:
    topic: str
    words: str


@dataclass(frozen=True)
class Verdicts:
    """Every input in one of four classes, by the interval of its total index."""

    matter: list[str]
    undecided: list[str]
    small: list[str]  # each is below the line, but fixing it as well would cross it
    fixable: list[str]  # below the line even together


def findings(result: Result, output: str, *, every_input: bool = True) -> list[Finding]:
    """``every_input`` is false if some of the study's inputs were left out of the analysis."""
    indices = lookup.generalized_of(result, output)
    if lookup.is_constant(indices):
        return [Finding("Which inputs matter", "None: this output was the same in every run.")]
    if not lookup.singles(indices):
        return []
    if lookup.is_dependent(indices):
        return _of_dependent_inputs(indices)
    verdicts = classify(indices)
    found = {
        "Scope": _scope(indices),
        "Which inputs matter": _matter(indices, verdicts),
        "Which can be fixed": _fixable(indices, verdicts) + _provisos(result, output, verdicts),
        "Not yet decided": _undecided(indices, verdicts),
        "Interaction": _interaction(result, output, every_input) + _pair(indices),
        "Ranking": _ranking(result, output, verdicts),
        "Shapley effects": _shares(indices),
        "Precision": _precision(indices),
    }
    return [Finding(topic, words) for topic, words in found.items() if words]


def _of_dependent_inputs(indices: xr.Dataset) -> list[Finding]:
    """No sum of these indices bounds a set's, and none shows that the model ignores an input."""
    names = lookup.singles(indices)
    telling, own = (_clearly_large(indices, order) for order in lookup.ORDERS)
    highs = indices.total_order_high.to_series()
    spare = [name for name in names if highs[name] < SMALL]
    none = f"None is shown to reach {SMALL:.0%}."
    found = {
        "Scope": _scope(indices),
        "Which inputs tell most": (
            f"{with_spans(indices, telling, 'first_order')}. Knowing one would remove that share "
            "of the variance, partly by what it tells of the others. The model need not use it."
            if telling
            else none
        ),
        "Which add something": (
            f"{with_spans(indices, own)}. That share would be left if all the others were known."
            if own
            else none
        ),
        "Which can be fixed": (
            f"None is shown to be. {listed(spare)} {'each add' if len(spare) > 1 else 'adds'} "
            f"under {SMALL:.0%} to what the other inputs tell. That does not make it safe to hold "
            "one at a constant, or to leave out several: the model may depend strongly on inputs "
            "that move together."
            if spare
            else f"None: no input is shown to add less than {SMALL:.0%} to what the others tell."
        ),
        "Shapley effects": _shares(indices),
        "Precision": _precision(indices),
    }
    return [Finding(topic, words) for topic, words in found.items() if words]


def _clearly_large(indices: xr.Dataset, measure: str) -> list[str]:
    values, lows = (indices[name].to_series() for name in lookup.with_interval(measure)[:2])
    large = (name for name in lookup.singles(indices) if lows[name] >= SMALL)
    return sorted(large, key=lambda name: -values[name])


def _shares(indices: xr.Dataset) -> str:
    if "shapley" not in indices or not (names := _clearly_large(indices, "shapley")):
        return ""
    return f"{with_spans(indices, names, 'shapley')}. These shares add up to 100% over all inputs."


def _precision(indices: xr.Dataset) -> str:
    """Say what would narrow the intervals, where the surrogate is what holds them open."""
    share = float(indices.get("unexplained", 0))
    if not share > 0.5:
        return ""
    arms = "" if lookup.is_dependent(indices) else ", and paired samples would measure that part"
    return (
        f"The surrogate missed {1 - float(indices.surrogate_r2):.1%} of the variance, which makes "
        f"{share:.0%} of the widest interval. More samples would improve it{arms}."
    )


def classify(indices: xr.Dataset) -> Verdicts:
    names = lookup.ranked(indices, lookup.singles(indices))
    low, high = (indices[f"total_order_{end}"].to_series() for end in ("low", "high"))
    below = sorted((name for name in names if high[name] < SMALL), key=lambda name: high[name])
    # The total index of a set is at most the sum of its members'.
    together = np.cumsum([max(high[name], 0) for name in below])
    fixable = {name for name, share in zip(below, together, strict=True) if share < SMALL}
    return Verdicts(
        matter=[name for name in names if low[name] >= SMALL],
        undecided=[name for name in names if not low[name] >= SMALL and name not in below],
        small=[name for name in names if name in below and name not in fixable],
        fixable=[name for name in names if name in fixable],
    )


def unseparated(result: Result, output: str, names: Sequence[str]) -> list[tuple[str, str]]:
    """The pairs whose total indices differ by an amount that could be 0."""
    position = lookup.labels(result.generalized, "output").index(output)

    def separated(a: str, b: str) -> bool:
        terms = {("total_order", a): 1, ("total_order", b): -1}
        _, low, high = contrasts.combine(result, "gap", terms).isel(output=position).values()
        return bool(low > 0 or high < 0)

    return [pair for pair in itertools.combinations(names, 2) if not separated(*pair)]


def _scope(indices: xr.Dataset) -> str:
    kept = float(indices.get("variance_kept", np.nan))
    if not np.isfinite(kept):
        return ""
    return (
        f"This output was projected onto a basis that keeps {kept:.1%} of its variance. What "
        "follows is about that part only."
    )


def _matter(indices: xr.Dataset, verdicts: Verdicts) -> str:
    if not verdicts.matter:
        return f"No single input is shown to account for {SMALL:.0%} of the variance or more."
    return (
        f"{with_spans(indices, verdicts.matter)}. In brackets is the share of the variance that "
        "the input has a part in, alone or together with others."
    )


def _fixable(indices: xr.Dataset, verdicts: Verdicts) -> str:
    def bound(names: Sequence[str]) -> str:
        return at_most(float(indices.total_order_high.sel(input=list(names)).clip(min=0).sum()))

    if not verdicts.fixable:
        return f"None: no input is shown to account for less than {SMALL:.0%} of the variance."
    many = len(verdicts.fixable) > _MOST_IN_A_SUBJECT
    subject = f"{len(verdicts.fixable)} inputs" if many else listed(verdicts.fixable)
    words = (
        f"{subject} can be fixed at a typical value: "
        f"{'it accounts' if len(verdicts.fixable) == 1 else 'together they account'} for at most "
        f"{bound(verdicts.fixable)} of the variance, interactions included."
    )
    if many:
        words += f" They are {listed(verdicts.fixable)}."
    if verdicts.small:
        each = "is" if len(verdicts.small) == 1 else "are each"
        words += (
            f" {listed(verdicts.small)} {each} below {SMALL:.0%} too, but fixing all of these "
            f"inputs could leave out up to {bound([*verdicts.fixable, *verdicts.small])}."
        )
    return words


def _provisos(result: Result, output: str, verdicts: Verdicts) -> str:
    if not verdicts.fixable:
        return ""
    words = _local(result, output, verdicts)
    if result.attrs.get("n_dropped"):
        words += " Failed runs were left out, so any of these may still decide whether a run fails."
    return words


def _local(result: Result, output: str, verdicts: Verdicts) -> str:
    """Warn of an input that is small overall, yet large at some time or place."""
    field = result.per_coordinate.get(output)
    if field is None or not lookup.own_dims(field):
        return ""
    field = labelled(field)
    low = field.total_order_low.sel(input=verdicts.fixable).fillna(0)
    peaks = low.max(lookup.own_dims(field)).compute(scheduler="threads").to_series()
    if not (large := list(peaks.index[peaks > _LOCALLY_LARGE])):
        return ""
    name = peaks.idxmax()
    where = low.sel(input=name).argmax(lookup.own_dims(field))
    spot = field.isel({dim: int(at) for dim, at in where.items()}).sel(input=name)
    nodes, dims = geometry.nodes_of(field), lookup.own_dims(field)
    placing = (
        [*(axis.name for axis in nodes.axes), *(d for d in dims if d not in nodes.dims)]
        if nodes
        else dims
    )
    return (
        f" That is for the output as a whole. In parts of it, {listed(large)} may matter: the "
        f"total index of {quoted(name)} is estimated at {float(spot.total_order):.0%} at "
        f"{', '.join(place(spot[key]) for key in placing)}."
    )


def _undecided(indices: xr.Dataset, verdicts: Verdicts) -> str:
    if not verdicts.undecided:
        return ""
    return (
        f"{with_spans(indices, verdicts.undecided)} could lie on either side of {SMALL:.0%}. More "
        "samples would narrow this."
    )


def _interaction(result: Result, output: str, every_input: bool) -> str:
    terms = {("first_order", name): -1 for name in lookup.singles(result.generalized)}
    rest = contrasts.combine(result, "rest", terms, offset=1).sel(output=output)
    source = "inputs acting together" + ("" if every_input else ", or from inputs not analysed")
    if rest.rest_low > 0:
        return f"{span(rest, 'rest')} of the variance comes from {source}."
    # An upper end below 0 is known to have missed; the half-width still says how far off it may be.
    bound = max(float(rest.rest_high), float(rest.rest_high - rest.rest))
    return f"None is shown. At most {at_most(bound)} of the variance comes from {source}."


def _pair(indices: xr.Dataset) -> str:
    for u, v in summary.ranked_pairs(indices)[:1]:
        pair = indices.sel(input=u, other=v)
        # The largest of many estimates clears 0 by luck too often to be worth a sentence.
        if pair.second_order_low >= SMALL:
            return f" The pair {listed([u, v])} accounts for {span(pair, 'second_order')}."
    return ""


def _ranking(result: Result, output: str, verdicts: Verdicts) -> str:
    indices = lookup.generalized_of(result, output)
    everyone = lookup.ranked(indices, lookup.singles(indices))
    if len(everyone) < 2:
        return ""
    # Among many inputs, the order of those that hardly count is noise, and long to tell.
    large = len(verdicts.matter)
    names = (
        everyone if len(everyone) <= _MOST_RANKED else everyone[: min(max(large, 2), MOST_LISTED)]
    )
    which = "the order is" if names == everyone else f"the first {len(names)} are"
    words = f"By estimated total index, {which} {', '.join(map(quoted, names))}. "
    # One name more, as the last place is open if the first input left out is as large.
    close = unseparated(result, output, everyone[: len(names) + 1])
    if not close:
        return words + "The intervals separate each of these from the next."
    rivals = {a: [b for first, b in close if first == a] for a, _ in close}
    pairs = "; ".join(f"{quoted(a)} from {listed(others)}" for a, others in rivals.items())
    return words + f"The intervals cannot separate {pairs}."
