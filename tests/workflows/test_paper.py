import re
import runpy
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

from tests import reference
from tests.support import ROOT

FOLDER = ROOT / "workflows" / "paper"


@pytest.mark.slow
def test_its_true_values_are_the_reference_ones():
    models = runpy.run_path(str(FOLDER / "models.py"))
    effects, variance = models["spring_variances"]()
    known = {name: one.first_order for name, one in reference.REFERENCES.items()}
    assert_allclose(effects.sum("time") / variance.sum(), known["mass_spring"], atol=1e-6)
    for time, indices in reference.MASS_SPRING_FIRST_ORDER_AT_TIME.items():
        assert_allclose((effects / variance).sel(time=time, method="nearest"), indices, atol=1e-6)
    assert_allclose(models["TOY_INDICES"]["Gaussian"], known["toy_gaussian"], atol=1e-6)
    assert_allclose(models["TOY_INDICES"]["Uniform"], known["toy_uniform"], atol=1e-6)
    assert_allclose(models["POLAR_INDICES"], known["polar"], atol=1e-6)


@pytest.mark.slow
def test_one_command_redoes_the_paper(tmp_path):
    command = [sys.executable, FOLDER / "reproduce.py", "--quick", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("paper-*.png"))) == 3
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    # Each cell of ours that has an interval is followed by the true value.
    number = r"(-?[0-9.]+)"
    rows = re.findall(rf"{number} \[{number}, {number}\] \| {number} \|", tables)
    assert len(rows) == 16
    for ours, low, high, true in (map(float, row) for row in rows):
        assert abs(ours - true) <= high - low + 1e-4
    assert "| Y, generalized | a² ≥ 1 | 576 of 576 |" in tables
    assert re.search(r"\| 0\.1 \| 2\.[67]\de\+07 \| 2\.70e\+07 \|", tables)
