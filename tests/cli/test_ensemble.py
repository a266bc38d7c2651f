"""`analyze` and `report` on runs that were made elsewhere."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import sobol_dask as sd
from sobol_dask.cli import main

X = pd.DataFrame(np.random.default_rng(0).random((128, 3)), columns=["a", "b", "c"])
RUNS = X.assign(member=range(128), y=X.a + 2 * X.b)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RUNS.to_csv("runs.csv", index=False)
    uniform = '{ distribution = "uniform", low = 0, high = 1 }'
    text = "[inputs]\n" + "".join(f"{name} = {uniform}\n" for name in X)
    (tmp_path / "study.toml").write_text(text)


def command(line):
    return CliRunner().invoke(main, line.split())


def totals(line):
    done = command(f"analyze {line} --out result.csv")
    assert done.exit_code == 0, done.output
    table = pd.read_csv("result.csv")
    return dict(zip(table["input"], table["total_order"], strict=True))


def test_a_table_with_declared_distributions():
    found = totals("runs.csv --distributions study.toml")
    assert found == pytest.approx({"a": 0.2, "b": 0.8, "c": 0}, abs=0.01)


def test_a_field_in_zarr_with_its_inputs_in_a_table():
    field = xr.DataArray(np.outer(RUNS.y, [1, 2]), {"member": RUNS.member}, ("member", "x"))
    field.to_dataset(name="y").to_zarr("runs.zarr", consolidated=False)
    found = totals("runs.zarr --inputs-from runs.csv --inputs a:c --group g=a,c")
    assert found == pytest.approx({"g": 0.2, "b": 0.8}, abs=0.06)


@pytest.mark.slow
def test_the_report_names_failed_runs_and_dependent_inputs(tmp_path):
    RUNS.assign(y=RUNS.y.where(X.index % 32 != 0), c=X.a**2).to_csv("runs.csv", index=False)
    done = command("report runs.csv --inputs a,b,c --on-failed drop --out report.html")
    assert done.exit_code == 0, done.output
    page = (tmp_path / "report.html").read_text()
    assert "4 of 128 runs failed" in page and "so they share one index" in page


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("runs.csv", "Say which columns of runs.csv are the inputs"),
        ("runs.csv --inputs a,d", "nothing named 'd'"),
        ("absent.csv --inputs a", "Cannot read absent.csv"),
        ("runs.csv --inputs a,b --group a,b", "--group takes a name"),
        ("runs.csv --inputs a,b,y --dependent raise", "--group name=a,b,y"),
        ("study.toml --inputs a", "is a study"),
    ],
)
def test_a_mistake_is_named(line, message):
    done = command(f"analyze {line}")
    assert done.exit_code == 1 and message in done.output


@pytest.mark.filterwarnings("ignore::sobol_dask.SobolDaskWarning")
def test_a_posterior_gets_the_index_that_its_rows_have():
    rng = np.random.default_rng(0)
    fit = stats.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]]).rvs(400, rng)
    inputs = {"a": fit[:, 0], "b": fit[:, 1], "c": rng.normal(0, 0.5, 400)}
    result = sd.analyze(sd.from_runs(inputs, inputs["a"] - inputs["b"] + inputs["c"]))
    row = result.generalized.sel(input="a+b", output="y")
    assert row.total_order_low < 0.2 / 0.45 < row.total_order_high < 0.7
