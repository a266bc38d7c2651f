"""What the commands print."""

import json
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

import click
import pandas as pd
import xarray as xr

from sobol_dask.cli.messages import tell, writing
from sobol_dask.models.attempt import kinds_of
from sobol_dask.result import Result
from sobol_dask.result.lookup import ORDERS
from sobol_dask.study import Study
from sobol_dask.text import spreadsheet_safe

# Above this many per-coordinate indices, they are computed only for a file that holds them.
_MOST_UNASKED_INDICES = 10**6
_MOST_REASONS = 10


def is_narrow(study: Study) -> bool:
    """Whether per-coordinate indices, which the summary draws on, cost next to nothing."""
    return not study.status().done or are_narrow(study.outputs)


def are_narrow(outputs: xr.Dataset) -> bool:
    size = sum(array.size for array in outputs.values())
    return size // outputs.sizes["sample"] <= _MOST_UNASKED_INDICES


def analyze_and_show(
    analyze: Callable[..., Result], *, narrow: bool, as_json: bool, outs: Sequence[str]
) -> None:
    """Call `analyze` for as much as the files need, print the result and write the files."""
    # Indices that go to zarr are written by the workers, and so may be larger than memory.
    direct = next((out for out in outs if Path(out).suffix.lower() == ".zarr"), None)
    wanted = narrow or any(Path(out).suffix.lower() != ".csv" for out in outs)
    with warnings.catch_warnings(record=True) as caught:
        result = analyze(per_coordinate=direct or wanted)
    for warning in caught:
        if as_json or str(warning.message) not in result.attrs["notes"]:  # The text has the notes.
            warnings.warn(warning.message, stacklevel=1)
    click.echo(result.to_json() if as_json else str(result))
    for out in outs:
        if out != direct:
            with writing(out):
                result.save(out)
        tell(f"Wrote {out}")


def status_text(study: Study) -> str:
    status = study.status()
    lines = [
        f"{study.store}: n = {study.n:,}, {len(study.arms)} arms, {status.total:,} runs",
        f"{status.done:,} done, {status.failed:,} failed, {status.pending:,} pending",
    ]
    if status.driver:
        lines.append(f"Being run by {status.driver}")
    lines += status.usage.lines()
    lines += [f"Note: {finding}" for finding in status.findings]
    if status.failed:
        failures = study.failures()
        failures["reason"] = kinds_of(failures.reason.tolist())
        counts = failures.reason.value_counts()
        first = failures.reset_index().groupby("reason").run.first()
        lines += ["", "Failures by reason, each with one of its runs:"]
        lines += [
            f"{count:>8,}  {first[reason]:<10}  {reason}"
            for reason, count in counts.head(_MOST_REASONS).items()
        ]
        if len(rest := counts.iloc[_MOST_REASONS:]):
            lines.append(f"{rest.sum():>8,}  for {len(rest):,} other reasons")
        lines += [
            "",
            f"Watch one with `sobol-dask replay STUDY.toml {first[counts.index[0]]}`, list all "
            "with `sobol-dask status --out failures.csv`,",
            "or try them again with `sobol-dask run --retry-failed`.",
        ]
    return "\n".join(lines)


def status_json(study: Study) -> str:
    status = study.status()
    counts = {key: getattr(status, key) for key in ("total", "done", "failed", "pending")}
    about = {"store": study.store, "n": study.n, "arms": list(study.arms)}
    details: dict[str, object] = {"reasons": dict(status.reasons), "driver": status.driver}
    details["usage"] = asdict(status.usage) | {"useful_share": status.usage.useful_share}
    return json.dumps(about | counts | details | {"findings": status.findings}, indent=2)


def write_failures(study: Study, path: Path) -> None:
    table = study.failures().reset_index()
    table = table.map(lambda cell: spreadsheet_safe(cell) if isinstance(cell, str) else cell)
    with writing(path):
        table.rename(columns=spreadsheet_safe).to_csv(path, index=False)


def convergence_table(convergence: xr.Dataset) -> pd.DataFrame:
    names = [f"{order}{end}" for order in ORDERS for end in ("", "_low", "_high")]
    frame = convergence[names].to_dataframe(dim_order=["output", "input", "n"])
    return frame[names]


def convergence_text(convergence: xr.Dataset) -> str:
    table = convergence_table(convergence)
    shown = {
        order.replace("_", " "): [
            f"{value:.4f} [{low:.4f}, {high:.4f}]"
            for value, low, high in table[[order, f"{order}_low", f"{order}_high"]].to_numpy()
        ]
        for order in ORDERS
    }
    return pd.DataFrame(shown, index=table.index).to_string()


def convergence_json(convergence: xr.Dataset) -> str:
    rows = convergence_table(convergence).reset_index().to_dict("records")
    strict = [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in rows
    ]
    return json.dumps(strict, indent=2)
