"""One message for a mistake in a study file: the file, the key and the mend."""

import difflib
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sobol_dask.errors import DefinitionError, FileFormatError, ModelError


class Mistake(Exception):
    """Something wrong at a key, given as its path from the table that is being checked."""

    def __init__(self, problem: str, *key: str | int) -> None:
        super().__init__(problem)
        self.problem, self.key = problem, key


@contextmanager
def under(*key: str | int) -> Iterator[None]:
    """Place the mistakes found inside, and the library's own refusals, under a key."""
    try:
        yield
    except Mistake as mistake:
        raise Mistake(mistake.problem, *key, *mistake.key) from None
    except (DefinitionError, FileFormatError, ModelError) as error:
        raise Mistake(str(error), *key) from None


@contextmanager
def in_file(path: Path | None) -> Iterator[None]:
    """Turn a mistake into the error that the user sees."""
    try:
        with under():
            yield
    except Mistake as mistake:
        parts = (str(path or ""), dotted(mistake.key), mistake.problem)
        raise DefinitionError(": ".join(filter(None, parts))) from None


def dotted(key: Iterable[str | int]) -> str:
    """Write a key's path as TOML does.

    >>> dotted(["inputs", "depth [m]", "values", 2])
    'inputs."depth [m]".values, item 3'
    """
    text = ""
    for part in key:
        if isinstance(part, int):
            text += f", item {part + 1}"
        else:
            text += "." + (part if re.fullmatch(r"[\w-]+", part, re.ASCII) else as_toml(part))
    return text.removeprefix(".")


def as_toml(value: object) -> str:
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 60 else f"{text[:57]}..."


def suggest(word: str, known: Iterable[str]) -> str:
    """Offer the nearest known word, or else all of them."""
    words = list(known)
    if close := difflib.get_close_matches(word, words, n=1, cutoff=0.7):
        return f"Did you mean {close[0]}?"
    return f"Choose from: {', '.join(words)}."


def keyword(word: str) -> str:
    """Keys and fixed words may be typed in any letter case, and with - or a space for _."""
    return re.sub(r"[-\s]+", "_", word.strip().lower())


def by_keyword(table: dict[str, object]) -> dict[str, object]:
    folded: dict[str, object] = {}
    for key, value in table.items():
        if keyword(key) in folded:
            raise Mistake("is given twice, in two spellings. Keep one.", key)
        folded[keyword(key)] = value
    return folded
