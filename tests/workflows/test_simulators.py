"""Studies on real third-party simulators."""

import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import sobol_dask as sd
from tests.support import ROOT, need, need_program

RC_CIRCUIT = """A capacitor that charges through a resistor
V1 in 0 {{V}}
R1 in out {{R [ohm]}}
C1 out 0 1u IC=0
.control
set wr_singlescale wr_vecnames numdgt=15
tran 20u 5m uic
wrdata out.txt v(out)
quit
.endc
.end
"""


@pytest.mark.slow
def test_a_linear_circuit_through_ngspice_agrees_with_its_closed_form(tmp_path, store, client):
    need_program("ngspice")
    (tmp_path / "rc.cir").write_text(RC_CIRCUIT)
    model = sd.Command(
        ["ngspice", "-b", "rc.cir"], templates=[tmp_path / "rc.cir"], output="out.txt"
    )
    inputs = {"V": stats.uniform(4, 2), "R [ohm]": stats.uniform(500, 1000)}
    time = np.linspace(1e-4, 5e-3, 50)
    study = sd.Study.create(store, inputs, n=64, seed=0)
    study.run(model, coords={"time": time}, interpolate=True, client=client, progress=False)

    samples, outputs = study.samples, study.outputs
    exact = samples["V"] * (1 - np.exp(-outputs.time / (samples["R [ohm]"] * 1e-6)))
    np.testing.assert_allclose(outputs["v(out)"], exact, rtol=2e-3)

    # The voltage is V times a function g of R, so its variance splits by the moments of each.
    g = 1 - np.exp(-time / (inputs["R [ohm]"].ppf((np.arange(1000)[:, None] + 0.5) / 1000) * 1e-6))
    mean, variance = inputs["V"].stats()
    parts = np.array([variance * g.mean(0) ** 2, mean**2 * g.var(0), variance * g.var(0)]).sum(1)
    found = study.analyze().generalized.isel(output=0)
    np.testing.assert_allclose(found.first_order, parts[:2] / parts.sum(), atol=0.04)
    np.testing.assert_allclose(found.total_order, (parts[:2] + parts[2]) / parts.sum(), atol=0.04)


def run_workflow(name, tmp_path, file="study.toml"):
    """Run a copy of a workflow from the command line, with fewer samples."""
    ignore = shutil.ignore_patterns("*.zarr*")
    study_file = shutil.copytree(ROOT / "workflows" / name, tmp_path / name, ignore=ignore) / file
    study_file.write_text(study_file.read_text().replace("n = 256", "n = 32"))
    command = [
        sys.executable,
        "-m",
        "sobol_dask",
        "run",
        study_file,
        "--store",
        tmp_path / "s.zarr",
    ]
    subprocess.run(command, check=True)
    study = sd.Study.open(tmp_path / "s.zarr")
    assert study.status().done == study.status().total >= 32 * min(len(study.arms), 9)
    return study


def leading_input(outputs):
    return sd.analyze(outputs).generalized.total_order.idxmax("input").item()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sobol_dask.SobolDaskWarning")
def test_the_circuit_workflow(tmp_path):
    need_program("ngspice")
    outputs = run_workflow("circuit", tmp_path).outputs
    last_cycle = outputs.voltage.sel(time=slice(0.08, None))
    assert leading_input(outputs.current.max("time")) == "winding_resistance"
    assert leading_input(last_cycle.mean("time")) == "peak_voltage"
    assert leading_input(last_cycle.max("time") - last_cycle.min("time")) == "capacitance"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sobol_dask.SobolDaskWarning")
def test_the_ignition_workflow(tmp_path):
    need("cantera")
    study = run_workflow("ignition", tmp_path)
    assert leading_input(study.outputs.delay) == "branching"
    assert leading_input(study.outputs.temperature.isel(time=-1)) == "recombination"

    # A worker's last run, on its long-used mechanism, equals a first run on a fresh one.
    ignite = runpy.run_path(ROOT / "workflows/ignition/model.py")["ignite"]
    last = {"arm": -1, "sample": -1}
    fresh = ignite(**{name: float(value) for name, value in study.samples.isel(last).items()})
    np.testing.assert_allclose(study.outputs.temperature.isel(last), fresh.temperature, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sobol_dask.SobolDaskWarning")
def test_ignition_with_every_rate_uncertain_needs_a_few_hundred_runs(tmp_path):
    need("cantera")
    result = sd.analyze(run_workflow("ignition", tmp_path, "every_rate.toml").outputs.delay)
    assert result.attrs["runs"] <= 300
    assert result.generalized.total_order_low.sel(input="H + O2 <=> O + OH") > 0.9
