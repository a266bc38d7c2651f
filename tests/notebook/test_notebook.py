"""Real kernels: the example notebook, the progress bar, and an interrupted cell."""

import re

import pytest

import sobol_dask as sd
from tests.reference import REFERENCES
from tests.support import ROOT, need

NOTEBOOK = ROOT / "workflows/notebook/epidemic.ipynb"

# The model logs each run and, once 24 are made, waits for as long as the file `hold` exists.
CELL = """
import pathlib, time
import sobol_dask as sd
from scipy import stats

here = pathlib.Path.cwd()

def model(a, b):
    while len((here / "runs").read_text().split()) >= 24 and (here / "hold").exists():
        time.sleep(0.05)
    time.sleep(0.1)
    with open(here / "runs", "a") as log:
        print(f"{a},{b}", file=log)
    return a + 2 * b

study = sd.Study.create("study.zarr", dict(a=stats.uniform(), b=stats.uniform()), n=16, seed=0)
study.run(model, repeats=0)
study
"""
CLIENT = """
from dask.distributed import Client
client = Client(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0")
"""


def test_the_notebook_is_committed_without_outputs():
    notebook = need("nbformat").read(NOTEBOOK, as_version=4)
    assert not [cell for cell in notebook.cells if cell.get("outputs")]


@pytest.mark.slow
def test_the_notebook_runs_and_its_text_is_true(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = need("nbformat").read(NOTEBOOK, as_version=4)
    need("nbclient").execute(notebook, cwd=str(tmp_path), timeout=500)
    need("nbformat").write(notebook, tmp_path / "executed.ipynb")

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    tables = "".join(data.get("text/html", "") for data in shown)
    assert re.match(r"Dashboard: http://127\.0\.0\.1:\d+/status", next(
        output.text for output in outputs if output.get("name") == "stdout"
    ))  # fmt: skip
    assert sum("image/png" in data for data in shown) == 5
    assert "7,168/7,168 runs done, 0 failed" in tables
    assert ">Sobol indices of infectious, over time (201)</caption>" in tables

    result = sd.Result.load(tmp_path / "epidemic.nc")
    totals = result.generalized.total_order.values[0]
    assert totals == pytest.approx(REFERENCES["seirs"].total_order, abs=0.04)
    leader = result.per_coordinate["infectious"].total_order.idxmax("input")
    assert leader.sel(time=[0, 30, 200]).values.tolist() == [
        "first_cases",
        "transmission",
        "waning",
    ]
    peak = sd.analyze(sd.Study.open(tmp_path / "epidemic.zarr").outputs.max("time")).generalized
    assert peak.total_order.idxmax("input").item() == "recovery"
    assert peak.total_order_high.sel(input="first_cases") < 0.001


@pytest.fixture
def kernel(tmp_path):
    need("ipykernel")
    manager, client = need("jupyter_client.manager").start_new_kernel(
        startup_timeout=180, cwd=str(tmp_path)
    )
    yield manager, client
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def execute(client, code, on_display=lambda html: None):
    """Run a cell, and return its reply and all the messages that a front end would show."""
    messages = []

    def receive(message):
        messages.append(message)
        on_display(message["content"].get("data", {}).get("text/html", ""))

    return client.execute_interactive(code, output_hook=receive, timeout=240)["content"], messages


@pytest.mark.slow
@pytest.mark.parametrize("preamble", ["", CLIENT], ids=["own workers", "the user's client"])
def test_progress_shows_and_an_interrupted_cell_resumes(kernel, tmp_path, preamble):
    manager, client = kernel
    (tmp_path / "runs").touch()
    (tmp_path / "hold").touch()
    assert execute(client, preamble)[0]["status"] == "ok"
    bars = []

    def interrupt_once_under_way(html):
        if done := re.match(r"<progress.* (\d+)/64 runs done, 0 failed, .* left", html):
            bars.append(int(done[1]))
            if bars[-1] >= 8 and max(bars[:-1], default=0) < 8:
                manager.interrupt_kernel()

    reply, messages = execute(client, CELL, interrupt_once_under_way)
    assert reply["ename"] == "KeyboardInterrupt"
    assert "To resume" in "".join(message["content"].get("text", "") for message in messages)
    assert [message["msg_type"] for message in messages].count("display_data") == 1
    study = sd.Study.open(tmp_path / "study.zarr")
    stopped = study.status()
    assert 8 <= stopped.done < 64
    assert (stopped.failed, stopped.driver) == (0, None)
    missing = {f"{a},{b}" for a, b in study.pending().itertuples(index=False)}

    (tmp_path / "runs").write_text("")
    (tmp_path / "hold").unlink()
    reply, messages = execute(client, CELL)
    assert reply["status"] == "ok"
    assert set((tmp_path / "runs").read_text().split()) <= missing
    assert (study.outputs.y == study.samples.a + 2 * study.samples.b).all()
    (shown,) = (m["content"]["data"] for m in messages if m["msg_type"] == "execute_result")
    assert ">64 done, 0 failed, 0 pending</td>" in shown["text/html"]
