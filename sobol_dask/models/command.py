"""An external program as a model."""

import errno
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from sobol_dask.errors import DefinitionError, FileFormatError, SobolDaskWarning
from sobol_dask.models.attempt import OUTSIDE_SIGNALS, RunFailure, attempt_folder
from sobol_dask.models.command_files import (
    PathLike,
    Sources,
    Template,
    file_digest,
    inner_name,
    read_files,
    read_templates,
    write_files,
)
from sobol_dask.models.command_output import ColumnKey, Reader
from sobol_dask.models.mpi import Processes
from sobol_dask.models.protocol import Described

STDOUT, STDERR = "stdout.log", "stderr.log"

_SHELL_WORDS = {"<", ">", ">>", "2>", "2>&1", "|", "&&", "||"}
_TAIL_BYTES = 2000


class Command(Described):
    """A model that runs a program, in a fresh folder for each attempt and with no shell.

    Wherever ``{{name}}`` stands in `args`, a template or a value of `env`, it is replaced by that
    input, with every digit. ``{{name:12.5e}}`` applies a format. ``{{cores}}``, ``{{ranks}}``
    and ``{{threads}}`` are those options.

    Parameters
    ----------
    args : list of str
        The program and its arguments. A bare name is looked up on ``PATH``.
    templates : list of paths, or dict from a name in the run's folder to a path
        Text files to fill in. A suffix ``.template``, ``.tmpl`` or ``.tpl`` is dropped.
    files : list of paths, or dict as for `templates`
        Files and folders to copy as they are.
    stdin : str, optional
        The template or file to give the program as standard input.
    output : str, optional
        The file that the program writes: a table of text, a workbook, ``.npy``, ``.npz`` or
        NetCDF. By default, its standard output.
    coordinate : str, int, or dict from a name to one of those, optional
        The column that labels the rows, by heading or by position from 0. By default a column
        headed ``time`` or ``t``, or else one of dates.
    columns : list of str or int, or dict from an output's name to one of those, optional
        The columns or variables to keep. By default all.
    decimal : {".", ","}, optional
        The decimal mark, for a file that does not show it.
    parser : callable, optional
        Takes the run's folder as a `pathlib.Path`, and returns what a Python model would.
        It replaces the four options above. The folder has ``stdout.log`` and ``stderr.log``.
    env : dict, optional
        Environment variables to add.
    cores : int, optional
        The cores that one run uses, by default ``ranks × threads``. Fewer runs are then made side
        by side.
    ranks, threads : int, optional
        For an MPI program: its processes, all on one node, and the threads of each. The command
        starts them itself, as in ``["mpirun", "-np", "{{ranks}}", "solver"]``.
    base_dir : path, optional
        Where the relative paths of the program, templates and files start. By default the
        current folder.

    Examples
    --------
    >>> import sobol_dask as sd
    >>> model = sd.Command(["awk", "BEGIN { print {{x1}} + 2 * {{x2}} }"])
    >>> float(model(x1=0.5, x2=2.0)["y"])
    4.5
    """

    def __init__(
        self,
        args: Sequence[PathLike],
        *,
        templates: Sources = (),
        files: Sources = (),
        stdin: str | None = None,
        output: str | None = None,
        coordinate: ColumnKey | Mapping[str, ColumnKey] | None = None,
        columns: Sequence[ColumnKey] | Mapping[str, ColumnKey] | None = None,
        decimal: str | None = None,
        parser: Callable[[Path], Any] | None = None,
        env: Mapping[str, str] | None = None,
        cores: int | None = None,
        ranks: int | None = None,
        threads: int | None = None,
        base_dir: PathLike | None = None,
    ) -> None:
        if parser is not None and not callable(parser):
            raise DefinitionError(f"parser must be a function of the run's folder, not {parser!r}.")
        if parser and any(o is not None for o in (output, coordinate, columns, decimal)):
            raise DefinitionError(
                "A parser reads the run's folder by itself. Leave out output, coordinate, columns "
                "and decimal."
            )
        self._processes = Processes.define(_words(args), cores=cores, ranks=ranks, threads=threads)
        self.cores, self.ranks = self._processes.cores, self._processes.ranks or 1
        self._base = Path(base_dir or ".").expanduser().absolute()
        self._args = [Template(f"The argument {word!r}", word) for word in _words(args)]
        self._env = {k: Template(f"env[{k!r}]", str(v)) for k, v in (env or {}).items()}
        self._templates = read_templates(templates, self._base)
        copied = read_files(files, self._base)
        self._files = {name: file for name, file in copied.items() if name not in self._templates}
        self._stdin = inner_name("stdin", stdin) if stdin else None
        self._output = inner_name("output", output) if output else STDOUT
        self._reader = Reader.define(columns, coordinate, decimal)
        self._parser = parser
        self._check_folder()

    def __repr__(self) -> str:
        return f"Command({[arg.text for arg in self._args]})"

    def __call__(self, /, **inputs: object) -> Any:
        """Make one run, and return its outputs as a dict of arrays."""
        values = {**self._processes.placeholders(), **inputs}
        args = [arg.render(values) for arg in self._args]
        env = self._environment(values)
        with attempt_folder() as folder:
            try:
                self._fill(folder, values)
                self._execute([self._program(args[0]), *args[1:]], env, folder)
                return self._read(folder)
            except RunFailure as failure:
                parts = [failure.detail, f"Command: {shlex.join(args)}", *_log_tails(folder)]
                detail = "\n".join(filter(None, parts))
                raise RunFailure(failure.reason, detail, failure.killed) from None

    def check(self, input_names: Collection[str]) -> None:
        """Name the mistakes that show without a run. `Study.run` calls this first.

        Parameters
        ----------
        input_names : collection of str
            The study's inputs, to compare with the placeholders.
        """
        texts = [*self._args, *self._env.values(), *self._templates.values()]
        known = [*dict.fromkeys([*input_names, *self._processes.placeholders()])]
        used = set().union(*(text.names(known) for text in texts))
        unused = [name for name in input_names if name not in used]
        for name in unused:
            near_miss = re.compile(rf"\{{ *{re.escape(name)} *\}}")
            if text := next((text for text in texts if near_miss.search(text.text)), None):
                raise DefinitionError(
                    f"{text.where} has {{{name}}}, so the input never reaches the program. "
                    f"Write {{{{{name}}}}}."
                )
        if len(unused) == len(input_names):
            raise DefinitionError(
                f"No input reaches the program. Write {{{{{next(iter(input_names), 'name')}}}}} "
                "where its value goes, in an argument or in a file listed in templates."
            )
        self._check_program()
        if unused:
            _warn(f"No placeholder uses {unused}, so the program cannot depend on them.")
        for word in (arg.text for arg in self._args[1:]):
            there = os.path.normpath(word) in {*self._files, *self._templates, self._output}
            if not there and not word.startswith(("../", "/")) and _is_file(self._base / word):
                _warn(
                    f"{word!r} is in {self._base}, but each run has a fresh folder. If the "
                    "program reads it, list it in files or templates."
                )

    def fingerprint(self) -> dict[str, object]:
        """List what decides a run's output, by content, so that the study's folder may move."""
        words = [self._program(self._args[0].text), *(arg.text for arg in self._args[1:])]
        reader = self._reader
        return {
            "the command": [_content_or_text(word) for word in words],
            "the environment": sorted((key, value.text) for key, value in self._env.items()),
            "the standard input": self._stdin,
            "the choice of output": [
                self._output,
                reader.columns,
                reader.coordinate,
                reader.decimal,
            ],
            "the parser": self._parser,
            **{f"the template {name}": item.text for name, item in self._templates.items()},
            **{f"the file {name}": item.digest() for name, item in self._files.items() if item},
        }

    def _check_folder(self) -> None:
        present = {*self._files, *self._templates}
        if self._stdin and self._stdin not in present:
            raise DefinitionError(f"stdin {self._stdin!r} must be among templates or files.")
        if clash := present & {self._output, STDOUT, STDERR}:
            raise DefinitionError(
                f"{clash.pop()!r} is put in each run's folder, so it could pass for what the "
                "program wrote. Remove it from files and templates, or rename it."
            )

    def _check_program(self) -> None:
        word = self._args[0].text
        program = self._program(word)
        if "{{" in word or (program == word and "/" in word and not word.startswith("/")):
            return  # It depends on the inputs, or is in the run's folder.
        if "/" in program and Path(program).is_file() and not os.access(program, os.X_OK):
            raise DefinitionError(f"{program} is not executable. Run chmod +x on it.")
        if shutil.which(program, path=self._search_path()):
            return
        mend = f"Install it. If only the workers have it, start the list with ['env', {word!r}]."
        if "/" in word:
            mend = "Check its path."
        elif _is_file(self._base / word):
            mend = f"For the one in {self._base}, write './{word}'."
        elif " " in word:
            mend = f"Give each word by itself: {word.split()}."
        raise DefinitionError(f"The program {program!r} was not found. {mend}")

    def _program(self, word: str) -> str:
        in_run_folder = os.path.normpath(word) in {*self._files, *self._templates}
        if "/" not in word or in_run_folder:
            return word
        return str(self._base / Path(word).expanduser())

    def _search_path(self) -> str:
        path = self._env["PATH"].text if "PATH" in self._env else os.environ.get("PATH", os.defpath)
        # A virtual environment's programs are found even when it has not been activated.
        return os.pathsep.join([path, str(Path(sys.executable).parent)])

    def _environment(self, values: Mapping[str, object]) -> dict[str, str]:
        own = {key: value.render(values) for key, value in self._env.items()}
        inherited = {**self._processes.defaults(), **os.environ}
        return {**inherited, **self._processes.environment(), "PATH": self._search_path(), **own}

    def _fill(self, folder: Path, values: Mapping[str, object]) -> None:
        write_files(self._files, folder)
        for name in (*self._templates, self._output):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, template in self._templates.items():
            template.write(folder / name, values)

    def _execute(self, args: list[str], env: Mapping[str, str], folder: Path) -> None:
        name = Path(args[0]).name
        with (
            Path(folder / self._stdin if self._stdin else os.devnull).open("rb") as stdin,
            (folder / STDOUT).open("wb") as stdout,
            (folder / STDERR).open("wb") as stderr,
        ):
            try:
                # Some programs trust PWD more than the system for where they are.
                code = subprocess.call(
                    args,
                    cwd=folder,
                    env={**env, "PWD": str(folder)},
                    stdin=stdin,
                    stdout=stdout,
                    stderr=stderr,
                )
            except OSError as error:
                scripted = error.errno in (errno.ENOEXEC, errno.ENOENT)
                hint = "If it is a script, check its #! line and its line endings." * scripted
                raise RunFailure(f"{name} cannot be started: {error.strerror}", hint) from None
        if code > 0:
            # A wrapper script reports its program's death by a signal as 128 + that signal.
            raise RunFailure(
                f"{name} exited with code {code}", killed=code - 128 in OUTSIDE_SIGNALS
            )
        if code < 0:
            reason = f"{name} died of {signal.strsignal(-code)} (signal {-code})"
            raise RunFailure(reason, killed=-code in OUTSIDE_SIGNALS)

    def _read(self, folder: Path) -> Any:
        if self._parser:
            try:
                return self._parser(folder)
            except Exception as error:
                raise RunFailure.of(error) from None
        source = "the standard output" if self._output == STDOUT else self._output
        if not (folder / self._output).is_file():
            found = sorted(path.name for path in folder.iterdir())
            raise RunFailure(f"the program wrote no {source}", f"Its folder has {found[:20]}.")
        try:
            return self._reader.read(folder / self._output, source)
        except FileFormatError as error:
            raise RunFailure(f"{source} cannot be read", str(error)) from None


def _words(args: Sequence[PathLike]) -> list[str]:
    if isinstance(args, str | bytes | os.PathLike) or not args:
        raise DefinitionError(
            f"Give the command as a list of words, such as ['solver', 'input.txt'], not {args!r}."
        )
    words = [str(word) for word in args]
    if shell := [word for word in words if word in _SHELL_WORDS]:
        raise DefinitionError(
            f"The command runs with no shell, so {shell[0]!r} has no effect. Standard output is "
            "captured already, and stdin= replaces '<'. For a pipeline, write a script."
        )
    return words


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # An argument may be a whole script, too long to be a file's name.
        return False


def _content_or_text(word: str) -> str:
    # This interpreter is another file after each upgrade, with no bearing on the model.
    if word == sys.executable:
        return "python"
    return file_digest(Path(word)) if word.startswith("/") and _is_file(Path(word)) else word


def _log_tails(folder: Path) -> list[str]:
    tails = []
    for path in (folder / STDOUT, folder / STDERR):
        if path.is_file() and (size := path.stat().st_size):
            with path.open("rb") as file:
                file.seek(max(size - _TAIL_BYTES, 0))
                tails.append(
                    f"End of {path.name}:\n{file.read().decode(errors='replace').rstrip()}"
                )
    return tails


def _warn(message: str) -> None:
    warnings.warn(message, SobolDaskWarning, stacklevel=4)
