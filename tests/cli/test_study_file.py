import sys

import numpy as np
import pytest

from sobol_dask import SobolDaskError
from sobol_dask.cli.placement import choose_cluster
from sobol_dask.cli.studyfile import StudyFile
from tests.support import ROOT

A = 'a = { distribution = "uniform", low = 0, high = 1 }'
FUNCTION = 'function = "model.py:model"'
CLEAN = f"""\
n = 8
[inputs]
{A}
b = ["sand", "clay"]
c = 2.5
[model]
{FUNCTION}
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text("def model(a, b, c):\n    return a * c\n")

    def write(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return tmp_path / "study.toml"

    return write


def refusal(path):
    with pytest.raises(SobolDaskError) as caught:
        file = StudyFile.read(path)
        choose_cluster(file, {})
        file.analysis_options()
        file.load_model()
        file.create_study()
    assert not list(path.parent.glob("*.zarr"))
    assert str(caught.value).startswith(f"{path}: ")
    return str(caught.value).removeprefix(f"{path}: ")


def distribution(text):
    return CLEAN.replace(A, f"a = {{ distribution = {text} }}")


def function(text):
    return CLEAN.replace(FUNCTION, text)


MISTAKES = [
    (CLEAN.replace("n = 8", ""), "n", "is missing"),
    (CLEAN.replace("n = 8", "n = 1"), "n", "at least 2"),
    (CLEAN.replace("n = 8", "n = 8.5"), "n", "whole number"),
    (CLEAN.replace("n = 8", "n = true"), "n", "whole number"),
    (CLEAN.replace("n = 8", "n = 1e12"), "n", "Lower n"),
    ("N = 8\n" + CLEAN, "n", "given twice"),
    ("sed = 1\n" + CLEAN, "sed", "Did you mean seed?"),
    ('sampler = "lhs"\n' + CLEAN, "sampler", '"sobol" or "random"'),
    ('store = "$NO_SUCH_VARIABLE/x"\n' + CLEAN, "store", "is not set"),
    ('subsets = ["a", "b"]\n' + CLEAN, "subsets, item 1", "a list in [ ]"),
    ('subsets = [["a", "z"]]\n' + CLEAN, "subsets", "'z', which is not an input"),
    (CLEAN + "second_order = true", "model.second_order", "above every [heading]"),
    (CLEAN + "timeout = 3", "model.timeout", "belongs under [run]"),
    (CLEAN + '[groups]\ng = ["a", "c"]', "groups", "is a constant"),
    ('n = 8\ninputs = "absent.txt"', "inputs", "absent.txt"),
    ("n = 8\ninputs = 3", "inputs", "[inputs] table"),
    (CLEAN.replace(A, "a = [10, 12]"), "inputs.a", "low = 10, high = 12"),
    (CLEAN.replace(A, "a = []"), "inputs.a", "at least one value"),
    (CLEAN.replace(A, "a = nan"), "inputs.a", "finite"),
    (CLEAN.replace(A, "a = 2026-01-02"), "inputs.a", "a number or a string"),
    (CLEAN.replace(A, '"a [m]" = { low = 0 }'), 'inputs."a [m]".distribution', "is missing"),
    (distribution('"unifrom"'), "inputs.a.distribution", "Did you mean uniform?"),
    (distribution('"uniform", low = 0'), "inputs.a.high", "uniform takes low, high"),
    (distribution('"uniform", loc = 0, scale = 1'), "inputs.a.loc", "uniform takes low, high"),
    (distribution('"uniform", low = 1, high = 1'), "inputs.a.high", "above low"),
    (distribution('"uniform", low = "0", high = 1'), "inputs.a.low", "without quotes"),
    (distribution('"uniform", low = 0, high = inf'), "inputs.a.high", "finite"),
    (distribution('"loguniform", low = 0, high = 1'), "inputs.a.low", "above 0"),
    (distribution('"normal", mean = 0, sd = -1'), "inputs.a.sd", "above 0"),
    (distribution('"lognormal", mean = 1, log_sd = 1'), "inputs.a.log_sd", "log_mean, log_sd"),
    (distribution('"lognormal", log_mean = 1e4, log_sd = 1'), "inputs.a", "too large"),
    (distribution('"pert", low = 0, mode = 2, high = 1'), "inputs.a.mode", "between"),
    (distribution('"integer", low = 0.5, high = 3'), "inputs.a.low", "whole"),
    (distribution('"choice", values = [1, 2], weights = [1]'), "inputs.a", "as many positive"),
    (distribution('"scipy.ttest_ind"'), "inputs.a.distribution", "no distribution"),
    (distribution('"scipy.chi2", k = 1'), "inputs.a", "takes df, loc, scale"),
    (CLEAN.partition("[model]")[0], "model", "Add [model]"),
    (function(""), "model", "either function"),
    (function('function = "model.py"'), "model.function", '"model.py:name"'),
    (function('function = "absent.py:f"'), "model.function", "there is no file"),
    (function('function = "model.py:modle"'), "model.function", "Did you mean model?"),
    (function('function = "no_such_package:f"'), "model.function", "No module named"),
    (CLEAN.replace("c = 2.5", "cc = 2.5"), "model", "model(a, b, c) cannot be called"),
    (CLEAN.replace("c = 2.5", ""), "model", "required argument: 'c'"),
    (CLEAN + 'output = "y.csv"', "model.output", "for a command"),
    (function('command = "sim -x"'), "model.command", '["sim", "-x"]'),
    (function('command = ["true"]\ntemplates = "a.in"'), "model.templates", "list of paths"),
    (function('command = ["true"]\ntemplates = ["a.in"]'), "model", "a.in"),
    (function('command = ["echo", "{{a}}{{b}}{{c}}{{d}}"]'), "model", "{{d}}"),
    (CLEAN + "[coords]\nt = { start = 0, stop = 1 }", "coords.t", "count"),
    (CLEAN + "[coords]\nt = { start = 0, stop = 1, step = 0.3 }", "coords.t.step", "give count"),
    (CLEAN + "[coords]\nt = [1, 1]", "coords.t.values", "twice"),
    (CLEAN + '[projection]\nbasis = "cosine"\ndim = "t"\nm = 3', "projection.dim", "[coords]"),
    (CLEAN + '[run]\ntimeout = "soon"', "run.timeout", '"90m"'),
    (CLEAN + "[run]\ntimeout = 0", "run.timeout", "above 0"),
    (CLEAN + "[run]\nmemory = 4000", "run.memory", "with its unit"),
    (CLEAN + "[analysis]\nconfidence = 95", "analysis.confidence", "below 1"),
    (CLEAN + '[analysis]\nweights = "trapezium"', "analysis.weights", "trapezoid"),
    (CLEAN + '[analysis]\nweights = "model.py"', "analysis.weights", "not a NetCDF file"),
    (CLEAN + "[precision]\nhalf_width = 0.1", "precision.max_runs", "is missing"),
    (CLEAN + "[precision]\nhalf_width = 0.1\nmax_runs = 9", "precision.max_runs", "32 runs"),
    (CLEAN + "[cluster]\njobs = 3", "cluster.kind", "Say where to run"),
    (CLEAN + '[cluster]\nkind = "slurm"', "cluster.interface", "--interface ib0"),
    (CLEAN + '[cluster]\nkind = "scheduler"', "cluster.scheduler", "scheduler_file"),
    (CLEAN + '[cluster]\ndashboard = ":8787"', "cluster.dashboard", "127.0.0.1:8787"),
    (
        CLEAN + '[run]\ntimeout = "5h"\n[cluster]\nkind = "pbs"\ninterface = "lo"',
        "cluster.walltime",
        "several times the timeout",
    ),
]


@pytest.mark.parametrize(("text", "key", "mend"), MISTAKES, ids=[key for _, key, _ in MISTAKES])
def test_a_mistake_names_the_file_the_key_and_the_mend(write, text, key, mend):
    message = refusal(write(text))
    assert message.startswith(f"{key}: ")
    assert mend in message


@pytest.mark.parametrize(
    ("line", "mend"),
    [
        ("c = 2,5", "decimal point"),
        ("c = 1.0D+03", "exponent with e"),
        ("c = .5", "digit on each side"),
        ("c = True", "lower case"),
        ("c = steel", "in quotes"),
        ("c = “steel”", "straight quotes"),
        ("c = −1", "plain hyphen"),
        ("c =\u00a01", "no-break"),
        ('c = "C:\\sim\\data"', "path with /"),
        ("c = [1; 2; 3]", "commas"),
        ('c = { distribution = "seed",\n}', "one line"),
        ("depth [m] = 1", "Quote a name"),
        ("a = 1", "given twice"),
        ("Constants", "key = value"),
        ("c =", "Give it a value"),
        ("```", "Remove the ```"),
    ],
)
def test_a_slip_of_syntax_names_the_line_and_the_mend(write, line, mend):
    message = refusal(write(CLEAN.replace("c = 2.5", line)))
    assert message.startswith("line 5 ")
    assert mend in message


@pytest.mark.parametrize(
    "line", ['secret = "hunter2"', "secret = hunter2", 'endpoint_url = "http://me:hunter2@host"']
)
def test_a_credential_is_refused_and_not_repeated(write, line):
    assert "hunter2" not in refusal(write(f"{CLEAN}[storage]\n{line}"))


@pytest.mark.parametrize(
    ("code", "said"),
    [
        ("x = 1\ny = 1 / 0", "ZeroDivisionError: division by zero (model.py, line 2)"),
        ("def model(:", "model.py, line 1"),
        ("import sys; sys.exit(0)", "__main__"),
    ],
)
def test_a_model_that_does_not_load_is_told_by_its_own_line(write, tmp_path, code, said):
    (tmp_path / "model.py").write_text(code)
    assert said in refusal(write(CLEAN))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_in_another_case_reads_the_same(write, encoding):
    clean = StudyFile.read(write(CLEAN))
    text = "# 20 °C\n" + CLEAN.replace("n = 8", "N = 8.0").replace("[inputs]", "[Inputs]")
    assert StudyFile.read(write(text.replace("\n", "\r\n"), encoding)).table.given() == (
        clean.table.given()
    )


def test_paths_are_relative_to_the_file(write, tmp_path, monkeypatch):
    monkeypatch.setenv("SCRATCH", "/scratch/me")
    file = StudyFile.read(write(CLEAN + '[run]\nworkdir = "work"'))
    assert file.store == str(tmp_path / "study.zarr")
    assert file.load_model()[1]["workdir"] == tmp_path / "work"
    assert StudyFile.read(write('store = "$SCRATCH/s"\n' + CLEAN)).store == "/scratch/me/s"


def test_a_model_named_like_a_standard_module_hides_nothing(write, tmp_path):
    import signal

    (tmp_path / "signal.py").write_text("def f(a, b, c): return 7")
    model, _ = StudyFile.read(write(function('function = "signal.py:f"'))).load_model()
    assert model(1, 2, 3) == 7
    assert sys.modules["signal"] is signal


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("1.5", 1.5), ('"90m"', 5400), ('"10 min"', 600), ('"2 hours"', 7200), ("04:00:30", 14430),
     ('"1-12:00:00"', 129600)],
)  # fmt: skip
def test_durations(write, text, seconds):
    assert StudyFile.read(write(f"{CLEAN}[run]\ntimeout = {text}")).table.run.timeout == seconds


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("{ start = 0.05, stop = 0.2, step = 0.05 }", [0.05, 0.1, 0.15, 0.2]),
        ('{ start = 1, stop = 1000, count = 4, spacing = "log" }', [1, 10, 100, 1000]),
        ('["H2", "O2"]', ["H2", "O2"]),
    ],
)
def test_grids_hold_the_numbers_that_one_would_type(write, text, points):
    file = StudyFile.read(write(f"{CLEAN}[coords]\nt = {text}"))
    assert file.coords()["t"].tolist() == points


def test_a_salib_parameter_file_serves_as_inputs(write, tmp_path):
    (tmp_path / "params.txt").write_text("a 10 12 g\nb 0 1 h\nc 0 1 g\n")
    study = StudyFile.read(write('n = 8\ninputs = "params.txt"')).create_study()
    assert list(study.arms) == ["A", "B", "AB:g", "AB:h"]
    assert 10 < study.samples.a.min() < study.samples.a.max() < 12


def test_flags_switch_a_file_between_clusters(write):
    file = StudyFile.read(write(CLEAN + '[cluster]\nkind = "slurm"\njobs = 99\ninterface = "ib0"'))
    local = choose_cluster(file, {"kind": "local"})
    assert (local.kind, local.workers) == ("local", None)
    assert choose_cluster(file, {"scheduler": "127.0.0.1:1"}).kind == "scheduler"
    assert choose_cluster(file, {"host": "127.0.0.1"}).interface is None
    with pytest.raises(SobolDaskError, match="--workers is for --cluster local"):
        choose_cluster(file, {"workers": 2})


def test_the_mass_spring_file_has_the_grid_of_its_model(write):
    model, options = StudyFile.read(ROOT / "workflows/mass_spring/study.toml").load_model()
    times, attrs = options["coords"]["time"]
    np.testing.assert_allclose(times, model.__globals__["TIME"], rtol=1e-15)
    assert attrs == {"units": "s"}
