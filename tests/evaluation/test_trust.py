"""Models that would give wrong indices with every run done: noise, state and shared files."""

import functools
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import sobol_dask as sd
from sobol_dask.clusters import local_client
from sobol_dask.evaluation.repeats import share_of_spread
from tests.support import files_of, lines, logged, need, uniforms

slow = pytest.mark.slow


@pytest.fixture
def study(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return sd.Study.create(store, uniforms("a", "b"), 16, seed=0)


def test_unseeded_noise_is_measured_and_stays_in_the_status(study, client):
    message = r"Equal inputs gave different outputs.*'noisy' differed by (\d+)% of its spread.*Seed"

    def model(a, b):
        return {"calm": b, "noisy": a + np.random.default_rng().normal(0, 0.1, 400)}

    with pytest.warns(sd.SobolDaskWarning, match=message) as caught:
        status = study.run(model, client=client)
    (finding,) = status.findings
    assert [str(warning.message) for warning in caught] == [finding]
    assert finding in repr(sd.Study.open(study.store).status())
    # Two draws differ by √2 × 0.1, and runs spread by √(1/12 + 0.01); a few runs tell the latter.
    assert 25 < int(finding.partition("differed by ")[2].partition("%")[0]) < 100


def counting():
    calls = []
    return lambda a, b: calls.append(a) or a + 0.01 * len(calls)


def seeded_once():
    generator = np.random.default_rng(0)
    return lambda a, b: a + generator.normal()


def warm_started():
    last = [0.0]
    return lambda a, b: last.append(a) or a + 1e-3 * last[-2]


@slow
@pytest.mark.parametrize("make", [counting, seeded_once, warm_started])
def test_state_left_from_other_runs_is_found(make, study, client):
    with pytest.warns(sd.SobolDaskWarning, match="state"):
        study.run(make(), client=client)


@slow
def test_a_lone_worker_repeats_in_a_new_process(study):
    with local_client(1) as client, pytest.warns(sd.SobolDaskWarning, match="state"):
        study.run(seeded_once(), client=client)


@slow
def test_a_vectorized_model_whose_runs_affect_each_other_is_found(study, client):
    with pytest.warns(sd.SobolDaskWarning, match="Equal inputs"):
        study.run(lambda a, b: a / a.max() + b, vectorized=True, client=client)


@slow
def test_noise_from_a_seed_input_is_no_finding(store, client):
    study = sd.Study.create(store, {**uniforms("a"), "seed": sd.Seed()}, 8)
    status = study.run(lambda a, seed: a + np.random.default_rng(seed).normal(), client=client)
    assert status.findings == ()


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_rounding_is_no_difference_at_any_scale(scale):
    runs = scale * np.array([[1.0, np.nan], [2.0, np.nan], [3.0, np.nan]])
    assert share_of_spread(runs[0], runs[0] * (1 + 1e-13), runs) == 0
    assert share_of_spread(runs[0], runs[0] * 1.01, runs) == pytest.approx(0.01)
    assert share_of_spread(runs[0], runs[0, ::-1], runs) == np.inf


def test_a_study_repeats_two_runs_in_its_whole_life_each_in_another_process(study, client):
    model = logged(lambda a, b: a + 2 * b, "calls")
    study.plan(model, client=client)
    for n in (16, 16, 32):
        study.extend(n)
        assert study.run(model, client=client).findings == ()
    makers = {}
    for process, _, inputs in (line.partition(" ") for line in lines("calls")):
        makers.setdefault(inputs, []).append(process)
    assert [len(set(each)) for each in makers.values() if len(each) > 1] == [2, 2]
    assert len(lines("calls")) == 128 + 2


@slow
@pytest.mark.parametrize("repeats", [0, 5])
def test_the_number_of_repeats_can_be_chosen(repeats, study, client):
    study.run(logged(lambda a, b: a, "calls"), repeats=repeats, client=client)
    assert len(lines("calls")) == 64 + repeats


@slow
def test_runs_made_elsewhere_are_not_repeated(study, client):
    study.ingest({run: round(a, 2) for run, a in study.pending().a[:40].items()})
    assert study.run(lambda a, b: a, client=client).findings == ()


def through_a_file(a, b):
    Path("temp.inp").write_text(repr(a))
    time.sleep(0.02)
    return float(Path("temp.inp").read_text() or 0)


def through_a_program(a, b):
    subprocess.run(["sh", "-c", f"printf %.17f {a!r} > temp.inp; sleep 0.02"], check=True)
    return float(Path("temp.inp").read_text() or 0)


@pytest.mark.parametrize("model", [through_a_file, pytest.param(through_a_program, marks=slow)])
def test_a_shared_file_is_named_before_the_study_is_paid_for(model, study, client):
    study.extend(1024)
    with pytest.raises(sd.SobolDaskWarning, match=r"the same temp\.inp.*isolate=True"):
        study.run(model, client=client, repeats=0)  # The tests turn warnings into errors.
    status = study.status()
    assert status.pending > 3500
    assert "temp.inp" in status.findings[0]


@slow
def test_a_shared_file_that_the_first_runs_reveal_stays_in_the_status(study, client):
    with pytest.warns(sd.SobolDaskWarning, match=r"temp\.inp"):
        assert "temp.inp" in study.run(through_a_file, client=client, repeats=0).findings[0]


def test_isolated_runs_share_no_file_and_leave_none(study, client, tmp_path):
    assert study.run(through_a_file, isolate=True, client=client).findings == ()
    np.testing.assert_array_equal(study.outputs.y, study.samples.a)
    with pytest.warns(sd.SobolDaskWarning, match="only 16 samples"):
        assert study.analyze(estimator="janon").generalized.total_order.sel(input="b") == 0
    assert [path.name for path in tmp_path.iterdir()] == ["study.zarr"]


@slow
def test_logs_and_files_of_a_runs_own_are_not_shared(study, client):
    def model(a, b):
        subprocess.run(["sh", "-c", "echo started >> log"], check=True)
        Path(f"out-{a}-{b}-{time.time()}").write_text("")
        return a

    assert study.run(logged(model, "calls"), client=client).findings == ()


@slow
def test_files_are_brought_in_and_a_failed_runs_folder_is_kept(study, client):
    def model(a, b):
        Path("state").write_text(repr(a))
        return a * float(Path("data/gain").read_text()) if a < 0.9 else Path("other").read_text()

    Path("data").mkdir()
    for name in ("data/gain", "other"):
        Path(name).write_text("3")
    options = {"isolate": True, "files": ["data"]}
    study.run(model, client=client, **options)
    np.testing.assert_array_equal(study.outputs.y, 3 * study.samples.a.where(study.samples.a < 0.9))
    failure = study.failures().iloc[0]
    assert "List it in files" in failure.detail
    assert Path(failure.detail.rpartition("kept: ")[2], "state").read_text() == str(failure.a)
    assert study.replay(model, "s0a0", **options) == study.outputs.y[0, 0]
    assert not Path("state").exists()
    Path("data/gain").write_text("4")
    with pytest.raises(sd.ModelError, match="the file data/gain"):
        study.run(model, client=client, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"files": ["."]}, "add isolate=True"),
        ({"isolate": ["net.inp"]}, "in files="),
        ({"isolate": True, "files": ["absent"]}, "there is no"),
        ({"repeats": -1}, "repeats"),
    ],
)
def test_a_wrong_option_is_refused(options, message, study):
    with pytest.raises(sd.DefinitionError, match=message):
        study.run(through_a_file, **options)


@pytest.mark.parametrize("isolate", [False, True])
def test_a_wrapped_command_is_checked_before_any_run(isolate, study, store):
    command = sd.Command(["echo", "{{a}}", "{{b}}", "{{typo}}"])
    before = files_of(store)
    for inner in (command, functools.partial(command, other=1)):
        model = sd.Projected(inner, "cosine", m=2, coords={"time": [0, 1, 2]})
        with pytest.raises(sd.DefinitionError, match="typo}} is not an input"):
            study.run(model, isolate=isolate)
    assert files_of(store) == before


@slow
def test_a_trial_call_that_fills_caches_is_named_as_the_likely_cause(study, client):
    skfem = need("skfem")
    mesh = skfem.MeshTri().refined(2)

    def model(a, b):
        basis = skfem.Basis(mesh, skfem.ElementTriP1())
        return a * len(basis.get_dofs().all()) + b

    study.run(model, client=client)
    model(0.5, 0.5)
    with pytest.raises(sd.ModelError, match=r"value of mesh.*likely cause is a trial call"):
        study.run(model, client=client)
