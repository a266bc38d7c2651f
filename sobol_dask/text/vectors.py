"""Rows such as ``100 ((1.5 2 3) (4 5 6))``, as OpenFOAM writes, with a column for each number."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

from sobol_dask.errors import FileFormatError
from sobol_dask.text.finding import check_end
from sobol_dask.text.lines import Line, content_lines, is_time
from sobol_dask.text.numbers import is_number
from sobol_dask.text.table import Table

Item: TypeAlias = "str | list[Item]"

_TOKEN = re.compile(r"-?[A-Za-z]\w*\([\w.]*\)|[()]|[^\s()]+")
_VECTOR = re.compile(r"\(\s*[-+.\dnia]+[-+.\de]*\s+[-+.\dnia]")
_HEADING = re.compile(r"([^\s()]*)\(([^()]*)\)|(\S+)")
_COMPONENTS = {
    2: ["x", "y"],
    3: ["x", "y", "z"],
    6: ["xx", "xy", "xz", "yy", "yz", "zz"],
    9: [row + column for row in "xyz" for column in "xyz"],
}


def vector_table(text: str, source: str) -> Table | None:
    """Read a table with vectors in brackets, or give None if the text has none."""
    if not _VECTOR.search(text):
        return None
    lines = content_lines(text)
    plain = [line for line in lines if not line.commented]
    starts = [line for line in plain if is_number((line.text.split() or [""])[0].strip("("))]
    if not starts or not _VECTOR.search(starts[0].text):
        return None
    form = _form(starts[0])
    rows = [line for line in plain if starts[0].number <= line.number <= starts[-1].number]
    items = _nested(iter(_TOKEN.findall(rows[0].text)))
    above = [line for line in lines if line.number < rows[0].number]
    headed = bool(above) and _is_header(above[-1], items)
    # Any log may have a vector among its words.
    if not (headed and above[-1].commented) and not all(map(is_number, _cells(rows[0]))):
        return None
    for line in rows:
        if _form(line) != form or form.count("(") != form.count(")"):
            raise FileFormatError(
                f"{source}, line {line.number}: the brackets in {line.text.strip()[:80]!r} are not "
                "those of a whole row. The file may be cut short, or hold more than one table."
            )
    fields = [len(list(_names("", item))) for item in items]
    table = Table(
        source,
        None,
        list(zip(*map(_cells, rows), strict=True)),
        [line.number for line in rows],
        " ",
        decimal=".",
    )
    if not headed:
        return replace(check_end(text, table), fields=[("", size) for size in fields])
    headings = _HEADING.findall(above[-1].text)
    if len(headings) == sum(fields):  # Each number has a heading of its own.
        header, named = above[-1].text.split(), [""] * len(items)
    else:
        header = [n for pair in zip(headings, items, strict=True) for n in _headed(*pair)]
        named = [word or stem for stem, _, word in headings]
    table = replace(table, header=header, fields=list(zip(named, fields, strict=True)))
    return check_end(text, table)


def _is_header(line: Line, items: Sequence[Item]) -> bool:
    headings = _HEADING.findall(line.text)
    numbers = len(list(_names("", list(items))))
    lone_time = is_time(line.text.strip())
    return len(headings) in (len(items), numbers) and not (lone_time or is_number(headings[0][2]))


def _form(line: Line) -> str:
    return "".join(token if token in "()" else "0" for token in _TOKEN.findall(line.text))


def _cells(line: Line) -> list[str]:
    return [token for token in _TOKEN.findall(line.text) if token not in "()"]


def _nested(tokens: Iterator[str]) -> list[Item]:
    items: list[Item] = []
    for token in tokens:
        if token == ")":
            break
        items.append(_nested(tokens) if token == "(" else token)
    return items


def _headed(heading: tuple[str, str, str], item: Item) -> Iterator[str]:
    """Name an item's numbers after ``U``, ``(Ux Uy Uz)`` or ``forces(pressure viscous)``."""
    stem, inside, word = heading
    parts = inside.split()
    if isinstance(item, str) or len(parts) != len(item):
        yield from _names(word or f"{stem}({inside})", item)
        return
    for part, member in zip(parts, item, strict=True):
        yield from _names(f"{stem}_{part}" if stem else part, member)


def _names(name: str, item: Item) -> Iterator[str]:
    if isinstance(item, str):
        yield name
        return
    flat = all(isinstance(member, str) for member in item)
    suffixes = (flat and _COMPONENTS.get(len(item))) or range(len(item))
    for suffix, member in zip(suffixes, item, strict=True):
        yield from _names(f"{name}_{suffix}", member)
