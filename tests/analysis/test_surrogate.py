import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import sobol_dask as sd
from sobol_dask.design import Design
from sobol_dask.design.arms import FAILED
from sobol_dask.design.sampled import Sampled
from sobol_dask.engine.options import Options
from sobol_dask.methods.api import analyze_with, convergence
from sobol_dask.methods.surrogate import driver, later_reads
from tests import reference
from tests.reference import REFERENCES
from tests.support import outputs_of, uniforms

X2, X3 = uniforms("x1", "x2"), uniforms("x1", "x2", "x3")
ORDERS = ("first_order", "total_order")


class Study:
    """A study in memory."""

    def __init__(self, model, inputs, n, *, seed=0, **options):
        self.design = Design.define(inputs, seed=seed, **options)
        self.unit = self.design.unit_points(n)
        self.outputs = outputs_of(model, inputs, n, seed=seed, **options)

    @property
    def inputs(self):
        return Sampled(self.design, self.unit.shape[1], self.unit)

    def analyze(self, outputs=None, **options):
        outputs = self.outputs if outputs is None else outputs
        return analyze_with(outputs, self.inputs, Options(**{"estimator": "surrogate", **options}))


def columns(*values):
    return np.stack(np.broadcast_arrays(*values), axis=-1)


def check(indices, order, truth, within, rounding=1e-6):
    """The estimates are close, and within twice their intervals, which are short."""
    values, high = indices[order].values.squeeze(), indices[f"{order}_high"].values.squeeze()
    np.testing.assert_allclose(values, truth, atol=within)
    assert not (np.abs(values - truth) > 2 * (high - values) + rounding).any()
    assert np.nanmax(high - values) < 3 * within


def check_both(indices, first, total, within):
    check(indices, "first_order", first, within)
    check(indices, "total_order", total, within)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_models_come_out_at_their_true_values(name):
    known = REFERENCES[name]
    result = Study(known.model, known.inputs, 256).analyze(per_coordinate=False)
    check_both(result.generalized, known.first_order, known.total_order, 0.004)
    assert 0.98 < result.generalized.surrogate_r2.item() <= 1


@pytest.mark.slow
def test_per_coordinate_indices_of_mass_spring():
    times = reference.MASS_SPRING_FIRST_ORDER_AT_TIME
    model = lambda **x: reference.mass_spring(**x, t=np.array(list(times)))  # noqa: E731
    result = Study(model, REFERENCES["mass_spring"].inputs, 256).analyze()
    check(result.per_coordinate["y"], "first_order", np.transpose(list(times.values())), 0.002)


def test_subsets_and_second_order_of_ishigami():
    known = REFERENCES["ishigami"]
    study = Study(known.model, known.inputs, 128, second_order=True, subsets=[("x1", "x3")])
    result, joined = study.analyze(), known.total_order[0]
    second = np.full((4, 4), np.nan)
    second[[0, 1, 1, 2], [1, 0, 2, 1]], second[[0, 2], [2, 0]] = 0, known.total_order[2]
    for indices in (result.generalized, result.per_coordinate["y"]):
        check_both(indices, [*known.first_order, joined], [*known.total_order, joined], 5e-4)
        check(indices, "second_order", second, 5e-4)


def test_groups_with_their_interaction_per_coordinate():
    def model(x1, x2, x3):
        a, b, c = ((x - 0.5) * 12**0.5 for x in (x1, x2, x3))
        return columns(a + b + a * c, a * b * c + b)

    groups = {"z": ["x1", "x3"], "a": ["x2"]}
    result = Study(model, X3, 128, groups=groups, second_order=True).analyze()
    check_both(result.generalized, [0.4, 0.4], [0.6, 0.6], 1e-3)
    indices = result.per_coordinate["y"]
    check(indices, "first_order", [[2 / 3, 0], [1 / 3, 0.5]], 1e-3)
    check(indices.sel(input="z", other="a"), "second_order", [0, 0.5], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(3, 2),
        stats.Normal(mu=1e6, sigma=1),
        stats.expon(),
        stats.lognorm(0.3),
        stats.loguniform(1, 100),
        stats.triang(0.2),
        stats.poisson(3),
        stats.bernoulli(0.3),
        stats.randint(0, 1000),
    ],
)
def test_every_kind_of_distribution(distribution):
    mean = distribution.mean()
    sd_ = distribution.std() if hasattr(distribution, "std") else distribution.standard_deviation()

    def model(x, u):
        z, v = (x - mean) / sd_, (u - 0.5) * 12**0.5
        return z + 2 * v + z * v

    result = Study(model, {"x": distribution, "u": stats.uniform()}, 256).analyze()
    check_both(result.generalized, [1 / 6, 4 / 6], [2 / 6, 5 / 6], 0.003)


def test_categories_in_any_order_with_weights_and_a_constant():
    rng = np.random.default_rng(0)
    level, slope, weights = rng.normal(size=12), rng.normal(size=12), rng.uniform(1, 3, 12)
    inputs = {"soil": sd.Choice(list("abcdefghijkl"), weights), "g": 9.8, "x": stats.norm()}

    def model(soil, g, x):
        k = np.array([ord(name) - ord("a") for name in soil])
        return g + level[k] + slope[k] * x

    p = weights / weights.sum()
    soil, x, both = p @ (level - p @ level) ** 2, (p @ slope) ** 2, p @ (slope - p @ slope) ** 2
    first = np.array([soil, x]) / (soil + x + both)
    check_both(Study(model, inputs, 512).analyze().generalized, first, 1 - first[::-1], 0.002)


def noisy(x1, x2, noise):
    return x1 + np.array([np.random.default_rng(seed).random() for seed in noise])


@pytest.mark.slow
def test_noise_gets_its_share_and_an_unused_input_none():
    result = Study(noisy, {**X2, "noise": sd.Seed()}, 512).analyze()
    check_both(result.generalized, [0.5, 0, 0.5], [0.5, 0, 0.5], 0.05)
    assert result.generalized.total_order.sel(input="x2") == 0
    assert result.generalized.surrogate_r2.item() == pytest.approx(0.5, abs=0.06)


@pytest.mark.slow
def test_many_inputs():
    slopes = 1 / np.arange(1, 61) ** 0.5
    inputs = uniforms(*(f"x{j}" for j in range(60)))
    result = Study(lambda **x: columns(*x.values()) @ slopes, inputs, 512).analyze()
    check_both(result.generalized, *[slopes**2 / np.sum(slopes**2)] * 2, 5e-4)


@pytest.mark.parametrize("sampler", ["sobol", "random"])
def test_more_samples_than_the_fit_uses_and_no_power_of_two(sampler):
    known = REFERENCES["ishigami"]
    study = Study(known.model, known.inputs, 5001, sampler=sampler)
    result = study.analyze(study.outputs.chunk(sample=700))
    check_both(result.generalized, known.first_order, known.total_order, 1e-4)
    assert (result.attrs["sampler"], result.attrs["n"]) == (sampler, 5001)


@pytest.fixture(scope="module")
def three():
    return Study(lambda x1, x2: columns(x1, 2 * x2, 10 * x1), X2, 128)


@pytest.mark.parametrize(
    ("weights", "first"),
    [
        (None, 101 / 105),
        (xr.DataArray([4, 1, 0], dims="dim_0"), 0.5),
        ("unit_variance", 2 / 3),
        (np.array([[1, 0, -0.1], [0, 1, 0], [-0.1, 0, 0.02]]), 0.2),
    ],
)
def test_weights(three, weights, first):
    check_both(three.analyze(weights=weights).generalized, *[[first, 1 - first]] * 2, 1e-4)


def test_unit_variance_is_the_mean_over_coordinates():
    result = Study(reference.toy, REFERENCES["toy_uniform"].inputs, 128).analyze(
        weights="unit_variance"
    )
    mean = result.per_coordinate["y"].total_order.mean("dim_0")
    np.testing.assert_allclose(result.generalized.total_order[0], mean, atol=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e8), (1e-12, 0), (1e60, 0)])
def test_units_do_not_matter(three, scale, shift):
    result = three.analyze(three.outputs * scale + shift)
    check(result.generalized, "total_order", [101 / 105, 4 / 105], 1e-4)
    check(result.per_coordinate["y"], "total_order", [[1, 0, 1], [0, 1, 0]], 1e-4)


def test_constant_and_masked_coordinates_make_no_index():
    def model(x1, x2):
        return columns(0, x1, 2 * x2, 1e17 * (x1 + 3 - x1), np.nan)

    mask = xr.DataArray([1, 1, 1, 1, 0], dims="dim_0")
    result = Study(model, X2, 128).analyze(weights=mask)
    check(result.generalized, "first_order", [0.2, 0.8], 1e-4)
    indices = result.per_coordinate["y"]
    assert indices.constant.values.tolist() == [True, False, False, True, False]
    check(indices.sel(input="x1"), "first_order", [np.nan, 1, 0, np.nan, np.nan], 1e-4)


def test_several_outputs_one_constant_and_a_joint_index(three):
    y = three.outputs.y
    outputs = xr.Dataset({"a": y[..., 0], "b": y[..., :2], "c": 0 * y[..., 0]})
    with pytest.warns(sd.SobolDaskWarning, match="'c' is constant"):
        result = three.analyze(outputs, joint=True)
    check(result.generalized.sel(input="x1"), "first_order", [1, 0.2, np.nan, 0.6], 1e-4)


def test_the_covariance_and_the_bootstrap_agree_with_the_intervals():
    known = REFERENCES["polar"]
    study = Study(known.model, known.inputs, 256)
    result, resampled = study.analyze(confidence=0.9), study.analyze(interval="bootstrap")
    half = (result.generalized.total_order_high - result.generalized.total_order).values[0]
    covariance = result.covariance.sel(order="total_order", other_order="total_order").values[0]
    np.testing.assert_allclose(stats.norm.ppf(0.95) * np.sqrt(np.diag(covariance)), half)
    np.testing.assert_allclose(resampled.covariance, result.covariance, atol=0.2 * covariance.max())
    assert result.attrs["estimator"] == "surrogate"
    assert "held-out" in result.attrs["interval_method"]


def field(x1, x2, x3):
    x, y = np.linspace(1, 2, 7)[:, None], np.linspace(0, 1, 5)
    x1, x2, x3 = (one[:, None, None] for one in (x1, x2, x3))
    return np.sin(3 * x * x1 + y * x2) + (x3 > 0.3) * y


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "unit_variance"])
def test_chunks_batches_and_the_order_of_arms_change_nothing(weights, monkeypatch, tmp_path):
    study = Study(field, X3, 100)
    whole = study.analyze(weights=weights)
    monkeypatch.setattr(driver, "LOADED_VALUES", 0)
    monkeypatch.setattr(later_reads, "BATCH_LOADINGS", 1)
    monkeypatch.setattr("sobol_dask.engine.tiles.TILE_VALUES", 1)
    cut = study.outputs.isel(arm=[1, 2, 3, 0, 4]).chunk(sample=37, dim_0=4, dim_1=3)
    parts = study.analyze(cut, weights=weights, per_coordinate=tmp_path / "indices.zarr")
    # The kernel is chosen in single precision.
    xr.testing.assert_allclose(parts.generalized, whole.generalized, atol=1e-5)
    xr.testing.assert_allclose(parts.per_coordinate["y"], whole.per_coordinate["y"], atol=1e-4)


def test_some_arms_and_some_samples():
    known = REFERENCES["ishigami"]
    study = Study(known.model, known.inputs, 512)
    some = study.outputs.sel(arm=["A", "B", "AB:x3"], sample=slice(256, None))
    check_both(study.analyze(some).generalized, 0, known.total_order[2], 5e-4)


def test_failed_and_infinite_runs_are_refused_or_dropped(three):
    outputs = three.outputs.copy(deep=True)
    outputs.status[1, 5], outputs.y[1, 5], outputs.y[2, 40, 1] = FAILED, np.nan, np.inf
    with pytest.raises(sd.AnalysisError, match="s5a1"):
        three.analyze(outputs)
    with pytest.warns(sd.SobolDaskWarning, match="Dropped 2 of 128"):
        result = three.analyze(outputs, on_failed="drop")
    check(result.generalized, "first_order", [101 / 105, 4 / 105], 1e-4)


def test_no_surrogate_stands_in_for_a_region_without_runs():
    study = Study(lambda x1, x2: x1 + x2, X2, 4096, sampler="random")
    half = study.outputs.isel(sample=(study.unit[:, :, 0] < 0.5).all(axis=0))
    with pytest.warns(sd.SobolDaskWarning, match="do not cover 'x1' evenly"):
        result = study.analyze(half)
    check(result.generalized, "total_order", [0.2, 0.8], 0.05)


def test_outputs_of_another_study_are_refused(three):
    for options, message in [
        ({"n": 128, "seed": 1}, "seed 1"),
        ({"n": 256}, "sample numbers"),
        ({"n": 128, "second_order": True}, "'BA:x1'"),
    ]:
        with pytest.raises(sd.AnalysisError, match=message):
            three.analyze(outputs_of(reference.toy, X2, **options))


@pytest.mark.slow
def test_a_surrogate_of_the_wrong_inputs_costs_no_bias():
    known = REFERENCES["ishigami"]
    study = Study(known.model, known.inputs, 2048)
    study.unit = study.unit[:, np.random.default_rng(0).permutation(2048)]
    result = study.analyze()
    check_both(result.generalized, known.first_order, known.total_order, 0.03)
    assert result.generalized.surrogate_r2.item() < 0.02


@pytest.mark.parametrize("n", [2, 5, 16, 33])
def test_tiny_studies_warn_and_still_answer(n):
    with pytest.warns(sd.SobolDaskWarning, match=f"only {n} samples"):
        result = Study(reference.toy, X2, n).analyze()
    assert np.isfinite(result.generalized.total_order_high).all()


def test_convergence_shrinks_the_interval():
    study = Study(REFERENCES["ishigami"].model, REFERENCES["ishigami"].inputs, 128)
    table = convergence(study.outputs, study.inputs, estimator="surrogate")
    widths = (table.first_order_high - table.first_order_low).max(["output", "input"])
    assert widths.sel(n=128) < widths.sel(n=16) / 100


@pytest.mark.slow
def test_a_reopened_study_on_workers_with_a_distribution_of_the_users(store, client):
    class Ramp(stats.rv_continuous):
        def _ppf(self, q):
            return np.sqrt(q)

    study = sd.Study.create(store, {"x1": Ramp(a=0, b=1)(), "x2": stats.uniform()}, 256, seed=0)
    study.run(lambda x1, x2: columns(x1, x2), vectorized=True, client=client, progress=False)
    result = sd.Study.open(store).analyze(estimator="surrogate", client=client)
    check_both(result.generalized, [0.4, 0.6], [0.4, 0.6], 5e-4)
    check(result.per_coordinate["y"], "total_order", np.eye(2), 5e-4)


def errors_and_half_widths(model, inputs, n, truth, seeds, estimator="surrogate", **options):
    found = []
    for seed in range(seeds):
        study = Study(model, inputs, n, seed=seed, **options)
        indices = study.analyze(estimator=estimator, per_coordinate=False).generalized
        values, high = ([indices[order + end][0] for order in ORDERS] for end in ("", "_high"))
        found.append([np.subtract(values, truth), np.subtract(high, values)])
    return np.swapaxes(found, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "inputs", "truth"),
    [
        (lambda x1, x2: (x1 > 0.5) + x2, X2, [[0.75, 0.25]] * 2),
        (lambda x1, x2: 1.0 * (x1 > x2), X2, [[1 / 3] * 2, [2 / 3] * 2]),
        (noisy, {**X2, "noise": sd.Seed()}, [[0.5, 0, 0.5]] * 2),
    ],
)
def test_rough_models_are_never_much_worse_than_with_auto(model, inputs, truth):
    ours, auto = (
        np.sqrt(
            np.mean(errors_and_half_widths(model, inputs, 256, truth, 30, name)[0] ** 2, (0, 2))
        )
        for name in ("surrogate", "auto")
    )
    assert (ours <= 1.1 * auto).all()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["sobol", "random"])
def test_intervals_cover_where_the_surrogate_is_imperfect(sampler):
    # |x1 − x2| has variance 1/18, and each input alone gives 1/180.
    model, truth = (lambda x1, x2: np.abs(x1 - x2)), [[0.1, 0.1], [0.9, 0.9]]
    errors, half_widths = errors_and_half_widths(model, X2, 64, truth, 60, sampler=sampler)
    assert np.mean(np.abs(errors) <= half_widths) >= 0.93
    assert half_widths.mean() < 6 * np.sqrt(np.mean(errors**2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*heavy-tailed")
def test_intervals_allow_for_a_tail_that_no_sample_has_reached():
    model, truth = (lambda x1, x2: np.log(x1) + 12**0.5 * x2), [[0.5, 0.5]] * 2
    errors, half_widths = errors_and_half_widths(model, X2, 64, truth, 80)
    assert np.mean(np.abs(errors) <= half_widths) >= 0.88


@pytest.mark.slow
def test_a_wide_output_is_never_held_whole(tmp_path):
    study = Study(lambda x1, x2: x1 + 2 * x2, X2, 128)
    cells = xr.DataArray(da.linspace(1, 2, 100_000, chunks=2000), dims="cell")
    wide = study.outputs.y.chunk() * cells
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        result = study.analyze(wide, per_coordinate=tmp_path / "indices.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    check(result.generalized, "first_order", [0.2, 0.8], 1e-4)
    check(result.per_coordinate["y"].isel(cell=-1), "first_order", [0.2, 0.8], 1e-4)
    assert peak < wide.nbytes / 2
