"""A result as ranked tables with their remarks, for a terminal and for a notebook."""

import itertools
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from rich.cells import cell_len

from sobol_dask.errors import worded
from sobol_dask.result import html, lookup
from sobol_dask.result.lookup import ORDERS, with_interval
from sobol_dask.result.overview import SMALL, Overview, field_hint
from sobol_dask.result.parts import Parts

MOST_PAIRS = 6
MOST_INPUTS = 25  # in a printed table
_MOST_LINES = 60  # of several outputs' tables; beyond that they share one
_MOST_OUTPUTS = 20  # that get a line each in it
_MOST_LEADING = 3
DEPENDENT = (
    "The inputs depend on each other. A full first order, like a Shapley effect, counts what an "
    "input tells of the others, even if the model ignores it. An independent total counts only "
    "what they do not tell of it, so it can be the smaller."
)
_ROUNDING = 1e-12  # an index this near to 0 or 1 is that number
_WIDTH = 100
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\ud800-\udfff]")


@dataclass(frozen=True)
class Listing:
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    words: tuple[int, ...] = ()  # the columns after the first that are not numbers


@dataclass(frozen=True)
class Section:
    """All that is shown of one output."""

    title: str
    tables: list[Listing]
    remarks: list[str]


def as_text(result: Parts) -> str:
    blocks = []
    for part in _sections(result):
        tables = "\n\n".join(_aligned(table) for table in part.tables)
        remarks = (_wrapped(remark, indent="  ") for remark in part.remarks)
        blocks.append("\n".join(filter(None, [printable(part.title), tables, *remarks])))
    return "\n\n".join([*blocks, "\n".join(map(_wrapped, _closing(result)))])


def as_html(result: Parts) -> str:
    pieces = []
    for part in _sections(result):
        for position, table in enumerate(part.tables or [Listing((), [])]):
            pieces.append(html.table(table.rows, table.header, None if position else part.title))
        pieces.extend(map(html.paragraph, part.remarks))
    return f"<div>{''.join([*pieces, *map(html.paragraph, _closing(result))])}</div>"


def _sections(result: Parts) -> list[Section]:
    outputs = lookup.labels(result.generalized, "output")
    lines = len(outputs) * (min(result.generalized.sizes["input"], MOST_INPUTS) + 3)
    if len(outputs) > 3 and lines > _MOST_LINES:
        return [_of_all_outputs(result)]
    return [section(result, output, MOST_INPUTS) for output in outputs]


def _of_all_outputs(result: Parts) -> Section:
    table, count = Overview.of(result), result.generalized.sizes["output"]
    measure, level = lookup.title(table.measure, result.generalized), level_of(result)
    title = f"Sobol indices of {count:,} outputs"
    if table.value.empty:
        return Section(title, [], ["They are constant: with no variance, they have no indices."])
    listing = _by_output(table) if count <= _MOST_OUTPUTS else _by_input(table)
    remarks = [
        f"These are {measure} indices. Every {level} interval is within ±{table.half_width:.2g}."
    ]
    if idle := int((table.high < SMALL).all(axis=1).sum()):
        remarks.append(f"Under {SMALL} in every output: {idle:,} of {len(table.value):,} inputs.")
    if table.constant:
        remarks.append(f"Constant, so without indices: {_some(table.constant)}.")
    for name, words in {
        "variance_kept": "A projection keeps",
        "share_left_out": "Missing cells leave",
    }.items():
        if name in result.generalized:
            shares = result.generalized[name]
            least = float(shares.min() if name == "variance_kept" else 1 - shares.max())
            remarks.append(f"{words} as little as {least:.1%} of an output.")
    remarks += [*[DEPENDENT] * lookup.is_dependent(result.generalized), _whole_table()]
    return Section(title, [listing], [*remarks, *filter(None, [field_hint(result)])])


def _by_output(table: Overview) -> Listing:
    def leading(output: str) -> str:
        values = table.value[output].sort_values(ascending=False, kind="stable")
        large = values[: max(int((values >= SMALL).sum()), 1)]
        named = [f"{name} ({value:.2f})" for name, value in large[:_MOST_LEADING].items()]
        more = len(large) - len(named)
        return ", ".join(named) + f", and {more} more over {SMALL}" * bool(more)

    rows: list[tuple[str, ...]] = [(str(name), leading(name)) for name in table.value]
    return Listing(("output", "leading inputs"), rows, words=(1,))


def _by_input(table: Overview) -> Listing:
    rows: list[tuple[str, ...]] = [
        (
            str(name),
            f"{int((table.low.loc[name] >= SMALL).sum()):,}",
            f"{values.median():z.2f}",
            f"{values.max():z.2f}",
            str(values.idxmax()),
        )
        for name, values in table.value[:MOST_INPUTS].iterrows()
    ]
    header = "input", f"outputs over {SMALL}", "median", "largest", "in"
    return Listing(header, rows, words=(4,))


def _some(names: Sequence[str]) -> str:
    return lookup.listing(names[:5]) + f" and {len(names) - 5:,} more" * (len(names) > 5)


def _whole_table() -> str:
    return worded("to_dataframe() has every index.", "--out indices.csv writes every index.")


def section(result: Parts, output: str, most: int | None = None) -> Section:
    """With `most`, only so many inputs are listed."""
    indices = lookup.generalized_of(result, output)
    title = f"Sobol indices of {describe_output(result, output)}"
    if lookup.is_constant(indices):
        return Section(title, [], ["The output is constant: with no variance, it has no indices."])
    digits = _digits(indices)
    level = level_of(result)
    ranked = lookup.ranked(indices, lookup.singles(indices))
    kinds = {"input": ranked[:most], "subset": lookup.subsets(indices)}
    tables = [_index_table(indices, x, what, level, digits) for what, x in kinds.items() if x]
    pairs = ranked_pairs(indices)
    if pairs:
        tables.append(_pair_table(indices, pairs[:MOST_PAIRS], level, digits))
    remarks = [
        *[DEPENDENT] * lookup.is_dependent(indices),
        *_noise_remarks(indices, pairs[:MOST_PAIRS]),
        *_output_remarks(result, output),
    ]
    if len(pairs) > MOST_PAIRS:
        remarks.insert(0, f"These are the {MOST_PAIRS} largest of {len(pairs)} pairs.")
    if rest := ranked[len(kinds["input"]) :]:
        largest = float(indices[f"{lookup.leading(indices)}_high"].sel(input=rest).max())
        remarks.insert(
            0, f"The other {len(rest):,} inputs are each under {largest:.2g}. {_whole_table()}"
        )
    return Section(title, tables, remarks)


def describe_output(result: Parts, output: str) -> str:
    """Such as ``y [m], over time (800)``."""
    if output not in result.per_coordinate:
        return "the joint output" if output == "joint" and result.attrs.get("joint") else output
    indices = result.per_coordinate[output]
    name = f"{output} [{indices.attrs['units']}]" if indices.attrs.get("units") else output
    shape = " and ".join(f"{dim} ({indices.sizes[dim]:,})" for dim in lookup.own_dims(indices))
    return f"{name}, over {shape}" if shape else name


def level_of(result: Parts) -> str:
    return f"{100 * result.attrs['confidence']:.10g}%"


def notes(result: Parts) -> list[str]:
    return [str(note) for note in result.attrs.get("notes", ())]


def basis(result: Parts) -> list[str]:
    """What the indices rest on, in a few lines."""
    attrs = result.attrs
    size = f"n = {attrs['n']:,} samples"
    if 0 < attrs.get("paired", 0) < attrs["n"]:
        size += f" ({attrs['paired']:,} paired)"
    if attrs.get("runs"):
        size += f", {attrs['runs']:,} runs"
    if attrs.get("n_dropped"):
        size += f"; {attrs['n_dropped']:,} more dropped"
    if attrs.get("n_unfinished"):
        size += f"; {attrs['n_unfinished']:,} more unfinished"
    lines = [
        {"Sampler": "sampler", "Seed": "seed", "Weights": "weights", "Stopped by": "stopped"},
        {"Estimator": "method"},
        {"Intervals": "interval_method"},
        {"Joint index": "joint"},
        {"Ragged runs": "aligned"},
    ]
    first, *rest = (
        " ".join(
            f"{title}: {attrs[key]}." for title, key in line.items() if attrs.get(key) is not None
        )
        for line in lines
    )
    return [f"{size}. {first}".rstrip(), *filter(None, rest)]


def ranked_pairs(indices: xr.Dataset) -> list[tuple[str, str]]:
    """Every pair that has a second-order index, largest first."""
    if "second_order" not in indices:
        return []
    matrix = indices.second_order.transpose("input", "other").to_pandas()
    pairs = itertools.combinations(lookup.singles(indices), 2)
    values = {pair: matrix.at[pair] for pair in pairs if np.isfinite(matrix.at[pair])}
    return sorted(values, key=lambda pair: -values[pair])


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot move a terminal's cursor."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def _closing(result: Parts) -> list[str]:
    return [*basis(result), *(f"Note: {note}" for note in notes(result))]


def _digits(indices: xr.Dataset) -> int:
    """Three decimals, or enough for the widest interval to show two figures."""
    widths = (indices[f"{name}_high"] - indices[f"{name}_low"] for name in lookup.measures(indices))
    widest = max(float(width.max()) for width in widths)
    return min(max(3, 1 - math.floor(math.log10(widest))), 6) if _ROUNDING < widest < 1 else 3


def _cells(row: xr.Dataset, name: str, digits: int) -> tuple[str, str]:
    values = (float(row[variable]) for variable in with_interval(name))
    value, low, high = (f"{0 if abs(v) < _ROUNDING else v: .{digits}f}" for v in values)
    return value, f"[{low}, {high}]"


def _index_table(
    indices: xr.Dataset, names: Sequence[str], what: str, level: str, digits: int
) -> Listing:
    measures, header = lookup.measures(indices), [what]
    for measure in measures:
        closed = (what, measure) == ("subset", "first_order")
        header += ["closed" if closed else lookup.title(measure, indices), f"{level} interval"]
    rows = [
        (name, *(cell for x in measures for cell in _cells(indices.sel(input=name), x, digits)))
        for name in lookup.ranked(indices, names)
    ]
    return Listing(tuple(header), rows)


def _pair_table(
    indices: xr.Dataset, pairs: Sequence[tuple[str, str]], level: str, digits: int
) -> Listing:
    rows: list[tuple[str, ...]] = [
        (f"{u} with {v}", *_cells(indices.sel(input=u, other=v), "second_order", digits))
        for u, v in pairs
    ]
    return Listing(("pair", "second order", f"{level} interval"), rows)


def _noise_remarks(indices: xr.Dataset, pairs: Sequence[tuple[str, str]]) -> list[str]:
    second = [float(indices.second_order.sel(input=u, other=v)) for u, v in pairs]
    shown = np.concatenate([*(indices[name].values for name in ORDERS if name in indices), second])
    outside = {"below 0": shown < -_ROUNDING, "above 1": shown > 1 + _ROUNDING}
    sides = " or ".join(side for side, where in outside.items() if where.any())
    if not sides:
        return []
    return [f"An estimate {sides} is sampling noise: a true index lies between 0 and 1."]


def _output_remarks(result: Parts, output: str) -> list[str]:
    indices = lookup.generalized_of(result, output)
    remarks = []
    if output in result.per_coordinate:
        field = result.per_coordinate[output]
        gone = "Masked or missing" if indices.get("share_left_out", 0) > 0 else "Masked"
        flags = {
            f"{gone}, so left out": field["mean"].isnull(),
            "Constant, so without indices": field["constant"],
        }
        for words, flagged in flags.items():
            # A table must print even when the cluster that made the result has gone.
            if count := int(flagged.sum().compute(scheduler="synchronous")):
                remarks.append(f"{words}: {count:,} of {flagged.size:,} coordinates.")
    shares = {
        "variance_kept": "The projection keeps {:.1%} of the variance; the rest has no index.",
        "surrogate_r2": "The surrogate explained {:.1%} of the variance.",
    }
    for name, sentence in shares.items():
        if name in indices and np.isfinite(indices[name]):
            remarks.append(sentence.format(float(indices[name])))
    if np.isfinite(share := float(indices.get("unexplained", np.nan))):
        of_a_study = result.attrs.get("seed") is not None
        arms = share > 0.5 and of_a_study and not result.attrs.get("dependence")
        remarks[-1] += (
            f" What it missed makes {share:.0%} of the widest interval, and sampling error the "
            f"rest. More samples shrink both{'; paired samples cut the first' if arms else ''}."
        )
    return remarks


def _aligned(table: Listing) -> str:
    lines = [[printable(cell) for cell in row] for row in [table.header, *table.rows]]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def padded(line: list[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = (
            cell + gap if column in (0, *table.words) else gap + cell
            for column, (gap, cell) in enumerate(zip(gaps, line, strict=True))
        )
        return "  ".join(["", *cells]).rstrip()

    return "\n".join(map(padded, lines))


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(
        printable(text.replace("\n", " ")),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )
