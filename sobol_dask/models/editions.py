"""Which edition of the rules reads a model's outputs and a program's tables.

A study's outputs keep their names and shapes for life. So a study with runs from release 0.1
goes on under edition 1, which knows nothing of dialects, colours and code pages.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

KEY = "reader_edition"  # In a study's history.
LATEST = 2

current = LATEST  # For the whole process, as a model may call its programs from threads.


def edition_of(history: Mapping[str, Any], *, has_runs: bool) -> int:
    return int(history.get(KEY, 1)) if has_runs else LATEST


@contextmanager
def reading_by(number: int) -> Iterator[None]:
    global current
    before, current = current, number
    try:
        yield
    finally:
        current = before
