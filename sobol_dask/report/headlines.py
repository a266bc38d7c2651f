"""What holds across several outputs, in the few sentences that open the report."""

from sobol_dask.report.findings import Finding
from sobol_dask.report.phrases import (
    MOST_LISTED,
    at_most,
    few_names,
    listed,
    quoted,
)
from sobol_dask.result import Result, lookup, summary
from sobol_dask.result.overview import SMALL, Overview


def headlines(result: Result) -> list[Finding]:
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
        return listed(outputs) if len(outputs) <= 2 else f"{len(outputs)} of {count} outputs"

    clauses = [f"{quoted(name)} for {where(name)}" for name in often.index[:MOST_LISTED]]
    more = f"; and {len(often) - len(clauses)} more" * (len(often) > len(clauses))
    matter = f"{'; '.join(clauses)}{more}." if clauses else "None is shown to."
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
            f"{few_names(fixable)}: together at most {bound} of the variance of any whole output."
            + proviso * bool(result.attrs.get("n_dropped"))
            if fixable
            else f"None is shown to account for less than {SMALL:.0%} of every output's variance."
        ),
        "Not yet decided": f"{few_names(undecided)}. More runs would tell." if undecided else "",
        "Constant": f"{few_names(table.constant)}." if table.constant else "",
    }
    return [Finding(topic, words) for topic, words in found.items() if words]


def _fixable_everywhere(table: Overview) -> list[str]:
    highs = table.high.clip(lower=0).fillna(1)
    smallest_first = highs.loc[highs.max(axis=1).sort_values(kind="stable").index]
    together = smallest_first.cumsum().max(axis=1)
    return [name for name in table.value.index if together[name] < SMALL]
