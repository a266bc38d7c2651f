"""The manual and the docstrings: complete, linked, and with examples that run."""

import inspect
import os
import re
import subprocess
import sys

import pytest

import sobol_dask as sd
from tests.support import ROOT

PAGES = sorted(
    page
    for pattern in ("*.md", "docs/**/*.md", "deploy/*.md", "workflows/*/*.md")
    for page in ROOT.glob(pattern)
)


def name_of(page):
    return str(page.relative_to(ROOT))


def examples_in(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def public_callables():
    for name in sd.__all__:
        item = getattr(sd, name)
        if inspect.isclass(item) and issubclass(item, Exception):
            continue
        if item not in (sd.Study, sd.Result):  # Users get these, and do not construct them.
            yield name, item
        if inspect.isclass(item):
            methods = inspect.getmembers(item, inspect.isroutine)
            yield from ((f"{name}.{key}", method) for key, method in methods if key[0] != "_")


def described(item, section):
    """The names in a section of a NumPy-style docstring that have words under them."""
    text = inspect.getdoc(item).partition(f"\n{section}\n{'-' * len(section)}\n")[2]
    entries = re.findall(
        r"^(\S.*?)(?: : .*)?\n +\S", re.split(r"\n\w+\n---", text)[0], re.MULTILINE
    )
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


def test_every_public_name_documents_each_of_its_parameters():
    wrong = {
        name: (inspect.signature(item).parameters.keys() - {"self"}) ^ described(item, "Parameters")
        for name, item in public_callables()
    }
    assert {name: parameters for name, parameters in wrong.items() if parameters} == {}
    assert described(sd.Result, "Attributes") == inspect.signature(sd.Result).parameters.keys()


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"\.\. auto\w+:: (\w+)", (ROOT / "docs/reference/python.md").read_text())
    assert sorted(listed) == sorted(sd.__all__)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_cited_tests_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    if cited := re.findall(r"`(test_\w+)`", text):
        tests = "".join(file.read_text() for file in ROOT.glob("tests/**/*.py"))
        assert [name for name in cited if f"def {name}(" not in tests] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_each_row_of_a_table_has_the_cells_of_its_header(page):
    for table in re.findall(r"(?:^\|.*\n)+", page.read_text(), flags=re.MULTILINE):
        assert len({len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}) == 1, table


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples_in, PAGES)], ids=name_of)
def test_the_examples_of_a_page_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(examples_in(page)))
    environment = os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
