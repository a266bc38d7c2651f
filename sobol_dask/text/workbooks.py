"""A workbook's sheets as CSV, so that they are read exactly as their text would be."""

import csv
import datetime
import io
import os
from collections.abc import Callable, Mapping
from typing import TypeVar

from sobol_dask.errors import FileFormatError
from sobol_dask.text.decoding import WORKBOOKS, read_bytes, read_text, without_colours

T = TypeVar("T")


def read_sheet(path: str | os.PathLike[str], find: Callable[[str, str], T | None]) -> T | None:
    """Apply ``find(text, source)`` to a text file, or to the one sheet where it finds a table."""
    if (data := read_bytes(path)).startswith(WORKBOOKS):
        return in_workbook(data, str(path), find)
    return find(without_colours(read_text(path)), str(path))


def in_workbook(data: bytes, source: str, find: Callable[[str, str], T | None]) -> T | None:
    found = {
        name: table
        for name, text in _sheets(data, source).items()
        if (table := find(text, f"{source}, sheet {name!r}")) is not None
    }
    if len(found) > 1:
        raise FileFormatError(
            f"{source} has a table in each of the sheets {list(found)}. Hide all but one, or save "
            "that one as CSV."
        )
    return next(iter(found.values()), None)


def _sheets(data: bytes, source: str) -> Mapping[str, str]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        return {
            sheet.name: _csv(book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False))
            for sheet in book.sheets_metadata
            if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
        }
    except CalamineError as error:
        raise FileFormatError(
            f"{source} is an archive, or a workbook that is damaged or has a password ({error}). "
            "Unpack it, or save it again."
        ) from None


def _csv(rows: list[list[object]] | list[list[T]]) -> str:
    cells = [[_cell(value) for value in row] for row in rows]
    used = [column for column in zip(*cells, strict=True) if any(column)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(zip(*used, strict=True))
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text  # Never thousands.
    if isinstance(value, datetime.date):
        return value.isoformat()
    return " ".join(str(value).split())
