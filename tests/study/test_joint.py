"""Joints, arrays and correlations through the store, programs, tables and the study file."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import sobol_dask as sd
from sobol_dask.cli import main
from sobol_dask.cli.studyfile import StudyFile
from sobol_dask.models.attempt import RunFailure
from tests.support import files_of, uniforms

POSTERIOR = {"a": [1.0, 2.0, 4.0, 8.0], "soil": ["sand", "clay", "sand", "silt"]}
INPUTS = {
    "fit": sd.Joint(POSTERIOR, weights=[1, 2, 3, 4]),
    "band": sd.Joint(uniforms("lo", "hi"), constraint="lo < hi"),
    "rain": stats.gamma(np.arange(1.0, 71)),
    "pair": stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]),
    "g": 9.8,
}


def model(a, soil, lo, hi, rain, pair, g):
    assert (type(a), type(soil), rain.shape) == (float, str, (70,))
    rain *= 2  # An array is the model's to change.
    return a * len(soil) + hi - lo + rain[-1] / 2 + pair[1] + g


def expected(samples):
    rain, pair = samples.rain[..., -1], samples.pair[..., 1]
    return samples.a * 4 + samples.hi - samples.lo + rain + pair + 9.8


def test_a_study_runs_replays_and_grows_from_the_store_alone(store, tmp_path, client):
    sd.Study.create(store, INPUTS, n=2, seed=0).run(model, client=client, progress=False)
    study = sd.Study.open(store)
    study.extend(5, subsets=[("fit", "rain")])
    assert study.run(model, client=client, progress=False).done == 5 * 7
    assert study.arms == ("A", "B", "AB:fit", "AB:band", "AB:rain", "AB:pair", "AB:fit+rain")
    np.testing.assert_allclose(study.outputs.y, expected(study.samples), rtol=1e-13)
    assert study.replay(model, "s4a3") == study.outputs.y[3, 4]
    at_once = sd.Study.create(tmp_path / "other", INPUTS, n=5, seed=0, subsets=[("fit", "rain")])
    xr.testing.assert_allclose(study.samples, at_once.samples, rtol=1e-13)
    assert sd.Study.create(store, INPUTS, n=2).n == 5


def test_the_manifest_names_the_feature_and_leaves_the_table_out(store):
    table = np.random.default_rng(0).normal(size=(5000, 3))
    sd.Study.create(store, {"fit": sd.Joint(table, names=list("abc"))}, n=4)
    text = (store / "zarr.json").read_text()
    assert json.loads(text)["attributes"]["sobol_dask"]["features"] == ["joint"]
    assert len(text) < 3000
    before = files_of(store)
    with pytest.raises(sd.StoreError, match=r"'fit' .* has other values or parameters"):
        sd.Study.create(store, {"fit": sd.Joint(table[1:], names=list("abc"))}, n=4)
    assert files_of(store) == before


def test_a_function_as_constraint_needs_the_original_inputs_to_extend(store):
    inputs = {"j": sd.Joint(uniforms("a", "b"), constraint=lambda a, b: a < b)}
    sd.Study.create(store, inputs, n=2)
    with pytest.raises(sd.DefinitionError, match="cannot be rebuilt from the store alone"):
        sd.Study.open(store).extend(8)
    study = sd.Study.create(store, inputs, n=2)
    study.extend(8)
    assert (study.samples.a < study.samples.b).sum() == 24


def test_verify_mends_a_table_and_the_codes_that_came_from_it(store):
    study = sd.Study.create(store, INPUTS, n=4, seed=0)
    before = study.samples
    table = min((store / "_design/laws").iterdir())
    table.write_bytes(table.read_bytes()[:-1])
    (store / "_design/codes/c.0.0.0").unlink()
    damaged = {damage.chunk for damage in study.verify(requeue=True)}
    assert damaged == {f"_design/laws/{table.name}", "_design/codes/c.0.0.0"}
    assert study.verify() == []
    xr.testing.assert_identical(study.samples, before)


def test_runs_made_elsewhere_get_a_column_for_each_value(store, tmp_path):
    study = sd.Study.create(store, INPUTS, n=2, seed=0)
    study.export_pending(tmp_path / "runs.csv")
    runs = pd.read_csv(tmp_path / "runs.csv")
    assert list(runs)[:6] == ["run", "a", "soil", "lo", "hi", "rain[0]"]
    runs["y"] = 4 * runs.a + runs.hi - runs.lo + runs["rain[69]"] + runs["pair[1]"] + runs.g
    with pytest.raises(sd.FileFormatError, match=r"has rain\[3\] = 0"):
        study.ingest(runs.assign(**{"rain[3]": 0}))
    runs.to_csv(tmp_path / "done.csv")
    assert study.ingest(tmp_path / "done.csv").pending == 0
    assert list(study.outputs) == ["y"]
    np.testing.assert_allclose(study.outputs.y, expected(study.samples), rtol=1e-13)


@pytest.mark.slow
def test_the_report_describes_joints_and_shows_failures_against_an_array(store, tmp_path):
    study = sd.Study.create(store, INPUTS, n=64, seed=0)
    runs = study.pending()
    study.ingest((runs.a + runs["rain[0]"]).where(runs["rain[69]"] < 85).rename("y"))
    with pytest.warns(sd.SobolDaskWarning):
        study.report(tmp_path / "report.html", on_failed="drop")
    page = (tmp_path / "report.html").read_text()
    assert "one of 4 weighted rows" in page and "70 values: independent, gamma" in page
    assert "mean of rain" in [ax.get_xlabel() for ax in study.plot_failures().ravel()]
    assert study.failures()["rain[69]"].min() >= 85


def filled(template, tmp_path, **inputs):
    (tmp_path / "deck").write_text(template)
    options = {"templates": "deck", "base_dir": tmp_path}
    return sd.Command(["cat", "deck"], parser=lambda f: (f / "stdout.log").read_text(), **options)(
        **inputs
    )


@pytest.mark.parametrize(
    ("template", "text"),
    [
        ("rain\n{{x}}\nend {{k}}\n", "rain\n0.5\n1.0e-05\nend 3\n"),
        ("{{x:.1f}},{{k}},{{n}}\n", "0.5,3,1\n0.0,3,2\n"),
        ("x = {{x}}\n", "x = 0.5 1.0e-05\n"),
        ('{"n": [{{n}}]}', '{"n": [1, 2]}'),
        ("{{grid}}\n", "0 1 2\n3 4 5\n"),
    ],
)
def test_an_array_fills_a_template(template, text, tmp_path):
    arrays = {"x": np.array([0.5, 1e-5]), "n": np.array([1, 2]), "grid": np.arange(6).reshape(2, 3)}
    assert filled(template, tmp_path, k=3, **arrays) == text


def test_columns_of_a_template_must_be_equally_long(tmp_path):
    with pytest.raises(RunFailure, match="equally long"):
        filled("{{x}} {{z}}\n", tmp_path, x=np.ones(2), z=np.ones(3))


def test_a_correlated_study_has_plain_runs_and_grows(store, tmp_path):
    options = {"seed": 0, "correlation": {("a", "b"): 0.8}}
    study = sd.Study.create(store, uniforms("a", "b", "c"), n=16, **options)
    assert study.status().pending == 16
    with pytest.raises(sd.DefinitionError, match="only plain runs"):
        study.extend(32, paired=4)
    with pytest.raises(sd.DefinitionError, match="only plain runs"):
        sd.Study.create(tmp_path / "other", uniforms("a", "b"), n=16, paired=4, **options)
    sd.Study.open(store).extend(1024)
    scores = stats.norm.ppf(study.pending())
    assert scores.shape == (1024, 3)
    np.testing.assert_allclose(np.corrcoef(scores.T)[0], [1, 0.8, 0], atol=0.01)
    assert sd.Study.create(store, uniforms("a", "b", "c"), n=16, **options).n == 1024
    with pytest.raises(sd.StoreError, match=r"correlation of 'a' and 'b' is 0, but was 0\.8"):
        sd.Study.create(store, uniforms("a", "b", "c"), n=16)


FILE = """
n = 4
seed = 0

[inputs]
fit = { distribution = "joint", source = "posterior.csv", weights = "w" }
rain = { distribution = "gamma", mean = { file = "forcing.csv", column = "rain" }, sd = 0.001 }
noise = { distribution = "uniform", low = 0, high = 1, size = 3 }

[inputs.pair]
distribution = "multivariate normal"
names = ["p", "q"]
mean = [0, 10]
covariance = [[1, 1], [1, 1]]

[inputs.band]
distribution = "joint"
constraint = "lo < hi"
source.lo = { distribution = "uniform", low = 0, high = 1 }
source.hi = { distribution = "uniform", low = 0, high = 1 }

[model]
command = ["cat", "deck"]
templates = ["deck"]
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "posterior.csv").write_text("a,w\n1.5,1\n2.5,3\n9,0\n")
    (tmp_path / "forcing.csv").write_text("hour,rain\n0,1\n1,2\n2,30\n")
    (tmp_path / "deck").write_text("{{rain}},{{noise}},{{a}},{{p}},{{q}},{{lo}},{{hi}}\n")
    (tmp_path / "study.toml").write_text(FILE)
    return tmp_path / "study.toml"


@pytest.mark.slow
def test_a_study_file_runs_a_program_on_joints_and_arrays(file, client):
    read = StudyFile.read(file)
    study, (command, options) = read.create_study(), read.load_model()
    assert study.run(command, client=client, progress=False, **options).done == 28
    y, samples = study.outputs.y.values, study.samples
    np.testing.assert_array_equal(y[..., 0], samples.rain)
    np.testing.assert_allclose(y[0, 0, :, 0], [1, 2, 30], atol=0.01)
    assert set(y[..., 2].ravel()) == {1.5, 2.5}
    np.testing.assert_allclose(y[..., 4] - y[..., 3], 10)
    assert (y[..., 5] < y[..., 6]).all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("source = ", "table = ", "inputs.fit.table: does not belong here: joint takes source"),
        ('"w"', '"odds"', "inputs.fit: .*no column 'odds'"),
        ("posterior.csv", "absent.csv", "inputs.fit: Cannot read"),
        ('column = "rain"', 'column = "rian"', "inputs.rain.mean.column: .*Did you mean rain"),
        ("sd = 0.001", "sd = [1, 0, 1]", "inputs.rain.sd, item 2: must be above 0"),
        ("sd = 0.001", "sd = [1, 1]", "inputs.rain.sd: has 2 values, where 3"),
        ("size = 3", "size = 0", "inputs.noise.size: must be a whole number"),
        ("[[1, 1], [1, 1]]", "[[1, 2], [2, 1]]", "inputs.pair.covariance: must be symmetric"),
        ("lo < hi", "lo < high", "inputs.band: .*names 'high'"),
        ('source.hi = { distribution = "u', 'source.hi = { distribution = "', "band.source.hi"),
        ("seed = 0", "correlation.a.p = 0.5", "correlation: .*'a'.*only inputs with a continuous"),
    ],
)
def test_a_mistake_in_the_file_is_told_under_its_key(file, old, new, message):
    file.write_text(FILE.replace(old, new))
    with pytest.raises(sd.DefinitionError, match=message):
        StudyFile.read(file)


@pytest.mark.parametrize("key", ["correlation.a.b = 0.9", 'correlation = "matrix.csv"'])
def test_a_study_file_gives_correlations(key, tmp_path):
    (tmp_path / "matrix.csv").write_text(",a,b\na,1,0.9\nb,0.9,1\n")
    inputs = "".join(f'{x} = {{ distribution = "normal", mean = 0, sd = 1 }}\n' for x in "ab")
    (tmp_path / "study.toml").write_text(f"n = 256\n{key}\n[inputs]\n{inputs}")
    done = CliRunner().invoke(
        main, ["export", str(tmp_path / "study.toml"), "--out", str(tmp_path / "r.csv")]
    )
    assert done.exit_code == 0, done.output
    runs = pd.read_csv(tmp_path / "r.csv")
    assert (len(runs), runs.a.corr(runs.b)) == (256, pytest.approx(0.9, abs=0.02))


def test_a_study_file_names_a_posterior_in_netcdf(tmp_path):
    draws = xr.Dataset({"mu": (("chain", "draw"), [[1.5, 2.5], [3.5, 4.5]])})
    xr.DataTree.from_dict({"posterior": draws}).to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    text = 'n = 4\ninputs.fit = { distribution = "joint", source = "fit.nc" }\n'
    (tmp_path / "study.toml").write_text(text)
    samples = StudyFile.read(tmp_path / "study.toml").create_study().samples
    assert sorted(samples.mu.values[0]) == [1.5, 2.5, 3.5, 4.5]
