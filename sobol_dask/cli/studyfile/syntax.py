"""Read TOML, and explain the slips that people make in it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from sobol_dask.errors import FileFormatError
from sobol_dask.text import read_text

CREDENTIAL = re.compile("key|secret|token|password", re.IGNORECASE)

_SLIPS = [
    (r"^\s*```", "Remove the ``` lines that came with the copied text."),
    (r"[“”„‘’]", 'Use straight quotes ("), not typographic ones.'),
    (r"[−–]\d", "Use a plain hyphen as the minus sign."),
    ("[\u00a0\u200b\u202f]", "The line holds a no-break or invisible space: type it again."),
    (r"\d[dD][+-]?\d", "Write an exponent with e, as in 1.0e3."),
    (r"=\s*[+-]?\d+,\d", "Write a decimal point, and no separator of thousands, as in 1024.5."),
    (r"[=,\[]\s*[+-]?(\.\d|\d+\.(?!\d))", "Put a digit on each side of the point, as in 0.5."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true or false in lower case."),
    (r'"[^"]*\\', "Write a path with /, or put text that holds \\ in single quotes."),
    (r"\{[^}]*$", "Keep { ... } on one line, or give it a [table] of its own."),
    (r",\s*\}", "Remove the comma before }."),
    (r";", "Separate items with commas, and begin a comment with #."),
    (r"""^\s*[^\s"'=\[][^"'=]*[^\w\s.-][^"'=]*=|^\s*[\w-]+ +[\w-][^=]*=""",
     'Quote a name that has spaces or signs in it: "depth [m]" = ...'),
    (r"=\s*(?!true|false|inf|nan)[A-Za-z./]", 'Put text in quotes, as in key = "text".'),
    (r"=\s*$", "Give it a value, or remove the line."),
    (r"^[^=\[\]]*$", "Write key = value, or begin a comment with #."),
]  # fmt: skip


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise FileFormatError(f"{path}: {_explain(str(error), text)}") from None


def _explain(message: str, text: str) -> str:
    lines = text.rstrip().split("\n")
    cause, _, place = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1]
    if re.search(r"overwrite|twice|Duplicate", cause):
        mend = "A name is given twice: keep one."
    else:
        code = re.sub(r"""\s#[^"']*$""", "", line)
        mends = (mend for pattern, mend in _SLIPS if re.search(pattern, code))
        mend = next(mends, "Check the quotes, commas and brackets up to there.")
    shown = "" if CREDENTIAL.search(line.partition("=")[0]) else f"\n  {line.strip()[:200]}"
    return f"line {number} is not valid TOML ({cause}). {mend}{shown}"
