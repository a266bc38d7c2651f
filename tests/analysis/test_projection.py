import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sobol_dask as sd
from sobol_dask.bases import pca
from sobol_dask.design.arms import FAILED, PENDING
from tests.reference import REFERENCES, TIME
from tests.support import outputs_of, uniforms

BASES = ["fourier", "cosine", "legendre", "pca"]
UNEVEN = np.geomspace(0.01, 2, 24)
INDICES = [f"{order}_order{end}" for order in ("first", "total") for end in ("", "_low", "_high")]


def on_grid(model, grid, n=256, **options):
    outputs = outputs_of(
        lambda x1, x2: model(x1[:, None], x2[:, None], grid), uniforms("x1", "x2"), n, **options
    )
    return outputs.rename(dim_0="time").assign_coords(time=grid)


def wave(x1, x2, t):
    return np.sin(3 * t * (1 + x1)) + x2 * t


def spring(n):
    reference = REFERENCES["mass_spring"]
    outputs = outputs_of(reference.model, reference.inputs, n)
    return outputs.rename(dim_0="time").assign_coords(time=TIME)


def total_variance(y, weights):
    return float((y.var(["arm", "sample"]) * weights).sum())


@pytest.fixture(scope="module")
def waves():
    return on_grid(wave, UNEVEN)


@pytest.fixture(params=["exact", "iterated"])
def either_pca(request, monkeypatch):
    if request.param == "iterated":
        monkeypatch.setattr(pca, "EXACT_POINTS", 1)


@pytest.mark.parametrize("weights", ["trapezoid", "uniform", np.linspace(1, 5, 24)])
@pytest.mark.parametrize("basis", [*BASES, np.random.default_rng(0).normal(size=(24, 24))])
def test_a_complete_basis_gives_the_weighted_index_of_the_output(waves, basis, weights):
    projected = sd.project(waves, basis, dim="time", m=24, weights=weights)
    assert dict(projected.sizes) == {"arm": 4, "sample": 256, "basis": 24}
    ours = sd.analyze(projected, estimator="janon").generalized
    whole = sd.analyze(waves, estimator="janon", weights=weights).generalized
    xr.testing.assert_allclose(
        ours[[*INDICES, "variance"]], whole[[*INDICES, "variance"]], atol=1e-10
    )
    assert ours.variance_kept.item() == pytest.approx(1)


def test_analysing_the_coefficients_is_the_papers_truncated_estimator(waves):
    projected = sd.project(waves, "legendre", m=6)
    y, yu = (projected.y.sel(arm=arm).values for arm in ("B", "AB:x1"))

    def square(z):
        return np.sum(z**2, axis=-1)

    means = y.mean(axis=0) + yu.mean(axis=0)
    above = np.mean(square(y + yu) - square(y - yu) - square(means)) / 4
    below = np.mean((square(y) + square(yu)) / 2 - square(means / 2))
    ours = sd.analyze(projected, estimator="janon").generalized.first_order.sel(input="x1")
    assert ours.item() == pytest.approx(above / below, abs=1e-10)


def test_each_coefficient_has_its_index_and_those_that_vanish_have_none():
    t = np.linspace(0, 1, 101)
    outputs = on_grid(
        lambda x1, x2, t: 5 + x1 * np.cos(2 * np.pi * t) + 2 * x2 * np.sin(4 * np.pi * t), t, 1024
    )
    for dtype in (np.float64, np.float32):
        result = sd.analyze(sd.project(outputs.astype(dtype), "fourier", m=7))
        terms = result.per_coordinate["y"]
        assert terms.constant.values.tolist() == [True, False, True, True, False, True, True]
        assert_allclose(terms.first_order.sel(basis=[1, 4]), np.eye(2), atol=0.01)
        assert_allclose(terms.variance.sel(basis=[1, 4]), [1 / 24, 4 / 24], rtol=0.01)
        assert_allclose(result.generalized.first_order, [[0.2, 0.8]], atol=0.01)


def test_the_mass_spring_in_ten_fourier_terms_does_not_pass_silently():
    outputs = spring(128)
    with pytest.warns(sd.SobolDaskWarning, match="10 terms of the output 'y' keep only 0.[0-9]%"):
        projected = sd.project(outputs, "fourier", dim="time", m=10)
    with pytest.warns(sd.SobolDaskWarning, match="keep only"):
        result = sd.analyze(projected)
    assert result.generalized.variance_kept.item() < 0.01
    assert any("keep only" in note for note in result.attrs["notes"])


@pytest.mark.parametrize("basis", BASES)
def test_a_share_gives_the_fewest_terms_that_keep_it(basis):
    outputs = spring(32)
    weights = xr.DataArray(np.r_[0.025, np.full(798, 0.05), 0.025], dims="time")
    y = sd.project(outputs, basis, m=0.995).y
    kept = np.cumsum(y.var(["arm", "sample"]).values) / total_variance(outputs.y, weights)
    assert kept[-2] < 0.995 <= kept[-1]
    assert y.variance_kept == pytest.approx(kept[-1])


def test_the_share_follows_a_selection_of_terms(waves):
    projected = sd.project(waves, "pca", m=24)
    with pytest.warns(sd.SobolDaskWarning, match="keep only"):
        some = sd.analyze(projected.isel(basis=[1, 3])).generalized.variance_kept.item()
    assert some == pytest.approx(
        total_variance(projected.y[..., [1, 3]], 1) / total_variance(projected.y, 1)
    )
    assert "variance_kept" not in sd.analyze(projected.max("basis")).generalized
    assert projected.y.variance_kept == pytest.approx(1)


def with_decay(delta, n):
    """Cosine coefficients whose variances are exactly proportional to l^−(δ+1)."""
    t, terms = np.linspace(0, 1, 300), np.arange(1, 291)
    functions = np.where(terms == 1, 1, np.sqrt(2))[:, None] * np.cos(
        np.pi * np.outer(terms - 1, t)
    )
    curve = terms ** (-(delta + 1) / 2) @ functions
    return on_grid(lambda x1, x2, t: (x1 + 2 * x2) * curve, t, n)


def test_the_papers_rule_takes_m_from_the_decay():
    y = sd.project(with_decay(2, 2048), "cosine", m="decay").y
    assert y.decay == pytest.approx(2)
    assert 2048 ** (1 / 4) < y.sizes["basis"] == np.ceil(2048 ** (3 / 8)) < 2048 ** (1 / 2)


def test_the_papers_rule_is_refused_where_the_decay_is_too_slow():
    with pytest.raises(sd.AnalysisError, match=r"δ = 0\.50.*needs δ > 1"):
        sd.project(with_decay(0.5, 64), "cosine", m="decay")


@pytest.mark.parametrize("chunks", [None, {"sample": 100, "time": 7}])
def test_principal_components_are_those_of_a_plain_svd(waves, either_pca, chunks):
    outputs = waves if chunks is None else waves.chunk(chunks)
    projected, functions = sd.project(outputs, "pca", m=4, return_basis=True)
    root = np.sqrt(np.convolve(np.diff(UNEVEN), [0.5, 0.5]))
    runs = waves.y.values.reshape(-1, 24)
    _, singular, rows = np.linalg.svd((runs - runs.mean(axis=0)) * root, full_matrices=False)
    assert_allclose(np.abs(functions.y.values * root @ rows[:4].T), np.eye(4), atol=1e-6)
    assert_allclose(projected.y.term_shares, singular[:4] ** 2 / np.sum(singular**2), rtol=1e-6)
    again = sd.project(waves, functions)
    assert_allclose(again.y, projected.y, atol=1e-12)


def test_principal_components_of_a_field_wider_than_its_runs():
    rng = np.random.default_rng(0)
    patterns = np.linalg.qr(rng.normal(size=(6000, 2)))[0].T.reshape(2, 60, 100)
    outputs = outputs_of(
        lambda x1, x2: 1e6 + np.tensordot(np.stack([x1, 2 * x2], 1), patterns, 1),
        uniforms("x1", "x2"),
        128,
    ).chunk(sample=50, dim_0=25)
    projected, functions = sd.project(outputs, "pca", dim=["dim_0", "dim_1"], return_basis=True)
    assert functions.y.dims == ("basis", "dim_0", "dim_1")
    assert_allclose(projected.y.term_shares, [0.8, 0.2], atol=0.01)
    ours, whole = (sd.analyze(y, per_coordinate=False).generalized for y in (projected, outputs))
    assert_allclose(ours.first_order, whole.first_order, atol=1e-6)


def test_iterated_components_keep_nearly_the_best_share_of_a_slowly_decaying_output(monkeypatch):
    outputs = on_grid(
        lambda x1, x2, t: 1.0 * (t > x1) + 0.5 * (t > x2), np.linspace(0, 1, 300), 128
    )
    best = sd.project(outputs, "pca", m=30).y.variance_kept
    monkeypatch.setattr(pca, "EXACT_POINTS", 1)
    assert best - 2e-4 < sd.project(outputs, "pca", m=30).y.variance_kept < best + 1e-12


@pytest.mark.parametrize("basis", ["cosine", "pca"])
def test_coefficients_stay_lazy_and_do_not_depend_on_chunks_or_order(waves, basis):
    shuffled = waves.transpose("time", "sample", "arm").chunk(arm=1, sample=100, time=10)
    lazy, eager = (sd.project(outputs, basis, m=5) for outputs in (shuffled, waves))
    assert dask.is_dask_collection(lazy.y.data)
    xr.testing.assert_allclose(lazy.transpose(*eager.y.dims).compute(), eager, atol=1e-10)
    assert lazy["sample"].attrs == waves["sample"].attrs
    assert {"status", "subset"} <= set(lazy.coords)


def test_other_outputs_and_dimensions_are_kept(waves):
    places = xr.DataArray([1.0, 3.0], {"place": ["in", "out"]})
    outputs = waves.assign(field=waves.y**2 * places, peak=waves.y.max("time"))
    outputs.y.attrs = {"units": "m", "long_name": "height"}
    projected = sd.project(outputs, "cosine", dim="time", m=0.999)
    assert projected.field.dims == ("arm", "sample", "place", "basis")
    xr.testing.assert_identical(projected.peak, outputs.peak)
    assert_allclose(
        projected.field.sel(place="out"), 3 * projected.field.sel(place="in"), atol=1e-12
    )
    assert min(projected.y.variance_kept, projected.field.variance_kept) >= 0.999
    assert projected.y.long_name == "height"
    assert "units" not in projected.y.attrs
    kept = sd.analyze(projected).generalized.variance_kept
    assert np.isnan(kept.sel(output="peak"))
    assert kept.sel(output="field") == pytest.approx(projected.field.variance_kept)


def test_a_data_array_comes_back_as_one_with_the_labels_of_its_basis(waves):
    functions = xr.DataArray(
        UNEVEN[:, None] ** np.arange(6), {"time": UNEVEN, "power": list("abcdef")}
    )
    projected = sd.project(waves.y.rename("height"), functions)
    assert projected.name == "height"
    assert projected["basis"].values.tolist() == list("abcdef")
    assert_allclose(projected, sd.project(waves.y, "legendre", m=6), atol=1e-10)


def test_dates_are_a_grid(waves):
    dates = np.datetime64("2030-01-01", "ns") + (UNEVEN * 1e9).astype("m8[ns]")
    projected = sd.project(waves.assign_coords(time=dates), "cosine", m=8)
    assert_allclose(projected.y, sd.project(waves, "cosine", m=8).y, atol=1e-6)


@pytest.mark.parametrize("basis", ["legendre", "pca"])
def test_masked_points_may_hold_nan(waves, either_pca, basis):
    mask = xr.DataArray(np.arange(24) >= 4, {"time": UNEVEN})
    projected = sd.project(waves.where(mask), basis, m=20, weights=mask)
    ours, whole = sd.analyze(projected), sd.analyze(waves, weights=mask)
    assert_allclose(ours.generalized.first_order, whole.generalized.first_order, atol=1e-10)


@pytest.mark.parametrize("basis", ["cosine", "pca"])
@pytest.mark.parametrize(("status", "value"), [(FAILED, np.nan), (FAILED, 1e6), (None, np.inf)])
def test_a_failed_run_enters_neither_the_fit_nor_the_indices(waves, basis, status, value):
    broken = waves.copy(deep=True)
    broken.y[2, 7, 3] = value
    if status:
        broken.status[2, 7] = status
    projected = sd.project(broken.chunk(sample=100), basis, m=6)
    clean = sd.project(waves.drop_sel(sample=7), basis, m=6)
    assert projected.y.variance_kept == pytest.approx(clean.y.variance_kept)
    with pytest.raises(sd.AnalysisError, match="s7a2"):
        sd.analyze(projected)
    with pytest.warns(sd.SobolDaskWarning, match="Dropped 1 of"):
        dropped = sd.analyze(projected, on_failed="drop", estimator="janon")
    expected = sd.analyze(clean, estimator="janon")
    assert_allclose(dropped.generalized.first_order, expected.generalized.first_order, atol=1e-10)


def test_missing_runs_stay_missing(waves):
    unfinished = waves.copy(deep=True)
    unfinished.y[1, 128:] = np.nan
    unfinished.status[1, 128:] = PENDING
    projected = sd.project(unfinished, "pca", m=24)
    assert projected.y[1, 128:].isnull().all()
    with pytest.raises(sd.AnalysisError, match="have not been made"):
        sd.analyze(projected)
    assert sd.analyze(projected, partial=True).attrs["n"] == 128


@pytest.mark.parametrize("basis", BASES)
def test_a_constant_output_stays_constant(basis):
    outputs = on_grid(lambda x1, x2, t: 192.53 + x1 * t - x1 * t + 0 * x2, UNEVEN)
    with pytest.warns(sd.SobolDaskWarning, match="is constant"):
        result = sd.analyze(sd.project(outputs, basis, m=4))
    assert result.generalized.first_order.isnull().all()


@pytest.mark.parametrize(
    ("basis", "options", "message"),
    [
        ("wavelet", {}, "not known"),
        ("cosine", {"m": 25}, "between 1 and 24"),
        ("pca", {"m": 25}, "between 1 and 24"),
        ("cosine", {"m": 0}, "not understood"),
        ("cosine", {"m": 1.0}, "not understood"),
        ("cosine", {"m": True}, "not understood"),
        ("cosine", {"dim": "sample"}, r"own dimensions are \['time'\]"),
        ("cosine", {"weights": "unit_variance"}, "one weight for each point"),
        ("cosine", {"weights": -np.ones(24)}, "0 or more"),
        (np.ones((24, 3)), {}, "Put the grid last"),
        (np.eye(24)[:3], {"m": 4}, "the functions given"),
        (np.eye(24)[:3], {"m": 0.9}, "All 3 terms"),
        (np.eye(24)[:3], {"m": "decay"}, "too few to show a decay"),
        (np.eye(24) * 1j, {}, "real numbers"),
        (xr.DataArray(np.ones(24), {"time": UNEVEN + 1}), {}, "other points along 'time'"),
    ],
)
def test_mistakes_are_named(waves, basis, options, message):
    with pytest.raises(sd.SobolDaskError, match=message):
        sd.project(waves, basis, **options)


def test_what_to_project_must_be_clear(waves):
    field = waves * xr.DataArray([1, 2], dims="place")
    with pytest.raises(sd.AnalysisError, match="does not say what to project"):
        sd.project(field, "pca")
    with pytest.raises(sd.DefinitionError, match="along one dimension"):
        sd.project(field, "cosine", dim=["time", "place"])
    with pytest.raises(sd.AnalysisError, match="already have a 'basis'"):
        sd.project(sd.project(field, "pca", dim="time"), "pca", dim="place")
