"""Load the function that ``file.py:name`` or ``package.module:name`` refers to."""

import importlib
import importlib.util
import sys
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

from sobol_dask.cli.studyfile.mistakes import Mistake, as_toml, suggest


def load_function(reference: str, folder: Path) -> Callable[..., Any]:
    source, _, name = (part.strip() for part in reference.rpartition(":"))
    if not source or not name:
        raise Mistake(f'must be like "model.py:name", not {as_toml(reference)}.')
    file = (folder / Path(source).expanduser()).resolve() if source.endswith(".py") else None
    if file and not file.is_file():
        raise Mistake(f"there is no file {file}. Give its path from the study file's folder.")
    home = file.parent if file else folder.resolve()
    # As for a script, so that the model can import the files beside it.
    if str(home) not in sys.path:
        sys.path.insert(0, str(home))
    try:
        with redirect_stdout(sys.stderr):  # Standard output is for results, such as --json.
            module = _import_file(file) if file else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise Mistake(f"{source} does not load. {_describe(error, home)}") from None
    function = getattr(module, name, None)
    if not callable(function):
        own = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module.__name__
        ]
        advice = suggest(name, own) if own else "Define it there."
        raise Mistake(f"{source} has no function {name}. {advice}")
    return function


def _import_file(file: Path) -> ModuleType:
    name = file.stem.replace(".", "_")
    # A model in signal.py or random.py must not take the place of the module that all else uses.
    while name in sys.modules and getattr(sys.modules[name], "__file__", None) != str(file):
        name += "_"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # From the source, since cached bytecode misses an edit made within the same second.
    exec(compile(file.read_bytes(), file, "exec"), vars(module))
    return module


def _describe(error: BaseException, home: Path) -> str:
    """Give the error and the user's own line that raised it, in place of a traceback."""
    if isinstance(error, SystemExit):
        return 'It calls sys.exit: put its script part under `if __name__ == "__main__":`.'
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if Path(f.filename).is_relative_to(home) and f.filename != __file__]
    own = [frame for frame in own if "site-packages" not in frame.filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"Mend this: {type(error).__name__}: {error}{place}"
