"""The kinds of value in a study file, and pydantic's complaints about them in plain words."""

import os
import re
from pathlib import Path
from typing import Annotated, Any

from dask.utils import parse_bytes, parse_timedelta
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from sobol_dask.cli.studyfile.mistakes import Mistake, as_toml, by_keyword, keyword, suggest

_EXPECTED = {
    "bool_type": "true or false, without quotes",
    "dict_type": "a table of key = value",
    "finite_number": "a finite number",
    "float_type": "a number, without quotes",
    "greater_than": "above {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "int_type": "a whole number, without quotes",
    "less_than": "below {lt:g}",
    "list_type": "a list in [ ]",
    "literal_error": "{expected}",
    "model_type": "a table of key = value",
    "string_too_short": "some text",
    "string_type": "text in quotes",
    "too_short": "a list of at least {min_length}",
}


class Invalid(ValueError):
    """A validator's complaint, about a key of its table if it names one."""

    def __init__(self, problem: str, *key: str) -> None:
        super().__init__(problem)
        self.key = key


class Section(BaseModel):
    """A table of a study file. Its keys are known, and its values are never converted."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: object) -> object:
        if not isinstance(data, dict):
            return data
        try:
            table = by_keyword(data)
        except Mistake as mistake:
            raise Invalid(mistake.problem, *map(str, mistake.key)) from None
        for key in table:
            if key not in cls.model_fields:
                advice = _home_of(key) or suggest(key, cls.model_fields)
                raise Invalid(f"is not a key here. {advice}", key)
        return table

    def given(self, *, but: tuple[str, ...] = ()) -> dict[str, Any]:
        """The keys that the file sets, so that every default stays the library's own."""
        return {key: getattr(self, key) for key in self.model_fields_set if key not in but}


def _home_of(key: str) -> str | None:
    """Say where a key belongs: one typed below a heading falls into that heading's table."""
    tables = [table for table in Section.__subclasses__() if key in table.model_fields]
    homes = [table.model_config.get("title") for table in tables]
    return f"It belongs {' or '.join(filter(None, homes))}." if any(homes) else None


def first_mistake(error: ValidationError) -> Mistake:
    found = error.errors()[0]
    context = found.get("ctx", {})
    if isinstance(cause := context.get("error"), Invalid):
        return Mistake(str(cause), *found["loc"], *cause.key)
    if found["type"] == "missing":
        return Mistake("is missing. Add it; `sobol-dask init` writes an example.", *found["loc"])
    if expected := _EXPECTED.get(found["type"]):
        expected = expected.format(**context).replace("'", '"')
        return Mistake(f"must be {expected}, not {as_toml(found['input'])}.", *found["loc"])
    return Mistake(f"{found['msg']}.", *found["loc"])


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _word(value: object) -> object:
    return keyword(value) if isinstance(value, str) else value


def _seconds(value: object) -> object:
    if type(value) in (int, float):
        return value
    text = str(value).strip()  # TOML reads a bare 04:00:00 as a time of day, which prints so.
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    try:
        if re.fullmatch(r"[\d.]+ ?[A-Za-z]+", text):
            return parse_timedelta(text.lower().replace("min", "m").replace("mute", "minute"))
    except (KeyError, ValueError):
        pass
    raise Invalid(f'must be seconds, or a time such as "90m" or "04:00:00", not {as_toml(value)}.')


def _bytes(value: object) -> int:
    try:
        # A bare number is megabytes to SLURM and bytes to dask, so a unit is required.
        if isinstance(value, str) and re.fullmatch(r"[\d.]+ ?[A-Za-z]+", value.strip()):
            return int(parse_bytes(value))
    except ValueError:
        pass
    raise Invalid(f'must be a size with its unit, such as "4GB", not {as_toml(value)}.')


def beside(folder: Path, path: str) -> Path:
    """Resolve a path that a study file in `folder` names; ``~`` and ``$NAME`` are expanded."""
    if unset := [name for name in re.findall(r"\$\{?(\w+)", path) if name not in os.environ]:
        raise Invalid(f"uses ${unset[0]}, which is not set. Set it, or write the path in full.")
    return folder / os.path.expanduser(os.path.expandvars(path))  # noqa: PTH111


def _path(value: object, info: ValidationInfo) -> Path:
    if isinstance(value, Path):  # From a flag, and so relative to where the command was typed.
        return value
    if not isinstance(value, str) or not value:
        raise Invalid(f"must be a path in quotes, not {as_toml(value)}.")
    return beside((info.context or {})["folder"], value)


Word = BeforeValidator(_word)
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=1)]
Text = Annotated[str, Field(min_length=1)]
Seconds = Annotated[float, Field(gt=0), BeforeValidator(_seconds)]
Bytes = Annotated[int, Field(gt=0), BeforeValidator(_bytes)]
FilePath = Annotated[Path, BeforeValidator(_path)]
