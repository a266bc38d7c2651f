"""Lines to cells, and the names in a header."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

SPACES = " "
# In a tie the earlier one wins: a comma may also be a decimal mark, and a space part of a name.
DELIMITERS = ("\t", ";", "|", ",", SPACES)

# "#N/A" and "#DIV/0!" are a spreadsheet's values, not comments.
_COMMENT = re.compile(r"\s*(?!#(?:N/A|[A-Z/0]+[!?]))(?:#+|%|!|//)")
_NO_CONTENT = re.compile(r'[-=_+:|;,"`\s]*|"?sep=.?"?[;,\s]*', re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')
# Fixed-width columns touch when a minus sign takes the only space: 1.0E+00-2.0E+00.
_TOUCHING = re.compile(r"(?<=[0-9][eEdD][+-][0-9][0-9])(?=-)")


class Line(NamedTuple):
    """A line's number in the file, and its text after the comment mark that it may start with."""

    number: int
    text: str
    mark: str = ""

    @property
    def commented(self) -> bool:
        return bool(self.mark)


def content_lines(text: str) -> list[Line]:
    """List the lines that are not blank, a row of empty cells, or a rule of dashes."""
    lines = []
    for number, line in enumerate(text.split("\n"), start=1):
        comment = _COMMENT.match(line)
        content = line[comment.end() :] if comment else line
        if not _NO_CONTENT.fullmatch(content.strip()):
            lines.append(Line(number, content, comment[0].strip() if comment else ""))
    return lines


def split(line: str, delimiter: str) -> list[str]:
    """Split a line into trimmed cells, minding double quotes."""
    if delimiter == SPACES:
        line = _TOUCHING.sub(" ", line)
        if line.isascii() and '"' not in line:
            return line.split()
        return [(bare or quoted.replace('""', '"')).strip() for quoted, bare in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # A very long line, tried with a delimiter that is not its own.
        cells = [line]
    return [cell.strip() for cell in cells]


def split_aligned(line: str, width: int) -> list[str]:
    """Split a line of aligned columns whose cells may hold spaces, aiming for `width` cells."""
    words = split(line, SPACES)
    by_gaps = [cell.strip('"') for cell in re.split(r"\s{2,}|\t", line.strip())]
    with_units = re.findall(r"\S+(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?", line)
    return next((cells for cells in (words, by_gaps, with_units) if len(cells) == width), words)


def fold(name: str) -> str:
    """Reduce a name to what stays when its letter case or spacing changes."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_name(name: str, known: Sequence[str]) -> int | None:
    """Find a name's position: an exact match, or else the only one in another case or spacing."""
    if name in known:
        return known.index(name)
    key = fold(name)
    matches = [position for position, other in enumerate(known) if fold(other) == key]
    return matches[0] if len(matches) == 1 else None


def is_time(name: str) -> bool:
    """Whether a column of this name is a time axis. A capital T is a temperature."""
    return name == "t" or fold(name) == "time"
