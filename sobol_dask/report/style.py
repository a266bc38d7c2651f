"""Colours and words that all figures share."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sobol_dask.result import lookup
from sobol_dask.result.summary import printable

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
BLUE = PALETTE[0]
INK, GREY, PALE = "#222222", "#8C8C8C", "#DDDDDD"
MOST_ROWS = 40  # inputs in a bar chart or a matrix, unless the user names more
INDEX_COLOURS = "viridis"
_NOUNS = {"first_order": " index", "total_order": " index", "shapley": " effect"}


def measure_name(measure: str, indices: "xr.Dataset") -> str:
    title = lookup.title(measure, indices).replace("first order", "first-order")
    return title + _NOUNS.get(measure, "")


def text(value: object) -> str:
    """A user's words, safe from being typeset as a formula."""
    return printable(str(value)).replace("$", r"\$")


def short(name: object, width: int = 30, lines: int = 2) -> str:
    """A name wrapped to fit. One that is too long loses its middle, as names differ at the ends."""
    whole = printable(str(name))
    rows = textwrap.wrap(whole, width) or [whole]
    if len(rows) > lines == 1:
        rows = [f"{whole[: width // 2]}…{whole[-(width // 2) :]}"]
    elif len(rows) > lines:
        rows = [*rows[: lines - 1], f"…{whole[-width:]}"]
    return "\n".join(map(text, rows))


def shorts(names: Sequence[object], width: int = 30, lines: int = 2) -> list[str]:
    """Short names that can still be told apart."""
    labels = [short(name, width, lines) for name in names]
    if len(set(labels)) < len(set(map(printable, map(str, names)))):
        return shorts(names, width + 10, lines) if width < 200 else list(map(text, names))
    return labels


def with_units(name: object, attrs: Mapping[Any, Any]) -> str:
    label = attrs.get("long_name", name)
    return short(f"{label} [{attrs['units']}]" if attrs.get("units") else label, 60)


def variance_label(attrs: Mapping[Any, Any]) -> str:
    units = str(attrs.get("units") or "")
    if units in ("", "1"):
        return "variance"
    return text(f"variance [{units}²]" if units.isalpha() else f"variance [({units})²]")


def colours(ranked: Sequence[str]) -> dict[str, str]:
    """A colour for each leading input. More than a few could not be told apart."""
    return dict(zip(ranked, PALETTE, strict=False))


def tidy(ax: "Axes", grid: Any = "y") -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid, color=PALE, linewidth=0.6)
    ax.set_axisbelow(True)


def title(ax: "Axes", words: str, *, pad: float | None = None) -> None:
    ax.set_title(short(words, 60), loc="left", fontsize="medium", pad=pad)


def legend(ax: "Axes", entries: "Sequence[tuple[Artist, str]]", **placing: Any) -> None:
    """A legend, by default to the right of the axes, where it hides nothing."""
    handles, names = zip(*entries, strict=True)
    placing = placing or {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
    made = ax.legend(handles, ["-"] * len(names), fontsize="small", frameon=False, **placing)
    # Set afterwards, as matplotlib would drop a label that starts with an underscore.
    for label, name in zip(made.get_texts(), shorts(names, 24), strict=True):
        label.set_text(name)
