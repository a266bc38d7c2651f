"""What a result shows, in plain words.

Every claim rests on the end of an interval, never on an estimate, and is rounded outwards.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sobol_dask.report.view import labelled, place
from sobol_dask.result import Result, contrasts, geometry, lookup, summary
from sobol_dask.result.overview import SMALL, Overview

_LOCALLY_LARGE = 0.2
_MOST_LISTED = 10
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
            f"{_with_spans(indices, telling, 'first_order')}. Knowing one would remove that share "
            "of the variance, partly by what it tells of the others. The model need not use it."
            if telling
            else none
        ),
        "Which add something": (
            f"{_with_spans(indices, own)}. That share would be left if all the others were known."
            if own
            else none
        ),
        "Which can be fixed": (
            f"{_names(spare)}: {'each' if len(spare) > 1 else 'it'} adds under {SMALL:.0%} to what "
            "the others tell, so one at a time may be derived from the others. That does not make "
            "it safe to hold any at a constant, or to leave out several: the model may depend "
            "strongly on inputs that move together."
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
    return f"{_with_spans(indices, names, 'shapley')}. These shares add up to 100% over all inputs."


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


def headlines(result: Result) -> list[Finding]:
    """What holds across several outputs."""
    table = Overview.of(result)
    if (
        table.value.empty
        or "total_order" not in result.generalized
        or not lookup.singles(result.generalized)
    ):
        return []
    count, matters = table.value.shape[1], table.low >= SMALL
    often = matters.sum(axis=1).sort_values(ascending=False, kind="stable")
    often = often[often > 0]

    def where(name: str) -> str:
        outputs = list(matters.columns[matters.loc[name]])
        if len(outputs) == count > 1:
            return "every output"
        return _names(outputs) if len(outputs) <= 2 else f"{len(outputs)} of {count} outputs"

    listed = [f"{_quoted(name)} for {where(name)}" for name in often.index[:_MOST_LISTED]]
    more = f"; and {len(often) - len(listed)} more" * (len(often) > len(listed))
    matter = f"{'; '.join(listed)}{more}." if listed else "None is shown to."
    if lookup.is_dependent(result.generalized):
        return [Finding("Which inputs tell most", matter), Finding("Dependence", summary.DEPENDENT)]
    fixable = _fixable_everywhere(table)
    undecided = [
        u for u in table.value.index if u not in often and not (table.high.loc[u] < SMALL).all()
    ]
    bound = at_most(float(table.high.loc[fixable].clip(lower=0).sum().max()))
    proviso = " Failed runs were left out, so they may still decide whether a run fails."
    found = {
        "Which inputs matter": matter,
        "Which can be fixed": (
            f"{_few_names(fixable)}: together at most {bound} of the variance of any whole output."
            + proviso * bool(result.attrs.get("n_dropped"))
            if fixable
            else f"None is shown to account for less than {SMALL:.0%} of every output's variance."
        ),
        "Not yet decided": f"{_few_names(undecided)}. More runs would tell." if undecided else "",
        "Constant": f"{_few_names(table.constant)}." if table.constant else "",
    }
    return [Finding(topic, words) for topic, words in found.items() if words]


def _fixable_everywhere(table: Overview) -> list[str]:
    highs = table.high.clip(lower=0).fillna(1)
    smallest_first = highs.loc[highs.max(axis=1).sort_values(kind="stable").index]
    together = smallest_first.cumsum().max(axis=1)
    return [name for name in table.value.index if together[name] < SMALL]


def _few_names(names: Sequence[str]) -> str:
    if len(names) <= 2 * _MOST_LISTED:
        return _names(names)
    return f"{', '.join(map(_quoted, names[:_MOST_LISTED]))} and {len(names) - _MOST_LISTED:,} more"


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


def at_most(share: float) -> str:
    """Never 0%, which no finite study can show."""
    share = float(np.fmin(share, 1))
    step = 0.1 if share < 0.1 else 1
    return f"{max(math.ceil(100 * max(share, 0) / step), 1) * step:.3g}%"


def at_least(share: float) -> str:
    share = float(np.fmax(share, 0))
    step = 0.1 if share < 0.1 else 1
    return f"{math.floor(100 * min(share, 0.99) / step) * step:.3g}%"


def _span(data: xr.Dataset, name: str) -> str:
    return f"{at_least(float(data[f'{name}_low']))} to {at_most(float(data[f'{name}_high']))}"


def _quoted(name: str) -> str:
    return f"“{name}”"


def _joined(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _names(names: Sequence[str]) -> str:
    return _joined([_quoted(name) for name in names])


def _with_spans(indices: xr.Dataset, names: Sequence[str], measure: str = "total_order") -> str:
    return _joined([f"{_quoted(u)} ({_span(indices.sel(input=u), measure)})" for u in names])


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
        f"{_with_spans(indices, verdicts.matter)}. In brackets is the share of the variance that "
        "the input has a part in, alone or together with others."
    )


def _fixable(indices: xr.Dataset, verdicts: Verdicts) -> str:
    def bound(names: Sequence[str]) -> str:
        return at_most(float(indices.total_order_high.sel(input=list(names)).clip(min=0).sum()))

    if not verdicts.fixable:
        return f"None: no input is shown to account for less than {SMALL:.0%} of the variance."
    many = len(verdicts.fixable) > _MOST_IN_A_SUBJECT
    subject = f"{len(verdicts.fixable)} inputs" if many else _names(verdicts.fixable)
    words = (
        f"{subject} can be fixed at a typical value: "
        f"{'it accounts' if len(verdicts.fixable) == 1 else 'together they account'} for at most "
        f"{bound(verdicts.fixable)} of the variance, interactions included."
    )
    if many:
        words += f" They are {_names(verdicts.fixable)}."
    if verdicts.small:
        each = "is" if len(verdicts.small) == 1 else "are each"
        words += (
            f" {_names(verdicts.small)} {each} below {SMALL:.0%} too, but fixing all of these "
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
        f" That is for the output as a whole. In parts of it, {_names(large)} may matter: the "
        f"total index of {_quoted(name)} is estimated at {float(spot.total_order):.0%} at "
        f"{', '.join(place(spot[key]) for key in placing)}."
    )


def _undecided(indices: xr.Dataset, verdicts: Verdicts) -> str:
    if not verdicts.undecided:
        return ""
    return (
        f"{_with_spans(indices, verdicts.undecided)} could lie on either side of {SMALL:.0%}. More "
        "samples would narrow this."
    )


def _interaction(result: Result, output: str, every_input: bool) -> str:
    terms = {("first_order", name): -1 for name in lookup.singles(result.generalized)}
    rest = contrasts.combine(result, "rest", terms, offset=1).sel(output=output)
    source = "inputs acting together" + ("" if every_input else ", or from inputs not analysed")
    if rest.rest_low > 0:
        return f"{_span(rest, 'rest')} of the variance comes from {source}."
    # An upper end below 0 is known to have missed; the half-width still says how far off it may be.
    bound = max(float(rest.rest_high), float(rest.rest_high - rest.rest))
    return f"None is shown. At most {at_most(bound)} of the variance comes from {source}."


def _pair(indices: xr.Dataset) -> str:
    for u, v in summary.ranked_pairs(indices)[:1]:
        pair = indices.sel(input=u, other=v)
        # The largest of many estimates clears 0 by luck too often to be worth a sentence.
        if pair.second_order_low >= SMALL:
            return f" The pair {_names([u, v])} accounts for {_span(pair, 'second_order')}."
    return ""


def _ranking(result: Result, output: str, verdicts: Verdicts) -> str:
    indices = lookup.generalized_of(result, output)
    everyone = lookup.ranked(indices, lookup.singles(indices))
    if len(everyone) < 2:
        return ""
    # Among many inputs, the order of those that hardly count is noise, and long to tell.
    large = len(verdicts.matter) + len(verdicts.undecided)
    names = (
        everyone if len(everyone) <= _MOST_RANKED else everyone[: min(max(large, 2), _MOST_LISTED)]
    )
    which = "the order is" if names == everyone else f"the first {len(names)} are"
    words = f"By estimated total index, {which} {', '.join(map(_quoted, names))}. "
    # One name more, as the last place is open if the first input left out is as large.
    close = unseparated(result, output, everyone[: len(names) + 1])
    if not close:
        return words + "The intervals separate each of these from the next."
    rivals = {a: [b for first, b in close if first == a] for a, _ in close}
    pairs = "; ".join(f"{_quoted(a)} from {_names(others)}" for a, others in rivals.items())
    return words + f"The intervals cannot separate {pairs}."
