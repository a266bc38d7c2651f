"""Cells that a spreadsheet shows as text instead of running them as formulas."""

import re

# Apostrophes that are already there count too, so that the escape can always be undone.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r\n])")


def spreadsheet_safe(cell: str) -> str:
    """Put an apostrophe before text that would start a formula. Not for numbers.

    >>> spreadsheet_safe("=1+1"), spreadsheet_safe("mass")
    ("'=1+1", 'mass')
    """
    return f"'{cell}" if _FORMULA.match(cell) else cell


def from_spreadsheet_safe(cell: str) -> str:
    """Undo `spreadsheet_safe`.

    >>> from_spreadsheet_safe("'=1+1")
    '=1+1'
    """
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
