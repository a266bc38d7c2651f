"""The one reader for files as people and programs save them."""

from sobol_dask.text.decoding import read_text
from sobol_dask.text.spreadsheet import from_spreadsheet_safe, spreadsheet_safe

__all__ = ["from_spreadsheet_safe", "read_text", "spreadsheet_safe"]
