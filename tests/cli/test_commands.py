"""The commands, on real stores and workers. The model (a, 2b) has the indices (0.2, 0.8)."""

import io
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import sobol_dask as sd
from sobol_dask.cli import main
from tests.support import files_of

MODEL = """
import numpy as np

def model(a, b):
    return np.stack([a, 2 * b], axis=-1)

def fragile(a, b):
    if a > 0.9:
        raise ValueError("=too hot")
    return [a, 2 * b]
"""
INPUTS = """
seed = 0
[inputs]
a = { distribution = "uniform", low = 0, high = 1 }
b = { distribution = "uniform", low = 0, high = 1 }
"""
COORDS = '[coords]\ntime = { values = [1, 2], units = "s" }\n'
VECTORIZED = '[model]\nfunction = "model.py:model"\nvectorized = true\n'
ONE_WORKER = ["--workers", "1", "--no-dashboard"]


def cli(*arguments, status=0):
    path = list(sys.path)
    done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    sys.path[:] = path
    assert done.exit_code == status, done.output
    return done


def write(folder, text):
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def counts(target):
    status = json.loads(cli("status", target, "--json").stdout)
    return status["done"], status["failed"], status["pending"]


def indices_of(done):
    return json.loads(done.stdout)["generalized"]["y"]["inputs"].values()


def totals(done):
    return [row["total_order"] for row in indices_of(done)]


def made_elsewhere(file, rows=slice(None)):
    """Export the pending runs, make some, and import them in reverse order."""
    cli("export", file, "--out", file.with_name("pending.csv"))
    runs = pd.read_csv(file.with_name("pending.csv"))[rows]
    results = pd.DataFrame({"run": runs.run, "y": runs.a + 2 * runs.b})
    results[::-1].to_csv(file.with_name("results.csv"), index=False)
    return cli("import", file, file.with_name("results.csv"))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    file = write(tmp_path_factory.mktemp("finished"), f"n = 256{INPUTS}{VECTORIZED}{COORDS}")
    return file, cli("run", file, "--workers", "1")


@pytest.mark.slow
def test_run_shows_the_dashboard_and_ends_with_a_ranked_table(finished):
    file, ran = finished
    assert re.search(r"Dashboard: http://127\.0\.0\.1:\d+/status", ran.stderr)
    rows = re.findall(r"^ *([ab]) +([\d.]+) +\[", ran.stdout, flags=re.MULTILINE)
    assert [(name, round(float(index), 1)) for name, index in rows] == [("b", 0.8), ("a", 0.2)]
    assert counts(file) == counts(file.with_suffix(".zarr")) == (1024, 0, 0)
    assert xr.open_zarr(file.with_suffix(".zarr"), consolidated=False).time.units == "s"


def test_running_again_starts_no_workers_and_says_the_same(finished):
    file, ran = finished
    again = cli("run", file)
    assert "Dashboard" not in again.stderr
    assert again.stdout == ran.stdout == cli("analyze", file.with_suffix(".zarr")).stdout


def test_a_changed_model_or_input_is_refused_in_the_terms_of_the_command_line(finished, tmp_path):
    file, _ = finished
    store = ["--store", file.with_suffix(".zarr")]
    changed = write(tmp_path, file.read_text())
    (tmp_path / "model.py").write_text(MODEL.replace("2 * b", "3 * b"))
    assert "--allow-model-change" in cli("run", changed, *store, status=1).stderr
    changed.write_text(file.read_text().replace("high = 1", "high = 2", 1))
    for command in ("run", "analyze"):
        assert "input 'a' is" in cli(command, changed, *store, status=1).stderr


@pytest.mark.parametrize("command", ["run", "plan"])
def test_raising_n_and_changing_the_model_together_changes_nothing(command, finished, tmp_path):
    file, _ = finished
    store, before = file.with_suffix(".zarr"), files_of(file.with_suffix(".zarr"))
    changed = write(tmp_path, file.read_text().replace("n = 256", "n = 512\nsecond_order = true"))
    (tmp_path / "model.py").write_text(MODEL.replace("2 * b", "3 * b"))
    assert "has changed" in cli(command, changed, "--store", store, status=1).stderr
    write(tmp_path, changed.read_text().replace("[1, 2]", "[1, 3]"))
    assert "differs from the study" in cli(command, changed, "--store", store, status=1).stderr
    assert files_of(store) == before


@pytest.mark.slow
def test_a_study_file_isolates_a_function_and_status_shows_a_finding(tmp_path):
    run = '[model]\nfunction = "noisy.py:model"\n[run]\nisolate = true\nfiles = ["gain"]'
    file = write(tmp_path, f"n = 8{INPUTS}{run}")
    (tmp_path / "gain").write_text("2")
    (tmp_path / "noisy.py").write_text(
        "import random\ndef model(a, b):\n    return a * int(open('gain').read()) + random.random()"
    )
    assert "Warning: Equal inputs" in cli("run", file, *ONE_WORKER).stderr
    assert counts(file) == (32, 0, 0)
    assert "Note: Equal inputs" in cli("status", file).stdout
    assert len(json.loads(cli("status", file, "--json").stdout)["findings"]) == 1
    assert float(cli("replay", file, "s0a0").stdout) > 0


def test_analyze_takes_options_and_writes_every_format(finished, tmp_path):
    file, _ = finished
    xr.DataArray([4.0, 1.0], coords={"time": [1, 2]}).to_netcdf(tmp_path / "weights.nc")
    outs = [f"--out={tmp_path}/r.{suffix}" for suffix in ("csv", "json", "nc", "zarr")]
    options = ["--estimator", "saltelli", "--confidence", 0.9, "--weights", tmp_path / "weights.nc"]
    indices = totals(cli("analyze", file, "--json", *options, *outs))
    assert indices == pytest.approx([0.5, 0.5], abs=0.02)
    assert pd.read_csv(tmp_path / "r.csv").total_order.tolist() == pytest.approx(indices)
    for name in ("r.nc", "r.zarr"):
        result = sd.Result.load(tmp_path / name)
        assert (result.attrs["estimator"], result.attrs["confidence"]) == ("saltelli", 0.9)
        np.testing.assert_allclose(result.per_coordinate["y"].total_order, np.eye(2), atol=0.02)


def test_convergence_ends_at_the_result(finished):
    file, _ = finished
    table = pd.read_json(io.StringIO(cli("convergence", file, "--json").stdout))
    assert table.n.nunique() > 1
    last = table[table.n == 256].total_order.tolist()
    assert last == pytest.approx(totals(cli("analyze", file, "--json")))
    assert f"{last[0]:.4f} [" in cli("convergence", file).stdout


@pytest.mark.slow
def test_report_writes_a_page(finished, tmp_path):
    cli("report", finished[0].with_suffix(".zarr"), "--out", tmp_path / "page.html")
    assert "<img" in (tmp_path / "page.html").read_text()


def test_no_command_overwrites_the_study_file(finished):
    file, _ = finished
    text = file.read_text()
    for command, status in [("report", 2), ("export", 2), ("status", 2), ("analyze", 1)]:
        cli(command, file, "--out", file, status=status)
    cli("init", file.parent, status=1)
    assert file.read_text() == text


def test_runs_made_elsewhere_then_extended_damaged_and_requeued(tmp_path):
    file = write(tmp_path, f"n = 256{INPUTS}")
    store = file.with_suffix(".zarr")
    assert "1,000 done, 0 failed, 24 pending" in made_elsewhere(file, slice(1000)).stdout
    assert "--partial" in cli("analyze", file, status=1).stderr
    made_elsewhere(file)
    assert totals(cli("analyze", store, "--json")) == pytest.approx([0.2, 0.8], abs=0.02)

    cli("extend", store, "--n", 512)
    assert json.loads(cli("analyze", store, "--json", "--partial").stdout)["attrs"]["n"] == 256
    cli("extend", store, "--subset", "a, b")
    assert counts(store) == (1024, 0, 512 * 5 - 1024)

    assert cli("verify", store).stdout == "No damage found.\n"
    chunk = min(path for path in (store / "y").rglob("c*") if path.is_file())
    chunk.write_bytes(chunk.read_bytes()[:-1])
    assert chunk.name in cli("verify", store, status=1).stdout
    requeued = int(cli("verify", store, "--requeue").stdout.splitlines()[-1].split()[0])
    assert counts(store)[0] == 1024 - requeued < 1024


def test_more_in_the_file_extends_the_study_and_less_takes_nothing_away(tmp_path):
    export = ["export", tmp_path / "study.toml", "--out", tmp_path / "pending.csv"]
    for top, total in [
        ("n = 8", 8 * 4),
        ("n = 16", 16 * 4),
        ('n = 16\nsubsets = [["a", "b"]]\nsecond_order = true', 16 * 7),
        ("n = 8", 16 * 7),
    ]:
        write(tmp_path, top + INPUTS)
        cli(*export)
        assert counts(export[1]) == (0, 0, total)


@pytest.mark.slow
def test_failures_are_grouped_listed_replayed_and_dropped(tmp_path):
    file = write(tmp_path, f'n = 128{INPUTS}[model]\nfunction = "model.py:fragile"')
    ran = cli("run", file, *ONE_WORKER, status=1)
    assert "--on-failed" in ran.stderr
    failed = int((sd.Study.open(tmp_path / "study.zarr").samples.a > 0.9).sum())
    shown = cli("status", file, "--out", tmp_path / "failures.csv").stdout
    run = re.search(rf"^ *{failed} +(s\d+a\d) +ValueError: =too hot$", shown, re.MULTILINE)[1]
    table = pd.read_csv(tmp_path / "failures.csv")
    assert len(table) == failed
    assert (table.a > 0.9).all()

    assert 'raise ValueError("=too hot")' in cli("replay", file, run, status=1).stderr
    dropped = cli("analyze", file, "--on-failed", "drop", "--json")
    assert json.loads(dropped.stdout)["attrs"]["n_dropped"] == table["sample"].nunique()

    (tmp_path / "model.py").write_text(MODEL.replace("0.9", "2"))
    assert f"{table.set_index('run').a[run]:.5f}"[:-1] in cli("replay", file, run).stdout
    cli("run", file, *ONE_WORKER, "--retry-failed", "--allow-model-change")
    assert counts(file) == (512, 0, 0)


def test_a_plan_without_a_pilot_shows_the_ranges_and_stores_nothing(tmp_path):
    inputs = INPUTS.replace("low = 0, high = 1", "low = 10, high = 12", 1)
    shown = cli("plan", write(tmp_path, f"n = 512{inputs}{VECTORIZED}"), "--no-pilot").stdout
    assert re.search(r"\b10\b.*\b12\b", shown)
    assert "2,048" in shown
    assert not list(tmp_path.glob("*.zarr"))


@pytest.mark.slow
def test_the_starter_study_plans_and_runs_with_every_option_switched_on(tmp_path):
    cli("init", tmp_path / "new")
    file = tmp_path / "new" / "study.toml"
    assert "core" in cli("plan", file, *ONE_WORKER).stdout
    assert counts(file)[0] > 0
    assert "draught" in cli("run", file, *ONE_WORKER).stdout
    file.write_text(re.sub(r"(?m)^# (?=\w+ = |\[\w+\]$)", "", file.read_text()))
    result = json.loads(cli("run", file, *ONE_WORKER, "--json").stdout)
    assert "surrogate" in result["attrs"]["method"]
    assert result["attrs"]["stopped"] in ("precision", "budget")


@pytest.mark.slow
@pytest.mark.parametrize(("half_width", "stopped"), [(0.05, "precision"), (1e-9, "budget")])
def test_a_file_runs_to_a_precision_or_to_its_budget(tmp_path, half_width, stopped):
    precision = f"[precision]\nhalf_width = {half_width}\nmax_runs = 20000"
    file = write(tmp_path, f"n = 16{INPUTS}{VECTORIZED}{precision}")
    ran = cli("run", file, *ONE_WORKER, "--json")
    assert json.loads(ran.stdout)["attrs"]["stopped"] == stopped
    assert 64 < counts(file)[0] <= 20000
    widest = max(row["total_order_high"] - row["total_order_low"] for row in indices_of(ran))
    assert (widest / 2 <= half_width) == (stopped == "precision")


@pytest.mark.slow
def test_a_file_runs_a_program_from_another_folder(tmp_path, monkeypatch):
    program = """
    [model]
    command = ["awk", '{ print "time y"; print 1, $1; print 2, 2 * $2 }', "case.in"]
    templates = ["case.in"]
    coordinate = "time"
    """
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "case.in").write_text("{{a}} {{b}}\n")
    write(tmp_path / "study", f"n = 64{INPUTS}{program}")
    monkeypatch.chdir(tmp_path)
    ran = cli("run", "study/study.toml", *ONE_WORKER, "--json")
    assert totals(ran) == pytest.approx([0.2, 0.8], abs=0.05)


@pytest.mark.slow
def test_a_file_stores_coefficients_only(tmp_path):
    tables = """
    [coords]
    time = { start = 0, stop = 1, count = 101 }
    [projection]
    basis = "legendre"
    dim = "time"
    m = 3
    """
    file = write(tmp_path, f"n = 256{INPUTS}{VECTORIZED}{tables}")
    line = "a[:, None] + b[:, None] * np.linspace(-1, 1, 101)"
    (tmp_path / "model.py").write_text(f"import numpy as np\nmodel = lambda a, b: {line}")
    assert totals(cli("run", file, *ONE_WORKER, "--json")) == pytest.approx([0.75, 0.25], abs=0.02)
    assert sd.Study.open(tmp_path / "study.zarr").outputs.y.sizes["basis"] == 3


@pytest.mark.slow
def test_what_a_model_prints_stays_out_of_the_json(tmp_path):
    file = write(tmp_path, f"n = 64{INPUTS}{VECTORIZED}")
    (tmp_path / "model.py").write_text('print("loaded")\nmodel = lambda a, b: print("ran") or a')
    command = [sys.executable, "-m", "sobol_dask", "run", file, "--json", *ONE_WORKER]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert totals(done) == pytest.approx([1, 0], abs=0.1)
    assert {"loaded", "ran"} <= set(done.stderr.split())


def test_a_mistake_is_one_line_with_no_traceback(tmp_path):
    file = write(tmp_path, f"n = 0{INPUTS}")
    assert cli("run", file, status=1).output == f"Error: {file}: n: must be at least 2, not 0.\n"
    assert "absent.zarr" in cli("status", tmp_path / "absent.zarr", status=1).stderr


def test_help_loads_none_of_the_heavy_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "sobol_dask", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Usage: sobol-dask" in done.stdout
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "dask", "pydantic", "rich"}
