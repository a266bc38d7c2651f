"""The one reader for files as people and programs save them.

`decoding` and `workbooks` make text of bytes, `lines` cells of text, and `numbers`, `dates` and
`units` values of cells. `finding` locates the `table` among titles and logs, and `dialects` adds
the habits of particular programs. Those last three need NumPy, so they are imported by name.
"""

from sobol_dask.text.decoding import read_text
from sobol_dask.text.lines import fold
from sobol_dask.text.numbers import parse_number
from sobol_dask.text.spreadsheet import from_spreadsheet_safe, spreadsheet_safe

__all__ = ["fold", "from_spreadsheet_safe", "parse_number", "read_text", "spreadsheet_safe"]
