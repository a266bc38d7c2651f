"""The reference can describe every table and flag, and the manual's study files are valid."""

import re
import tomllib

import click
import pytest

from sobol_dask.cli import main
from sobol_dask.cli.studyfile import StudyFile
from sobol_dask.cli.studyfile.fields import Section
from tests.support import ROOT

MANUAL = "".join(page.read_text() for page in sorted(ROOT.glob("docs/**/*.md")))


def test_every_table_is_in_the_reference():
    """`make docs` then fails on a key that has no description."""
    listed = re.findall(r"\{study-keys\} (\w+)", MANUAL)
    assert sorted(listed) == sorted(table.__name__ for table in Section.__subclasses__())


def test_every_flag_has_help():
    flags = [p for c in main.commands.values() for p in c.params if isinstance(p, click.Option)]
    assert [flag.name for flag in flags if not (flag.help or "").partition("[default")[0]] == []


@pytest.mark.parametrize("example", re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL), ids=len)
def test_an_example_is_valid(example, tmp_path):
    keys = tomllib.loads(example)
    size = "" if "budget" in keys else "n = 8\n"
    inputs = "" if "inputs" in keys else "inputs.x = { distribution = 'seed' }\n"
    (tmp_path / "study.toml").write_text(size + inputs + example)
    (tmp_path / "posterior.csv").write_text("c,d,w\n1,2,1\n3,5,2\n")
    assert StudyFile.read(tmp_path / "study.toml").inputs
