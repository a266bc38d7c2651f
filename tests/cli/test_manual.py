"""The manual leaves out no key, flag or distribution, and its examples are valid."""

import re
import tomllib

import pytest

from sobol_dask.cli import main
from sobol_dask.cli.studyfile.distributions import DISTRIBUTIONS
from sobol_dask.cli.studyfile.fields import Section
from sobol_dask.cli.studyfile.inputs import build_input
from sobol_dask.cli.studyfile.schema import StudyTable
from tests.support import ROOT

MANUAL = "".join((ROOT / "docs" / page).read_text() for page in ("command-line.md", "clusters.md"))


def test_every_key_distribution_and_flag_is_mentioned():
    keys = {key for table in Section.__subclasses__() for key in table.model_fields}
    parameters = [p for command in main.commands.values() for p in command.params]
    flags = {(p.secondary_opts or p.opts)[0] for p in parameters if p.opts[0].startswith("--")}
    assert {*keys, *DISTRIBUTIONS, *flags, *main.commands} <= set(re.findall(r"[\w-]+", MANUAL))


@pytest.mark.parametrize("example", re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL), ids=len)
def test_an_example_is_valid(example):
    data = {"n": 8, "inputs": {}} | tomllib.loads(example)
    table = StudyTable.model_validate(data, context={"folder": ROOT})
    assert all(build_input(entry) is not None for entry in table.inputs.values())
