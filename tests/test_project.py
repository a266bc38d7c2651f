"""The project as a whole: its layers and its installation."""

import ast
import graphlib
import re
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tests.support import ROOT, need

PACKAGE = ROOT / "sobol_dask"
LAYERS = [
    ["errors", "arrays", "npz", "registry"],
    ["text"],
    ["design"],
    ["models"],
    ["store"],
    ["result"],
    ["report"],
    ["engine"],
    ["bases"],
    ["methods"],
    ["clusters"],
    ["evaluation"],
    ["interop"],
    ["study"],
    ["cli"],
]


def imports_in(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def imports_of(part):
    for file in [*PACKAGE.glob(f"{part}/**/*.py"), *PACKAGE.glob(f"{part}.py")]:
        yield from imports_in(file)


def test_each_part_imports_only_those_below_it():
    height = {part: level for level, parts in enumerate(LAYERS) for part in parts}
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= height.keys()
    for part, level in height.items():
        used = {name[1] for name in imports_of(part) if name[0] == "sobol_dask" and name[1:]}
        assert {other for other in used if height.get(other, 0) > level} == set(), part
        assert part not in ("engine", "bases", "methods") or "store" not in used


def test_no_modules_import_each_other_even_lazily_or_for_types():
    files = {file for file in PACKAGE.rglob("*.py") if file.name != "__init__.py"}
    modules = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in files}

    def used(file):
        for name in imports_in(file):
            package = ROOT.joinpath(*name[:-1], "__init__.py")
            if package.exists() and package.parent != PACKAGE and package != file:
                yield from (".".join(x[:-1]) for x in imports_in(package) if x[-1] == name[-1])
            yield from (".".join(name), ".".join(name[:-1]))

    graph = {module: set(used(file)) & modules.keys() for module, file in modules.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_the_engine_knows_no_index_and_no_arm():
    source = "".join(file.read_text() for file in PACKAGE.glob("engine/*.py"))
    assert re.findall(r"first_order|total_order|AB:|[\"']A[\"']|Pairing", source) == []


def test_libraries_stay_in_their_parts():
    libraries = {part: {name[0] for name in imports_of(part)} for parts in LAYERS for part in parts}
    assert [part for part, used in libraries.items() if "zarr" in used] == ["store"]
    assert libraries["design"] - sys.stdlib_module_names <= {"numpy", "scipy", "sobol_dask"}


@pytest.mark.slow
def test_the_wheel_runs_the_main_job_outside_the_checkout(tmp_path):
    need("hatchling")
    pip = [sys.executable, "-m", "pip", "--quiet"]
    build = ["wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, ROOT]
    subprocess.run([*pip, *build], check=True)
    venv.create(tmp_path / "env")
    (wheel,), python = tmp_path.glob("*.whl"), tmp_path / "env/bin/python"
    subprocess.run([*pip, "--python", python, "install", "--no-deps", wheel], check=True)
    # Borrow the dependencies. A path in a .pth file does not bring the editable install along.
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    folder = shutil.copytree(
        ROOT / "workflows/mass_spring", tmp_path / "spring", ignore=shutil.ignore_patterns("*.zarr")
    )

    def output(*command):
        return subprocess.check_output(command, cwd=folder, text=True)

    home = output(python, "-c", "import sobol_dask; print(sobol_dask.__file__)")
    assert Path(home).is_relative_to(packages)
    table = output(tmp_path / "env/bin/sobol-dask", "run", "study.toml")
    assert re.findall(r"^\s+([mckl])\s+-?0\.", table, flags=re.MULTILINE) == list("kmlc")
    output(tmp_path / "env/bin/sobol-dask", "report", "spring.zarr", "--out", "report.html")
    assert "<img" in (folder / "report.html").read_text()
