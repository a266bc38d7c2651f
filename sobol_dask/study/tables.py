"""A study's state, as counts and tables."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sobol_dask.design import DONE, FAILED, PENDING, Design, run_id
from sobol_dask.evaluation.usage import Usage
from sobol_dask.models.attempt import kinds_of
from sobol_dask.models.forms import Output
from sobol_dask.result import html
from sobol_dask.store import Snapshot, runs
from sobol_dask.store.claim import live_driver
from sobol_dask.store.snapshot import CODES


@dataclass(frozen=True)
class Status:
    """Counts of runs. `reasons` counts failures, commonest first; `driver` is who is running.

    `findings` are reasons to doubt the runs that are done. `usage` has the runs that were `lost`
    with their workers, the hosts that were `set_aside`, and the `useful_share` of the paid time.
    """

    done: int
    failed: int
    pending: int
    reasons: Mapping[str, int] = field(default_factory=dict)
    driver: str | None = None
    findings: tuple[str, ...] = ()
    usage: Usage = field(default_factory=Usage)

    @property
    def total(self) -> int:
        return self.done + self.failed + self.pending

    def __repr__(self) -> str:
        lines = [f"{self.done:,} done, {self.failed:,} failed, {self.pending:,} pending"]
        if self.driver:
            lines[0] += f"; being run by {self.driver}"
        lines += [f"{count:>8,}  {why}" for why, count in self._commonest()]
        lines += self.usage.lines()
        return "\n".join([*lines, *(f"Note: {finding}" for finding in self.findings)])

    def _commonest(self) -> list[tuple[str, int]]:
        reasons = list(self.reasons.items())
        rest = sum(count for _, count in reasons[10:])
        return reasons[:10] + [("other reasons", rest)] * bool(rest)


def status(snapshot: Snapshot, codes: NDArray[np.int8] | None = None) -> Status:
    codes = runs.status_with_pilots(snapshot) if codes is None else codes
    done, failed, pending = (int((codes == code).sum()) for code in (DONE, FAILED, PENDING))
    reasons = Counter(
        kinds_of([run.reason for run in runs.failed_runs(snapshot)]) if failed else ()
    )
    return Status(
        done,
        failed,
        pending,
        reasons=dict(reasons.most_common()),
        driver=live_driver(snapshot.location),
        findings=tuple(snapshot.findings()),
        usage=Usage.of(snapshot.history),
    )


def inputs(design: Design) -> pd.DataFrame:
    rows = [(item.describe(), *item.bounds) for item in design.inputs]
    index = pd.Index([item.name for item in design.inputs], name="input")
    return pd.DataFrame(rows, index=index, columns=["distribution", "low", "high"])


def arguments(snapshot: Snapshot, arms: Any, samples: Any) -> pd.DataFrame:
    """Tabulate the inputs of some runs, by run id."""
    arms, samples = np.asarray(arms, dtype=int), np.asarray(samples, dtype=int)
    ids = pd.Index(list(map(run_id, arms.tolist(), samples.tolist())), name="run", dtype=object)
    values = snapshot.design.table(snapshot.base(CODES)[:, samples], arms)
    columns = {name: pd.Series(column, ids, column.dtype) for name, column in values.items()}
    return pd.DataFrame(columns)


def pending(snapshot: Snapshot) -> pd.DataFrame:
    samples, arms = np.nonzero((runs.status_with_pilots(snapshot) == PENDING).T)
    return arguments(snapshot, arms, samples)


def failures(snapshot: Snapshot) -> pd.DataFrame:
    failed = runs.failed_runs(snapshot)
    values = arguments(snapshot, [run.arm for run in failed], [run.sample for run in failed])
    rows = [(snapshot.design.arms[r.arm], r.sample, r.reason, r.detail, r.seconds) for r in failed]
    about = pd.DataFrame(rows, values.index, ["arm", "sample", "reason", "detail", "duration"])
    about["host (worker)" if "host" in values else "host"] = [run.host for run in failed]
    # An input may well be called `duration`.
    return about.join(values.rename(columns={name: f"{name} (input)" for name in about}))


def provenance(snapshot: Snapshot) -> dict[str, Any]:
    design, history, pairs = snapshot.design, snapshot.history, snapshot.design.correlated
    return {
        "store": snapshot.location.url,
        "format": snapshot.manifest()["format"],
        "created": history["created"],
        "created_with": f"sobol-dask {history['version']}",
        "sampler": design.sampler,
        "seed": design.seed,
        "n": snapshot.n,
        "paired": snapshot.n_paired,
        "arms": list(snapshot.arms),
        "groups": {name: list(members) for name, members in design.groups.items()},
        **({"correlation": [f"{a}, {b}: {r:g}" for a, b, r in pairs]} if pairs else {}),
        "models": [f"{model['name']}, from {model['since']}" for model in history["models"]],
        "runs_made_elsewhere": history.get("ingested", 0),
    }


def summary(snapshot: Snapshot) -> list[tuple[str, str]]:
    design = snapshot.design
    outputs = snapshot.layout.outputs if snapshot.layout else {}
    shapes = [f"{name} ({_sizes(output)})" for name, output in outputs.items()]
    arms = f"{len(design.arms)} arms"
    if snapshot.n_paired < snapshot.n:
        arms = f"{snapshot.n_paired:,} paired in {arms}" if snapshot.n_paired else "plain runs"
    return [
        ("store", snapshot.location.url),
        ("design", f"n = {snapshot.n:,}, {arms}, {design.sampler}, seed {design.seed}"),
        ("runs", repr(status(snapshot)).partition("\n")[0]),
        ("outputs", ", ".join(shapes).replace(" ()", "") or "none yet"),
    ]


def _sizes(output: Output) -> str:
    sizes = zip(output.dims, output.shape, strict=True)
    return ", ".join(f"{dim}: {'ragged' if dim == output.ragged else size}" for dim, size in sizes)


def input_rows(design: Design) -> list[tuple[str, str, str]]:
    def span(low: float, high: float) -> str:
        return f"{low:.10g} to {high:.10g}" if low < high else ""

    return [(item.name, item.describe(), span(*item.bounds)) for item in design.inputs]


def aligned(rows: list[Any]) -> str:
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def as_html(design: Design, facts: list[tuple[str, str]], caption: str) -> str:
    header = "input", "distribution", "range"
    return html.table(facts, caption=caption) + html.table(input_rows(design), header)
