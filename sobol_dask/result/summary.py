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

from sobol_dask.result import html, lookup
from sobol_dask.result.lookup import ORDERS, with_interval
from sobol_dask.result.parts import Parts

MOST_PAIRS = 6
_ROUNDING = 1e-12  # an index this near to 0 or 1 is that number
_WIDTH = 100
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\ud800-\udfff]")


@dataclass(frozen=True)
class Listing:
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]


@dataclass(frozen=True)
class Section:
    """All that is shown of one output."""

    title: str
    tables: list[Listing]
    remarks: list[str]


def as_text(result: Parts) -> str:
    blocks = []
    for output in lookup.labels(result.generalized, "output"):
        part = section(result, output)
        tables = "\n\n".join(_aligned(table) for table in part.tables)
        remarks = (_wrapped(remark, indent="  ") for remark in part.remarks)
        blocks.append("\n".join(filter(None, [printable(part.title), tables, *remarks])))
    return "\n\n".join([*blocks, "\n".join(map(_wrapped, _closing(result)))])


def as_html(result: Parts) -> str:
    pieces = []
    for output in lookup.labels(result.generalized, "output"):
        part = section(result, output)
        for position, table in enumerate(part.tables or [Listing((), [])]):
            pieces.append(html.table(table.rows, table.header, None if position else part.title))
        pieces.extend(map(html.paragraph, part.remarks))
    return f"<div>{''.join([*pieces, *map(html.paragraph, _closing(result))])}</div>"


def section(result: Parts, output: str) -> Section:
    indices = lookup.generalized_of(result, output)
    title = f"Sobol indices of {describe_output(result, output)}"
    if lookup.is_constant(indices):
        return Section(title, [], ["The output is constant: with no variance, it has no indices."])
    digits = _digits(indices)
    level = level_of(result)
    kinds = {"input": lookup.singles(indices), "subset": lookup.subsets(indices)}
    tables = [_index_table(indices, x, what, level, digits) for what, x in kinds.items() if x]
    pairs = ranked_pairs(indices)
    if pairs:
        tables.append(_pair_table(indices, pairs[:MOST_PAIRS], level, digits))
    remarks = [*_noise_remarks(indices, pairs[:MOST_PAIRS]), *_output_remarks(result, output)]
    if len(pairs) > MOST_PAIRS:
        remarks.insert(0, f"These are the {MOST_PAIRS} largest of {len(pairs)} pairs.")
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
        header += ["closed" if closed else lookup.title(measure), f"{level} interval"]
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
        arms = share > 0.5 and not result.attrs.get("dependence")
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
        numbers = (gap + cell for gap, cell in zip(gaps[1:], line[1:], strict=True))
        return "  ".join(["", line[0] + gaps[0], *numbers])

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
