"""Tell the user's own code from what is installed, and so is the same on every worker."""

import sys
import sysconfig
from pathlib import Path

_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))


def is_local(module_name: str | None) -> bool:
    name = module_name or "__main__"
    if name.partition(".")[0] == "sobol_dask":
        return False
    if name == "__main__" or name not in sys.modules:
        return True
    file = vars(sys.modules[name]).get("__file__") if hasattr(sys.modules[name], "__dict__") else ""
    return isinstance(file, str) and file.endswith(".py") and is_local_path(file)


def is_local_path(path: str) -> bool:
    installed = "site-packages" in path or "dist-packages" in path
    return not installed and not Path(path).is_relative_to(_STANDARD_LIBRARY)


def local_file(module_name: str) -> Path | None:
    """Find the source of one of the user's modules, without importing it."""
    if module_name in sys.modules:
        file = getattr(sys.modules[module_name], "__file__", None)
        return Path(file) if file and is_local(module_name) and Path(file).is_file() else None
    if not module_name or module_name.startswith("sobol_dask"):
        return None
    stem = module_name.replace(".", "/")
    folders = [Path(path).absolute() for path in sys.path if is_local_path(str(path))]
    files = (folder / name for folder in folders for name in (f"{stem}/__init__.py", f"{stem}.py"))
    return next((file for file in files if file.is_file()), None)
