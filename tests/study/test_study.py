"""The main job, on real workers and real stores."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback
from scipy import stats

import sobol_dask as sd
from tests import reference
from tests.support import files_of, lines, logged, uniforms


def linear(x1, x2):
    return x1 + 2 * x2


@pytest.mark.slow
@pytest.mark.parametrize("name", reference.REFERENCES)
def test_reference_models_come_out_at_their_true_values(name, client):
    case = reference.REFERENCES[name]
    result = sd.sobol_indices(case.model, case.inputs, 4096, seed=0, vectorized=True, client=client)
    np.testing.assert_allclose(result.generalized.first_order[0], case.first_order, atol=0.02)
    np.testing.assert_allclose(result.generalized.total_order[0], case.total_order, atol=0.02)
    assert (result.attrs["n"], result.attrs["seed"]) == (4096, 0)


@pytest.mark.parametrize("sampler", ["sobol", "random"])
def test_each_run_gets_its_inputs_and_keeps_its_labelled_outputs(sampler, store, client):
    inputs = {"Thickness [m]": stats.norm(), "count": stats.randint(1, 4), "soil": ["sand", "clay"]}
    days = pd.date_range("2020-01-01", periods=3, name="day")

    def model(**given):
        assert [type(value) for value in given.values()] == [float, int, str, str]
        x, count, soil, _ = given.values()
        grid = {"gas": ["H2", "O2"], "x": ("x", [0.0, 0.5], {"units": "m"})}
        field = xr.DataArray(
            np.full((2, 2), x, "float32"), grid, ("gas", "x"), attrs={"units": "K"}
        )
        return {
            "Current [A/m2]": field.assign_coords(area=(("gas", "x"), [[1, 2], [3, 4]])),
            "rain": pd.Series([count, 0, 1], days),
            "count": soil == "clay",
        }

    study = sd.Study.create(store, inputs | {"mode": "fast"}, 10, sampler=sampler)
    assert study.run(model, client=client).done == 50
    outputs, samples = sd.Study.open(store).outputs, study.samples
    current = outputs["Current [A/m2]"]
    assert (current.dims, current.dtype) == (("arm", "sample", "gas", "x"), np.float32)
    assert (current.attrs["units"], outputs.x.attrs["units"]) == ("K", "m")
    assert outputs.area.values.tolist() == [[1, 2], [3, 4]]
    expected = samples["Thickness [m]"].astype("float32")
    np.testing.assert_array_equal(current.sel(gas="O2", x=0.5), expected)
    np.testing.assert_array_equal(outputs.rain.sel(day="2020-01-01"), samples["count"])
    np.testing.assert_array_equal(outputs["count"], samples.soil == "clay")


@pytest.mark.slow
def test_a_vectorized_model_may_return_labelled_outputs(store, client):
    def model(x1, x2):
        curves = xr.DataArray(np.outer(x1, [1, 2, 3]), {"t": [0, 1, 2]}, ("run", "t"))
        return {"curve": curves, **pd.DataFrame({"other": x2})}

    study = sd.Study.create(store, uniforms("x1", "x2"), 16)
    study.run(model, vectorized=True, client=client)
    np.testing.assert_array_equal(study.outputs.curve.sel(t=2), 3 * study.samples.x1)
    np.testing.assert_array_equal(study.outputs.other, study.samples.x2)


def test_expressions_are_lazy_and_need_no_new_runs(store, client):
    study = sd.Study.create(store, uniforms("x1", "x2"), 512, seed=0)
    study.run(lambda x1, x2: [x1, 2 * x2, 10 * x1], coords={"time": [0, 1, 2]}, client=client)
    with Callback(start=lambda _: pytest.fail("computed too early")):
        early, peak = study.outputs.sel(time=slice(0, 1)), study.outputs.max("time")
    for result, expected in [
        (study.analyze(), [101 / 105, 4 / 105]),
        (sd.analyze(early), [0.2, 0.8]),
        (study.analyze(early, estimator="surrogate"), [0.2, 0.8]),
    ]:
        np.testing.assert_allclose(result.generalized.first_order[0], expected, atol=0.01)
    assert sd.analyze(peak).attrs["seed"] == 0


def test_a_wide_field_is_split_and_read_back_by_any_slice(store, client):
    cells = np.arange(3 * 200 * 300.0).reshape(3, 200, 300)
    study = sd.Study.create(store, uniforms("x1"), 3)
    study.run(lambda x1: x1 * cells, client=client)
    lazy, expected = study.outputs.y.data, study.samples.x1.values[..., None, None, None] * cells
    assert lazy.numblocks[2:] == (3, 2, 1)
    for index in [
        np.s_[...],
        np.s_[1, ::2, -1, 90:110:3, 7],
        np.s_[[2, 0], :, :, ::-1],
        np.s_[:, :0],
    ]:
        np.testing.assert_array_equal(lazy[index], expected[index])


def test_groups_come_in_order_of_first_appearance(client):
    result = sd.sobol_indices(
        lambda x1, x2, x3: x1 + x2 + x3,
        uniforms("x1", "x2", "x3"),
        512,
        seed=0,
        groups={"a": ["x2"], "z": ["x1", "x3"]},
        client=client,
    )
    assert result.generalized.input.values.tolist() == ["z", "a"]
    np.testing.assert_allclose(result.generalized.first_order[0], [2 / 3, 1 / 3], atol=0.01)


@pytest.mark.slow
def test_noise_gets_its_own_index(client):
    def model(x1, x2, seed):
        return x1 + np.random.default_rng(seed).random()

    inputs = uniforms("x1", "x2") | {"seed": sd.Seed()}
    result = sd.sobol_indices(model, inputs, 1024, seed=0, client=client)
    np.testing.assert_allclose(result.generalized.total_order[0], [0.5, 0, 0.5], atol=0.05)
    assert result.generalized.total_order.sel(input="x2") == 0


@pytest.mark.slow
def test_extending_keeps_every_run_and_equals_starting_large(store, tmp_path, client):
    inputs, log = uniforms("x1", "x2", "x3"), tmp_path / "calls"
    model = logged(lambda x1, x2, x3: [x1 * x2, x3], log)
    arms = {"subsets": [("x1", "x2")], "second_order": True}
    study = sd.Study.create(store, inputs, 16, seed=3)
    for change, calls in [({}, 16 * 5), ({"n": 32}, 32 * 5), (arms, 32 * 9), (arms, 32 * 9)]:
        sd.Study.open(store).extend(**change)
        assert study.run(model, client=client).done == len(lines(log)) - 2 == calls
    direct = sd.Study.create(tmp_path / "direct.zarr", inputs, 32, seed=3, **arms)
    direct.run(model, client=client)
    xr.testing.assert_identical(study.outputs, direct.outputs)
    # The script that made the study can run again from its first line.
    again = sd.Study.create(store, inputs, 16)
    again.extend(16)
    assert (again.n, again.seed, again.status().pending) == (32, 3, 0)
    with pytest.raises(sd.DefinitionError, match="never drops runs"):
        again.extend(20)


def test_a_custom_distribution_extends_only_while_it_is_alive(store):
    inputs = {"x": stats.truncate(stats.Normal(), lb=0)}
    sd.Study.create(store, inputs, 4)
    with pytest.raises(sd.DefinitionError, match=r"'x'.*Study\.create"):
        sd.Study.open(store).extend(8)
    sd.Study.create(store, inputs, 4).extend(8)
    assert sd.Study.open(store).samples.x.min() > 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"inputs": uniforms("x1", "x3")}, "'x3' is new; input 'x2' is missing"),
        ({"inputs": uniforms("x2", "x1")}, "order"),
        ({"inputs": uniforms("x1") | {"x2": stats.norm()}}, r"'x2' is norm\(\), but was uniform"),
        ({"seed": 1}, "seed is 1, but was 0"),
        ({"sampler": "random"}, "sampler is 'random'"),
        ({"groups": {"g": ["x1"]}}, "groups"),
        ({"n": 16}, r"extend\(n=16\)"),
        ({"n": 4}, "n = 8, not n = 4"),
        ({"second_order": True}, r"extend\(second_order=True\)"),
    ],
)
def test_another_definition_is_refused_and_changes_nothing(change, cause, store):
    definition = {"inputs": uniforms("x1", "x2"), "n": 8, "seed": 0}
    sd.Study.create(store, **definition)
    before = files_of(store)
    with pytest.raises(sd.StoreError, match=cause):
        sd.Study.create(store, **definition | change)
    assert files_of(store) == before


@pytest.mark.parametrize("n", [1, 2.5, "8", 10**12])
def test_a_bad_size_leaves_no_store(n, store):
    with pytest.raises(sd.DefinitionError, match=r"^n "):
        sd.Study.create(store, uniforms("x"), n)
    assert not store.exists()


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (lambda x1: 0, {}, "unexpected keyword argument 'x2'"),
        ("model.py", {}, "must be a function"),
        (linear, {"timeout": 0}, "timeout must be"),
        (linear, {"retries": -1}, "retries must be"),
        (linear, {"memory": "lots"}, "memory must be"),
        (linear, {"coords": {"t": [[1]]}}, "one row"),
        (linear, {"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
        (linear, {"estimater": "janon"}, "'estimater' is not an option"),
    ],
)
def test_a_mistake_is_named_before_any_run(model, options, cause):
    with pytest.raises(sd.SobolDaskError, match=cause) as caught:
        sd.sobol_indices(model, uniforms("x1", "x2"), 8, **options)
    assert not hasattr(caught.value, "__notes__")


def test_one_call_keeps_its_runs_when_the_analysis_refuses(tmp_path, client):
    model = logged(lambda x1, x2: np.nan if x1 > 0.99 else x1 + x2, tmp_path / "calls")
    with pytest.raises(sd.AnalysisError) as caught:
        sd.sobol_indices(model, uniforms("x1", "x2"), 128, client=client)
    kept = caught.value.__notes__[0].split("'")[1]
    with pytest.warns(sd.SobolDaskWarning):
        sd.sobol_indices(model, uniforms("x1", "x2"), 128, store=kept, on_failed="drop")
    assert len(lines(tmp_path / "calls")) == 512 + 2  # With the repeats.
    shutil.rmtree(kept.removesuffix("study.zarr"))


def test_the_plan_shows_real_ranges_and_predicts_the_store(store, tmp_path, client):
    study = sd.Study.create(store, {"m": stats.uniform(10, 12), "<b>": ["a", "b"]}, 2048)
    assert "10 to 22" in str(study.plan())
    assert "<b>" not in study._repr_html_() + study.plan()._repr_html_()
    model = logged(lambda **inputs: np.full(500, inputs["m"]), tmp_path / "calls")
    plan = study.plan(model, client=client)
    assert 0 < study.status().done == plan.runs - plan.pending < 50
    assert plan.core_hours == pytest.approx(plan.seconds_per_run * plan.pending / 3600)
    study.run(model, client=client)
    assert len(lines(tmp_path / "calls")) - 2 == plan.runs == 8192
    stored = files_of(store)
    assert plan.store_files == pytest.approx(len(stored), abs=3)
    assert plan.store_bytes == pytest.approx(sum(map(len, stored.values())), rel=0.02)


@pytest.mark.slow
def test_a_study_grows_to_a_precision_or_to_its_budget(store, client):
    case = reference.REFERENCES["toy_uniform"]
    study = sd.Study.create(store, case.inputs, 64, seed=0, sampler="random")
    options = {"vectorized": True, "client": client, "half_width": 0.03, "estimator": "janon"}
    with pytest.warns(sd.SobolDaskWarning, match="budget of 800 runs"):
        result = study.run_until(case.model, max_runs=800, **options)
    assert (result.attrs["stopped"], study.status().total) == ("budget", 768)
    result = study.run_until(case.model, max_runs=10**6, **options)
    table = study.convergence(estimator="janon")
    widths = [table[f"{o}_high"] - table[f"{o}_low"] for o in ("first_order", "total_order")]
    before, last = np.max(widths, axis=(0, 2, 3))[-2:] / 2
    assert result.attrs["stopped"] == "precision"
    assert before > 0.03 >= last == pytest.approx(result.attrs["half_width"])
