"""One self-contained HTML page about a study, for a colleague."""

import base64
import io
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd
import xarray as xr

from sobol_dask.design.arms import FAILED, PENDING, UNPLANNED
from sobol_dask.errors import StoreError
from sobol_dask.models.attempt import kinds_of
from sobol_dask.report import choose, findings, overview, runs, style
from sobol_dask.report.convergence import plot_convergence
from sobol_dask.report.failures import plot_failures
from sobol_dask.report.headlines import headlines
from sobol_dask.report.view import View, label_of, labelled, view_of
from sobol_dask.result import Result, lookup, summary
from sobol_dask.result.overview import SMALL, field_hint
from sobol_dask.result.paths import explained, is_url, replacing, resolved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_DRAWN = 12  # outputs that get findings and figures
MOST_UNFOLDED = 2
MOST_FAILURES = 20
_GENERATOR = '<meta name="generator" content="sobol-dask">'
_DPI = 150
_CAPTIONS = {
    "bars": "Each input's share of the variance: alone (first order), and with all its "
    "interactions (total). The whiskers are the intervals.",
    "variance": "The output's variance, divided among the inputs. Where the stack is low, the "
    "output hardly varies.",
    "curves": "The {index} at each coordinate. Read it with the variance below: a large share "
    "of almost nothing is almost nothing.",
    "cumulative": "The {index} of the whole stretch from the start to each point. At the end it is "
    "that of the whole output.",
    "maps": "The {index} in each cell. Read it with the last map, of the variance: a large "
    "share of almost nothing is almost nothing.",
    "main_effects": "The output's mean over the runs in which one input has a given value. The "
    "more it moves, the more that input explains by itself.",
    "spectrum": "The share of the variance in each term of the basis.",
    "interactions": "The share of the variance that each pair explains only together.",
}


@dataclass(frozen=True)
class Picture:
    source: str
    width: int
    caption: str


def check_target(path: str | os.PathLike[str]) -> None:
    """Refuse a path that holds anything but an earlier report."""
    if is_url(resolved(path)):
        raise StoreError("A report is written to a file on this machine, not to a URL.")
    file = Path(resolved(path))
    with explained("write", str(file)):
        taken = file.exists() and not _is_report(file)
    if taken:
        raise StoreError(
            f"{file} already holds something other than a report, and was left as it is. Choose "
            "another name."
        )


def write_report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    title: str,
    provenance: Mapping[str, Any],
    inputs: pd.DataFrame,
    failures: pd.DataFrame,
    samples: xr.Dataset,
    status: xr.DataArray,
    convergence: xr.Dataset | None = None,
    outputs: xr.Dataset | None = None,
) -> None:
    """Write the findings, the figures, the runs, the failures and the provenance to one file."""
    check_target(path)
    arms = [arm for arm in lookup.labels(status, "arm") if arm.startswith("AB:")]
    every_input = len(arms) <= result.generalized.sizes["input"]
    names = lookup.labels(result.generalized, "output")
    sections = [
        {
            "name": summary.describe_output(result, name),
            "leading": _leading(result, name),
            "findings": findings.findings(result, name, every_input=every_input) if drawn else [],
            "section": summary.section(result, name),
            "pictures": list(_pictures(result, name, convergence, outputs)) if drawn else [],
        }
        for name, drawn in ((name, place < MOST_DRAWN) for place, name in enumerate(names))
    ]
    if len(sections) == 1:  # Its own bars and findings open the page.
        sentences, sections[0]["findings"] = sections[0]["findings"], []
        opening = _opening_bars(result, names[0])
    else:
        sentences, opening = headlines(result), _overview(result)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("page.html.jinja").render(
        title=title,
        level=summary.level_of(result),
        small=f"{SMALL:.0%}",
        basis=summary.basis(result),
        cautions=_cautions(result, status),
        opening=opening,
        dependent=summary.DEPENDENT if lookup.is_dependent(result.generalized) else "",
        headlines=sentences,
        hint=field_hint(result),
        outputs=sections,
        unfolded=len(sections) <= MOST_UNFOLDED,
        most_drawn=MOST_DRAWN,
        failures=_failures(failures, samples, status),
        inputs=_table(inputs.rename_axis("input").reset_index()),
        provenance=list(_flattened(provenance)),
    )
    with replacing(path) as draft:
        Path(draft).write_text(page, encoding="utf-8", errors="backslashreplace")


def _is_report(file: Path) -> bool:
    """An empty file counts, as that is what a temporary name comes with."""
    if not file.is_file():
        return False
    with file.open(encoding="utf-8", errors="replace") as page:
        start = page.read(500)
    return not start or _GENERATOR in start


def _cautions(result: Result, status: xr.DataArray) -> list[str]:
    cautions, total = summary.notes(result), int((status != UNPLANNED).sum())
    if pending := int((status == PENDING).sum()):
        cautions.append(f"The study is unfinished: {pending:,} of {total:,} runs are to come.")
    if failed := int((status == FAILED).sum()):
        cautions.append(
            f"{failed:,} of {total:,} runs failed. The findings describe only the samples in "
            "which no run failed, and are biased if failure depends on the inputs."
        )
    return cautions


def _overview(result: Result) -> Picture | None:
    if lookup.is_constant(result.generalized):
        return None
    what = "has a part in, alone or with others"
    if lookup.is_dependent(result.generalized):
        what = "accounts for, also through the inputs that it depends on"
    caption = f"The share of each output's variance that each input {what}."
    return _picture(partial(overview.overview, result), caption)


def _opening_bars(result: Result, output: str) -> Picture | None:
    view = view_of(result, output)
    if lookup.is_constant(view.generalized):
        return None
    return _picture(partial(choose.FIGURES["bars"], view), _caption("bars", view))


def _caption(kind: str, view: View) -> str:
    if kind == "bars" and lookup.is_dependent(view.generalized):
        return "Each input's shares of the variance. The whiskers are the intervals."
    index = style.measure_name(lookup.leading(view.generalized), view.generalized)
    return _CAPTIONS[kind].format(index=index)


def _leading(result: Result, output: str) -> str:
    indices = lookup.generalized_of(result, output)
    if lookup.is_constant(indices):
        return "constant"
    values = indices[lookup.leading(indices)].to_series()
    names = lookup.ranked(indices, lookup.singles(indices))[:2]
    return ", ".join(f"{name} ({values[name]:.2f})" for name in names if values[name] >= SMALL)


def _pictures(
    result: Result, output: str, convergence: xr.Dataset | None, outputs: xr.Dataset | None
) -> Iterator[Picture]:
    whole = view_of(result, output)
    if lookup.is_constant(whole.generalized):
        return
    if outputs is not None and output in outputs and "basis" not in whole.dims:
        yield _picture(partial(runs.draw, runs.some_runs(outputs[output])))
    left_out = {"variance", "curves"} if choose.on_a_mesh(whole) else set()
    if result.generalized.sizes["output"] == 1:
        left_out.add("bars")
    for kind in _CAPTIONS:
        view = _widest_plane(result, output, whole) if kind == "maps" else whole
        if kind not in left_out and choose.obstacle(kind, view) is None:
            yield _picture(partial(choose.FIGURES[kind], view), _caption(kind, view))
    if convergence is not None and output in lookup.labels(convergence, "output"):
        yield _picture(
            lambda figure: plot_convergence(
                convergence, output=output, order=lookup.leading(convergence), ax=figure
            ),
            "The indices from the first n samples. Level lines inside narrowing bands mean "
            "that more runs would change little.",
        )


def _widest_plane(result: Result, output: str, view: View) -> View:
    """For a field of three dimensions or more, the slice in which it varies most."""
    if len(view.dims) <= 2 or choose.on_a_mesh(view):
        return view
    variance = labelled(view.field)["variance"]
    cut = sorted(view.dims, key=lambda dim: variance.sizes[dim])[:-2]
    totals = variance.sum([dim for dim in view.dims if dim not in cut]).compute(scheduler="threads")
    peak = totals.isel(totals.argmax(cut))
    return view_of(result, output, at={dim: label_of(peak[dim]) for dim in cut})


def _picture(draw: "Callable[[Figure], object]", caption: str = "") -> Picture:
    """Without a caption, it is what `draw` returns."""
    from matplotlib.figure import Figure

    figure = Figure()
    said = draw(figure)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return Picture(source, round(96 * figure.get_figwidth()), caption or str(said))


def _failures(
    failures: pd.DataFrame, samples: xr.Dataset, status: xr.DataArray
) -> dict[str, Any] | None:
    if failures.empty:
        return None
    kinds = pd.Series(kinds_of(failures["reason"].tolist()), name="reason")
    reasons = kinds.value_counts().rename("runs").reset_index()
    examples = failures.drop(columns=["arm", "sample", "detail"], errors="ignore")
    return {
        "count": len(failures),
        "reason_count": len(reasons),
        "reasons": _table(reasons.head(MOST_FAILURES)),
        "examples": _table(examples.head(MOST_FAILURES).reset_index(allow_duplicates=True)),
        "picture": _picture(
            lambda figure: plot_failures(samples, status, ax=figure),
            "The share of runs that failed, across each input's range. Uneven bars suggest that "
            "failure depends on that input.",
        ),
    }


def _table(frame: pd.DataFrame) -> summary.Listing:
    rows = [tuple(map(_shown, row)) for row in frame.itertuples(index=False, name=None)]
    return summary.Listing(tuple(map(str, frame.columns)), rows)


def _shown(value: object) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.6g}"
    return "" if value is None else str(value)


def _flattened(value: Any, label: str = "") -> Iterator[tuple[str, str]]:
    """Nested data as rows of a label and a value."""
    if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        value = dict(enumerate(value, start=1))
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flattened(item, f"{label} › {key}" if label else str(key))
    elif words := ", ".join(map(_shown, value)) if isinstance(value, list) else _shown(value):
        yield label, words
