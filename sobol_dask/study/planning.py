"""What a study will cost, before its budget is spent."""

from dataclasses import dataclass, field, replace

from dask.utils import format_bytes

from sobol_dask.design import Design
from sobol_dask.design.sampling import Sampler
from sobol_dask.store import Snapshot
from sobol_dask.study import tables


@dataclass(frozen=True)
class Plan:
    """The figures that may be None come from the pilot."""

    _design: Design = field(repr=False)
    n: int
    runs: int
    pending: int
    seconds_per_run: float | None = None
    core_hours: float | None = None  # For the pending runs.
    store_bytes: int | None = None
    store_files: int | None = None
    _budget: int | None = None
    _cores: int = 1

    def __repr__(self) -> str:
        inputs = [("input", "distribution", "range"), *tables.input_rows(self._design)]
        return f"{tables.aligned(inputs)}\n\n{tables.aligned(self._facts())}"

    def _repr_html_(self) -> str:
        return tables.as_html(self._design, self._facts(), "Plan")

    def _facts(self) -> list[tuple[str, str]]:
        arms = len(self._design.arms)
        paired = (self.runs - self.n) // (arms - 1)
        parts = [f"{paired:,} samples × {arms} arms"] * (paired > 0)
        parts += [f"{self.n - paired:,} plain runs"] * (paired < self.n)
        facts = [("runs", f"{self.runs:,} ({' and '.join(parts)}), {self.pending:,} to make")]
        if self._budget:
            facts[0] = ("first runs", facts[0][1])
            facts.append(("budget", f"at most {self._budget:,} runs in all"))
        if self.seconds_per_run is not None:
            facts.append(("one run", f"{self.seconds_per_run:.2g} s in the pilot"))
            facts.append(("cost", f"{self.core_hours:,.3g} core-hours"))
            if self._budget:
                runs = max(self._budget - self.runs, 0) + self.pending
                hours = runs * self.seconds_per_run * self._cores / 3600
                facts[-1] = (
                    "cost",
                    f"at most {hours:,.3g} core-hours, {self.core_hours:,.3g} of them first",
                )
        if self.store_bytes is not None:
            facts.append(
                ("store", f"{format_bytes(self.store_bytes)} in {self.store_files:,} files")
            )
        if (
            Sampler.named(self._design.sampler).balanced
            and paired == self.n
            and self.n & (self.n - 1)
        ):
            facts.append(("note", "Sobol' points are most accurate when n is a power of two"))
        return facts


def plan(snapshot: Snapshot, cores: int, budget: int | None = None) -> Plan:
    status, layout = tables.status(snapshot), snapshot.layout
    counts = Plan(
        snapshot.design,
        n=snapshot.n,
        runs=status.total,
        pending=status.pending,
        _budget=budget,
        _cores=cores,
    )
    if layout is None:
        return counts
    nbytes, files = layout.footprint(snapshot.n, len(snapshot.design.arms), snapshot.n_paired)
    fixed_bytes, fixed_files = snapshot.overhead()
    seconds = layout.seconds or None  # Runs made elsewhere were not timed.
    return replace(
        counts,
        seconds_per_run=seconds,
        core_hours=seconds and seconds * cores * status.pending / 3600,
        store_bytes=nbytes + fixed_bytes,
        store_files=files + fixed_files,
    )
