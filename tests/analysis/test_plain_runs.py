"""Indices from runs that have no arms, or arms on some samples only."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import sobol_dask as sd
from sobol_dask.design import FAILED, PENDING
from sobol_dask.methods import auto
from sobol_dask.methods.surrogate import driver, later_reads
from tests.reference import REFERENCES
from tests.support import runs_of, uniforms

X2, X3 = uniforms("x1", "x2"), uniforms("x1", "x2", "x3")


def holds(indices, name, truth, within):
    """The interval holds the truth and is short, and the estimate is inside it."""
    value, low, high = (indices[name + end].values.squeeze() for end in ("", "_low", "_high"))
    truth = np.broadcast_to(truth, value.shape)
    np.testing.assert_array_equal(np.isnan(value), np.isnan(truth))
    assert not ((truth < low - 2e-6) | (truth > high + 2e-6) | (value < low) | (value > high)).any()
    assert np.nanmax(high - low) < 2 * within


def columns(*values):
    return np.stack(np.broadcast_arrays(*values), axis=-1)


def step(x1, x2, x3):
    return 1.0 * (x1 > x2)


@pytest.mark.parametrize("name", ["g_vector", "polar", "seirs"])
def test_reference_models_from_plain_runs(name):
    known = REFERENCES[name]
    indices = sd.analyze(runs_of(known.model, known.inputs, 256, paired=0)).generalized
    holds(indices, "first_order", known.first_order, 0.05)
    holds(indices, "total_order", known.total_order, 0.05)


def test_groups_subsets_and_pairs_need_no_arms():
    def model(x1, x2, x3):
        a, b, c = ((x - 0.5) * 12**0.5 for x in (x1, x2, x3))
        return columns(a + b + a * c, a * b * c + b)

    design = {"groups": {"z": ["x1", "x3"]}, "subsets": [("x1", "x2")], "second_order": True}
    result = sd.analyze(runs_of(model, X3, 128, paired=0, **design))
    assert (result.attrs["runs"], result.attrs["paired"]) == (128, 0)
    holds(result.generalized, "first_order", [0.4, 0.4, 0.6], 0.005)
    holds(result.generalized, "total_order", [0.6, 0.6, 1], 0.005)
    holds(result.per_coordinate["y"].sel(input="z", other="x2"), "second_order", [0, 0.5], 0.005)


@pytest.mark.slow
def test_every_kind_of_input_at_once():
    rng = np.random.default_rng(0)
    table, numbers = rng.normal(size=(200, 2)) @ [[1, 0.9], [0, 0.4]], rng.permutation(300) / 300
    inputs = {
        "fit": sd.Joint({"p": table[:, 0], "q": table[:, 1]}),
        "band": sd.Joint(uniforms("low", "high"), constraint="low < high"),
        "rain": stats.norm(np.zeros(400), 1),
        "soil": ["sand", "clay", "loam"],
        "listed": numbers.tolist(),
        "count": stats.poisson(3),
    }

    def model(p, q, low, high, rain, soil, listed, count):
        return (
            p * q
            + 4 * (high - low)
            + 20 * rain.mean(axis=1)
            + 2 * (soil == "clay")
            + 3 * listed
            + count / 2
        )

    shares = np.array([table.prod(axis=1).var(), 16 / 18, 1, 8 / 9, 9 * numbers.var(), 0.75])
    indices = sd.analyze(runs_of(model, inputs, 256, paired=0)).generalized
    holds(indices, "first_order", shares / shares.sum(), 0.03)
    assert indices.surrogate_r2 > 0.995


@pytest.mark.slow
def test_a_list_of_numbers_in_no_order_fits_as_well_as_a_sorted_one():
    values = np.random.default_rng(0).normal(size=841)
    for listed in (values, np.sort(values)):
        inputs = {"x": listed.tolist(), "u": stats.uniform()}
        result = sd.analyze(runs_of(lambda x, u: np.sin(x) + u, inputs, 128))
        assert result.generalized.surrogate_r2 > 0.99


def test_arms_close_the_bracket_and_the_result_says_when_they_would():
    plain, some = (sd.analyze(runs_of(step, X3, 256, paired=m)) for m in (0, 128))
    for result, within in ((plain, 0.25), (some, 0.12)):
        holds(result.generalized, "first_order", [1 / 3, 1 / 3, 0], within)
        holds(result.generalized, "total_order", [2 / 3, 2 / 3, 0], within)
    idle = [result.generalized.total_order_high.sel(input="x3").item() for result in (plain, some)]
    assert idle[1] < idle[0] / 5
    assert "n = 256 samples (128 paired), 768 runs" in str(some)


def test_noise_is_unexplained_and_goes_to_its_seed():
    def noisy(x1, x2, noise):
        return x1 + np.array([np.random.default_rng(seed).random() for seed in noise])

    result = sd.analyze(runs_of(noisy, {**X2, "noise": sd.Seed()}, 512, paired=0))
    holds(result.generalized, "total_order", [0.5, 0, 0.5], 0.36)
    assert result.generalized.total_order.sel(input="noise") == pytest.approx(0.5, abs=0.06)
    assert result.generalized.unexplained > 0.7
    assert "paired samples cut the first" in " ".join(str(result).split())
    gap = result.difference("x1", "noise").sel(output="y")
    assert gap.total_order_low < 0 < gap.total_order_high  # Neither can be shown to be the larger.


@pytest.mark.parametrize(
    ("weights", "first"),
    [("unit_variance", 2 / 3), (np.array([[1, 0, -0.1], [0, 1, 0], [-0.1, 0, 0.02]]), 0.2)],
)
@pytest.mark.parametrize("interval", ["asymptotic", "bootstrap"])
def test_weights_and_joint_indices(weights, first, interval):
    outputs = runs_of(lambda x1, x2: columns(x1, 2 * x2, 10 * x1), X2, 96, paired=16)
    outputs["z"] = outputs.y[..., 1] * 1e-9
    result = sd.analyze(outputs, weights={"y": weights}, joint=True, interval=interval)
    holds(result.generalized.sel(input="x1"), "total_order", [first, 0, first / 2], 0.003)


def test_a_joint_index_with_scales_is_that_of_one_stacked_output():
    outputs = runs_of(lambda x1, x2: columns(x1, 2 * x2), X2, 96, paired=0)
    apart = xr.Dataset({"a": outputs.y[..., 0] * 5, "b": outputs.y[..., 1]})
    result = sd.analyze(apart, joint={"a": 5, "b": 1})
    holds(result.generalized.sel(output="joint"), "first_order", [0.2, 0.8], 0.001)


@pytest.mark.parametrize("n", [2, 5, 12, 30])
def test_too_few_runs_give_wide_intervals_and_a_warning(n):
    with pytest.warns(sd.SobolDaskWarning, match=f"only {n} samples"):
        indices = sd.analyze(runs_of(lambda x1, x2: x1 + 2 * x2, X2, n, paired=0)).generalized
    holds(indices, "total_order", [0.2, 0.8], 0.51)
    assert (indices.total_order_high - indices.total_order_low).min() > min(0.8, 3 / n)


def test_failures_that_empty_a_corner_are_named_and_widen_the_intervals():
    def model(x1, x2, x3):
        return x1 + x2 + 1.0 * (x1 > 0.9)

    outputs = runs_of(model, X3, 256, paired=0)
    outputs.status.values[runs_of(lambda x1, **_: x1, X3, 256, paired=0).y.values > 0.9] = FAILED
    with pytest.warns(sd.SobolDaskWarning) as caught:
        indices = sd.analyze(outputs, on_failed="drop").generalized
    assert any("cluster in 'x1'." in str(warning.message) for warning in caught)
    assert (indices.total_order_high - indices.total_order).sel(input="x1") > 0.06


def test_samples_that_wait_for_later_arms_count_as_plain_runs():
    outputs = runs_of(step, X3, 128, paired=64)
    outputs.status[2, 20:64] = PENDING
    result = sd.analyze(outputs, partial=True)
    assert (result.attrs["n"], result.attrs["paired"], result.attrs["runs"]) == (128, 20, 208)


def test_methods_with_arms_use_the_paired_samples_or_say_what_they_need():
    def model(x1, x2):
        return columns(x1, x1 * x2)

    some, whole = runs_of(model, X2, 200, paired=64), runs_of(model, X2, 64)
    for call in (lambda x: sd.analyze(x, estimator="janon").generalized, sd.matrix_indices):
        xr.testing.assert_allclose(call(some), call(whole))
        with pytest.raises(sd.AnalysisError, match=r"plain runs.*paired=64"):
            call(runs_of(model, X2, 64, paired=0))
    projected = sd.analyze(sd.project(some, "pca", m=2)).generalized
    np.testing.assert_allclose(
        projected.total_order, sd.analyze(some).generalized.total_order, atol=1e-3
    )


def test_auto_is_the_surrogate_unless_the_inputs_are_unknown_or_the_outputs_large(monkeypatch):
    outputs = runs_of(lambda x1, x2: x1 + 2 * x2, X2, 64)
    assert "surrogate" in sd.analyze(np.exp(outputs.y) - 1).attrs["method"]
    unlabelled = sd.analyze(outputs.assign_coords(sample=np.arange(64)))
    assert "surrogate" not in unlabelled.attrs["method"] and not unlabelled.main_effects
    monkeypatch.setattr(auto, "MOST_WORK", 1000)
    skipped = sd.analyze(outputs)
    assert "surrogate" not in skipped.attrs["method"]
    assert 'estimator="surrogate"' in skipped.attrs["notes"][0]


def test_main_effects_are_conditional_means_in_the_inputs_own_units(tmp_path):
    inputs = {"x": stats.norm(3, 2), "soil": ["sand", "clay"], "u": stats.uniform()}

    def model(x, soil, u):
        return columns(x * u, 5.0 * (soil == "clay") + u**2)

    result = sd.analyze(runs_of(model, inputs, 128, paired=0))
    effects = result.main_effects["y"]
    x, u, soil = (effects["mean"].sel(input=name) for name in ("x", "u", "soil"))
    np.testing.assert_allclose(x, columns(x.input_value / 2, 2.5 + 1 / 3), atol=0.02)
    np.testing.assert_allclose(u, columns(3 * u.input_value, 2.5 + u.input_value**2), atol=0.02)
    np.testing.assert_allclose(soil[:2], [[1.5, 1 / 3], [1.5, 5 + 1 / 3]], atol=0.02)
    assert soil.input_label.values[:3].tolist() == ["sand", "clay", ""]
    assert effects.input.values[0] == "soil"
    for name in ("result.nc", "result.zarr", "result.zarr"):
        result.save(tmp_path / name)
        xr.testing.assert_identical(
            sd.Result.load(tmp_path / name).main_effects["y"].load(), effects
        )


@pytest.mark.slow
def test_chunks_and_workers_change_nothing_in_a_partly_paired_study(monkeypatch, tmp_path, client):
    def field(x1, x2, x3):
        return np.sin(np.multiply.outer(x1, np.linspace(1, 5, 120)) + (x2 * (x3 > 0.3))[:, None])

    outputs = runs_of(field, X3, 90, paired=20)
    whole = sd.analyze(outputs)
    monkeypatch.setattr(driver, "LOADED_VALUES", 0)
    monkeypatch.setattr(later_reads, "BATCH_LOADINGS", 1)
    monkeypatch.setattr("sobol_dask.engine.tiles.TILE_VALUES", 1)
    lazy = outputs.chunk(sample=37, dim_0=45)
    parts = sd.analyze(lazy, per_coordinate=tmp_path / "indices.zarr", client=client)
    xr.testing.assert_allclose(parts.generalized, whole.generalized, atol=1e-5)
    xr.testing.assert_allclose(parts.per_coordinate["y"], whole.per_coordinate["y"], atol=1e-4)
    xr.testing.assert_allclose(parts.main_effects["y"], whole.main_effects["y"], atol=1e-4)


@pytest.mark.slow
def test_wide_plain_runs_are_never_held_whole(tmp_path):
    line = runs_of(lambda x1, x2: x1 + 2 * x2, X2, 256, paired=0)
    wide = line.y.chunk() * xr.DataArray(da.linspace(1, 2, 400_000, chunks=4000), dims="cell")
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        result = sd.analyze(wide, per_coordinate=tmp_path / "indices.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    holds(result.per_coordinate["y"].isel(cell=-1), "first_order", [0.2, 0.8], 1e-3)
    assert peak < wide.nbytes / 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*heavy-tailed")
@pytest.mark.parametrize("paired", [0, 32])
def test_intervals_cover_at_every_coordinate_of_a_rough_model(paired):
    def model(x1, x2, x3):
        return columns(x1 > x2, np.abs(x1 - x2), (x1 > 0.5) + x3)

    first = np.array([[1 / 3, 0.1, 0.75], [1 / 3, 0.1, 0], [0, 0, 0.25]])
    total = np.array([[2 / 3, 0.9, 0.75], [2 / 3, 0.9, 0], [0, 0, 0.25]])
    covered = []
    for seed in range(20):
        outputs = runs_of(model, X3, 96, paired=paired, seed=seed, sampler="random")
        x = sd.analyze(outputs).per_coordinate["y"]
        for name, truth in (("first_order", first), ("total_order", total)):
            covered.append((x[f"{name}_low"] <= truth + 1e-9) & (truth <= x[f"{name}_high"] + 1e-9))
    assert np.mean(covered) >= 0.95
