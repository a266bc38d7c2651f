"""What goes into a run's folder: templates that take the inputs, and files that are copied."""

import difflib
import hashlib
import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from sobol_dask.errors import DefinitionError
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.template_arrays import render_line, separator
from sobol_dask.text.decoding import WESTERN, decode, read_bytes
from sobol_dask.text.lines import find_name

PathLike = str | os.PathLike[str]
Sources = Sequence[PathLike] | Mapping[str, PathLike]

_TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")
# Up to this size, files travel with the model: workers need not see them, nor later edits.
_CARRIED_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Template:
    """Text with ``{{name}}`` or ``{{name:format}}`` wherever an input's value goes."""

    where: str
    text: str
    encoding: str = "utf-8"
    mode: int = 0o644

    @classmethod
    def read(cls, path: Path) -> "Template":
        text, encoding = decode(read_bytes(path), str(path))
        # A program reads its own code page as it always has, but few read UTF-16 or a mark.
        return cls(str(path), text, encoding if encoding == WESTERN else "utf-8", _mode(path))

    def names(self, known: Collection[str]) -> set[str]:
        """Give the inputs that the text uses, and refuse a placeholder that is none of them."""
        matches = _placeholders(tuple(known)).finditer(self.text)
        return {self._resolve(match, known)[0] for match in matches if match["inside"]}

    def render(self, values: Mapping[str, object]) -> str:
        def fill(row: Mapping[str, Any], match: re.Match[str]) -> str:
            if not match["inside"]:
                return "{{"
            name, spec = self._resolve(match, values)
            try:
                if not np.ndim(value := row[name]):
                    return _formatted(value, spec)
                items = np.ravel(value).tolist()
                return separator(match).join(_formatted(item, spec) for item in items)
            except (TypeError, ValueError) as error:
                raise RunFailure(
                    f"{match[0]} cannot be filled in {self.where}", str(error)
                ) from None

        pattern = _placeholders(tuple(values))
        if not any(isinstance(value, np.ndarray) for value in values.values()):
            return pattern.sub(partial(fill, values), self.text)
        self.names(values)  # Only the whole text can give a mistake's line.
        return "\n".join(
            render_line(line, pattern, values, replace(self, text=line).names(values), fill)
            if "{{" in line
            else line
            for line in self.text.split("\n")
        )

    def write(self, path: Path, values: Mapping[str, object]) -> None:
        path.write_bytes(self.render(values).encode(self.encoding, "surrogateescape"))
        path.chmod(self.mode)

    def _resolve(self, match: re.Match[str], known: Collection[str]) -> tuple[str, str]:
        inside, names = match["inside"], list(known)
        head, _, tail = inside.rpartition(":")
        for name, spec in ((inside, ""), (head.strip(), tail)):
            position = find_name(name, names)
            if position is not None and _is_format(spec):
                return names[position], spec
        line = self.text.count("\n", 0, match.start()) + 1
        place = f"{self.where}, line {line}" if "\n" in self.text else self.where
        if find_name(head.strip(), names) is not None:
            raise DefinitionError(f"{place}: {tail!r} in {match[0]} is not a format such as 12.5e.")
        close = difflib.get_close_matches(inside, names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {names}."
        raise DefinitionError(
            f"{place}: {match[0]} is not an input. {hint} For two plain braces, write \\{{{{."
        )


@dataclass(frozen=True)
class File:
    """A file that each run gets a copy of. A large one is read from its place by each run."""

    path: Path
    mode: int
    content: bytes | None
    stamp: tuple[int, int]

    def digest(self) -> str:
        if self.content is None:
            return file_digest(self.path)
        return hashlib.sha256(self.content).hexdigest()

    def write(self, path: Path) -> None:
        if self.content is not None:
            path.write_bytes(self.content)
        elif not self.path.exists():
            raise RunFailure(f"this worker cannot see {self.path}", "Put it on a shared disk.")
        elif _stamp(self.path) != self.stamp:
            raise RunFailure(f"{self.path} has changed since the study's runs began")
        else:
            shutil.copyfile(self.path, path)
        path.chmod(self.mode)


def read_templates(sources: Sources, base: Path) -> dict[str, Template]:
    return {name: Template.read(path) for name, path in _named("templates", sources, base).items()}


def read_files(sources: Sources, base: Path) -> dict[str, File | None]:
    """List files and folders' contents by their names in the run's folder. None is a folder."""
    found = {
        name: path
        for top, source in _named("files", sources, base).items()
        for name, path in _walk(PurePosixPath(top), source)
    }
    files: dict[str, File | None] = {}
    room = _CARRIED_BYTES
    for name, path in found.items():
        if path.is_dir():
            files[name] = None
            continue
        if not (path.is_file() and os.access(path, os.R_OK)):
            raise DefinitionError(f"files: {path} is not a file that can be read.")
        size, _ = stamp = _stamp(path)
        files[name] = File(path, _mode(path), path.read_bytes() if size <= room else None, stamp)
        room -= size if size <= room else 0
    return files


def write_files(files: Mapping[str, File | None], folder: Path) -> None:
    for name, file in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        file.write(folder / name) if file else (folder / name).mkdir(exist_ok=True)


def inner_name(option: str, name: PathLike) -> str:
    """Check that a name stays within the run's folder, which runs side by side do not share."""
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts:
        raise DefinitionError(
            f"{option}: {os.fspath(name)!r} is outside the run's folder, so runs would overwrite "
            "each other. Give a name relative to that folder."
        )
    return str(path)


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _named(option: str, sources: Sources, base: Path) -> dict[str, Path]:
    if isinstance(sources, str | os.PathLike):
        sources = [sources]
    pairs = sources.items() if isinstance(sources, Mapping) else [(None, s) for s in sources]
    named: dict[str, Path] = {}
    for given, source in pairs:
        path = base / Path(source).expanduser()
        if not path.exists():
            raise DefinitionError(f"{option}: there is no {path}. Check the path.")
        stripped = option == "templates" and path.suffix.lower() in _TEMPLATE_SUFFIXES
        name = inner_name(option, given or (path.stem if stripped else path.name))
        if name in named:
            raise DefinitionError(
                f"{option}: {named[name]} and {path} would both be {name!r} in the run's folder. "
                "Give a dict from each name there to its source."
            )
        named[name] = path
    return named


def _walk(name: PurePosixPath, path: Path) -> Iterator[tuple[str, Path]]:
    yield str(name), path
    if path.is_dir():
        for child in sorted(path.iterdir()):
            # These change by themselves, and would make the model look changed.
            if child.name not in ("__pycache__", ".git", ".DS_Store"):
                yield from _walk(name / child.name, child)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, int(status.st_mtime)


def _mode(path: Path) -> int:
    return path.stat().st_mode & 0o777 | 0o600


@lru_cache(maxsize=8)
def _placeholders(names: tuple[str, ...]) -> re.Pattern[str]:
    """Match any placeholder. Known names are tried first, since they may have braces in them."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    inside = rf"(?:{known or '(?!)'})(?::[^{{}}\n]*?)?|[^{{}}\s][^{{}}\n]*?"
    return re.compile(rf"\\\{{\{{|\{{\{{ *(?P<inside>{inside}) *\}}\}}")


def _is_format(spec: str) -> bool:
    for example in (0.5, 1, ""):
        try:
            format(example, spec)
        except ValueError:
            continue
        return True
    return False


def _formatted(value: object, spec: str) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    if spec:
        text = format(value, spec)
        width = re.match(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)", spec)
        # A value that overflows its field shifts its neighbours, which are then misread.
        if width and width[1] and len(text) > int(width[1]):
            raise ValueError(f"{text} is wider than {width[1]} characters.")
        return text
    text = str(value)
    # Without a point, YAML reads 1e-05 as text, and Fortran shifts it by its format's decimals.
    return text.replace("e", ".0e") if isinstance(value, float) and "." not in text else text
