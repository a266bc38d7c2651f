import shutil
import subprocess
import sys

import numpy as np
import pytest

import sobol_dask as sd
from tests.support import ROOT, need


@pytest.mark.slow
def test_every_discharge_is_kept_to_its_own_cut_off(tmp_path):
    need("pybamm")
    ignore = shutil.ignore_patterns("*.zarr*")
    folder = shutil.copytree(ROOT / "workflows/battery", tmp_path / "battery", ignore=ignore)
    study_file = folder / "study.toml"
    study_file.write_text(study_file.read_text().replace("budget = 200", "budget = 34"))
    command = [sys.executable, "-m", "sobol_dask", "run", study_file, "--workers", "1"]
    printed = subprocess.check_output([*command, "--no-dashboard"], text=True)
    assert "each is rescaled" in printed
    assert printed.partition("of temperature")[2].splitlines()[2].split()[0] == "cooling"
    outputs = sd.Study.open(folder / "battery.zarr").outputs.compute()
    np.testing.assert_allclose(sd.align(outputs, "rescale").voltage[..., -1], 2.5, atol=1e-3)
    np.testing.assert_array_equal(outputs.time.max("time_point"), outputs.time_end)
    assert np.ptp(outputs.time_end.values) > 300
