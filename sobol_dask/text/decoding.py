"""Bytes to text: byte-order marks, UTF-16, Windows code pages and line endings."""

import codecs
import os
import re
import warnings
from pathlib import Path

from sobol_dask.errors import FileFormatError, SobolDaskWarning

WESTERN = "cp1252"

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")
_COLOUR = re.compile(r"\x1b(?:\[[0-9;?]*[A-Za-z]|\(B)")
_BEYOND_ASCII = re.compile(r"(?:(?<=([A-Za-z]))|)([^\x00-\x7f]{2,})(?=([A-Za-z])|)")
_WESTERN_SIGNS = set("°µ²³¹·±×÷‰€£–—…«»’\xa0")


def read_text(path: str | os.PathLike[str], *, encoding: str | None = None) -> str:
    """Read a user's file as text whose lines end in ``\\n``.

    A file that is not Unicode does not say which code page it is in. Without `encoding` it is
    read as Windows-1252, with a warning that shows the outcome, or refused if that is implausible.
    """
    text, used = decode(read_bytes(path), str(path), encoding=encoding)
    if encoding is None and (used == WESTERN or _STRAY_BYTE.search(text)):
        _own_up_to_guess(text, str(path), used)
    return _STRAY_BYTE.sub("\N{REPLACEMENT CHARACTER}", text)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Read a user's file, turning the system's errors into ours."""
    try:
        return Path(path).expanduser().read_bytes()
    except OSError as error:
        raise FileFormatError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def decode(data: bytes, source: str, *, encoding: str | None = None) -> tuple[str, str]:
    """Return the text and its encoding. Text in an unknown code page encodes back unchanged."""
    if data.startswith(WORKBOOKS):
        raise FileFormatError(f"{source} is a workbook or an archive. Save it as CSV or text.")
    declared = _unicode_form(data) or encoding
    used = declared or "utf-8"
    try:
        text = data.decode(used)
    except LookupError:
        raise FileFormatError(f"{used!r} is not an encoding. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        if declared:
            raise FileFormatError(
                f"{source} is not valid {used} at byte {error.start}, so it is damaged or cut "
                "short. Save it again as UTF-8."
            ) from None
        # Accents that are valid UTF-8 show a UTF-8 file with a few stray bytes.
        used = WESTERN if data.decode(used, "ignore").isascii() else used
        text = data.decode(used, "surrogateescape")
    if "\0" in text:
        raise FileFormatError(f"{source} holds zero bytes, so it is damaged or is not a text file.")
    # Joined files have a mark in the middle, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text, used


def without_colours(text: str) -> str:
    """Drop the codes with which a program colours a terminal."""
    return _COLOUR.sub("", text)


def is_garbled(text: str, encoding: str) -> bool:
    """Whether text that `decode` gave was plainly written in another code page."""
    if _STRAY_BYTE.search(text):
        return True
    # Western words have few accents in a row, and plain letters beside them.
    return encoding == WESTERN and any(
        len(run) > 3
        or not all(sign in _WESTERN_SIGNS or (sign.isalpha() and (before or after)) for sign in run)
        for before, run, after in _BEYOND_ASCII.findall(text)
    )


def _unicode_form(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte that goes with each Latin letter.
    head = data[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _own_up_to_guess(text: str, source: str, encoding: str) -> None:
    doubtful = [
        (number, line.strip())
        for number, line in enumerate(text.split("\n"), start=1)
        if not _without_comment(line).isascii()
    ]
    for number, line in doubtful:
        if is_garbled(_without_comment(line), encoding):
            raise FileFormatError(
                f"{source}, line {number}: the text is neither UTF-8 nor Windows-1252, and the "
                "file does not say which code page it is in. Save it as UTF-8."
            )
    if doubtful and encoding == WESTERN:
        number, line = doubtful[0]
        warnings.warn(
            f"{source} is not UTF-8, so it was read as Windows-1252, which makes line {number} "
            f"{line[:80]!r}. If that is wrong, save the file as UTF-8.",
            SobolDaskWarning,
            stacklevel=3,
        )


def _without_comment(line: str) -> str:
    """Drop a comment, unless its ``#`` may stand between quotes or inside a word."""
    code, *_ = re.split(r"(?:^|\s)#", line, maxsplit=1)
    return line if code.count('"') % 2 or code.count("'") % 2 else code
