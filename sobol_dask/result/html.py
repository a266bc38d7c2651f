"""Small HTML tables for notebooks. Whatever goes in is text, never markup."""

from collections.abc import Iterable, Sequence
from html import escape

# Jupyter typesets whatever lies between two dollar signs, unless an ancestor has these classes.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def table(
    rows: Iterable[Sequence[object]],
    header: Sequence[object] | None = None,
    caption: str | None = None,
) -> str:
    """A table whose first column labels the rows."""
    parts = [f'<table class="{_NO_MATH}">']
    if caption:
        style = "caption-side:top;text-align:left;font-weight:bold"
        parts.append(f'<caption style="{style}">{escape(caption)}</caption>')
    if header:
        parts.append(f"<thead><tr>{''.join(_cell('th', cell) for cell in header)}</tr></thead>")
    parts.append("<tbody>")
    for label, *cells in rows:
        parts.append(f"<tr>{_cell('th', label)}{''.join(_cell('td', c) for c in cells)}</tr>")
    return "".join([*parts, "</tbody></table>"])


def paragraph(text: str) -> str:
    """A line of small print to go under a table."""
    return f'<p class="{_NO_MATH}" style="font-size:smaller;margin:0.3em 0">{escape(text)}</p>'


def _cell(tag: str, value: object) -> str:
    return f'<{tag} style="text-align:left">{escape(str(value))}</{tag}>'
