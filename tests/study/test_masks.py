"""Cells that are NaN in every run are a mask. Those that only some runs lack need a choice."""

import warnings

import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from tests.support import outputs_of, uniforms

LAND = np.array([[True, False, False], [True, True, False]])
GRID = {"y": [0.0, 1.0], "x": [0.0, 1.0, 2.0]}
PLANE = np.arange(6.0).reshape(2, 3)


def sea(a, b):
    return np.ma.array(a + 2 * b + PLANE, mask=LAND)


def ice(a, b):
    """The last two of five cells hold ice only for large a."""
    return np.where(np.arange(5) < 3 + 3 * a - 1, a + 2 * b, np.nan)


def ingested(store, model, n=8, **options):
    study = sd.Study.create(store, uniforms("a", "b"), n, seed=0)
    study.ingest({run: model(a, b) for run, a, b in study.pending().itertuples()}, **options)
    return study


@pytest.fixture(scope="module")
def coast(tmp_path_factory):
    return ingested(tmp_path_factory.mktemp("sea") / "study.zarr", sea, n=128, coords=GRID)


@pytest.mark.slow
def test_a_sea_field_is_run_stored_and_verified_with_its_mask(store, client):
    study = sd.Study.create(store, uniforms("a", "b"), 8, seed=0)
    assert study.run(sea, coords=GRID, client=client).done == 32
    expected = (study.samples.a + 2 * study.samples.b).values[..., None, None] + PLANE
    np.testing.assert_array_equal(study.outputs.value, np.where(LAND, np.nan, expected))
    assert study.verify() == []


@pytest.mark.parametrize("estimator", ["janon", pytest.param("surrogate", marks=pytest.mark.slow)])
@pytest.mark.parametrize("weights", [None, "unit_variance", "trapezoid", np.eye(6) + 0.5])
def test_the_cells_that_are_not_masked_are_analysed(estimator, weights, coast):
    result = coast.analyze(estimator=estimator, weights=weights)
    np.testing.assert_allclose(result.generalized.total_order, [[0.2, 0.8]], atol=0.06)
    field = result.per_coordinate["value"]
    for name in ("mean", "variance", "total_order", "first_order_low"):
        assert (field[name].isnull() == xr.DataArray(LAND, GRID)).all()
    assert not field["constant"].any()
    for effects in result.main_effects.values():
        np.testing.assert_array_equal(effects["mean"][0, 0].isnull(), LAND)
    assert "Masked, so left out: 3 of 6 coordinates" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [None, {"sample": 50, "dim_0": 2}])
def test_a_mask_changes_nothing_for_the_other_cells(chunks, tmp_path):
    whole = outputs_of(lambda a, b: np.stack([a, a * b, b, a + b, b], 1), uniforms("a", "b"), 128)
    masked = whole.where(whole.dim_0 % 2 == 1)
    masked = masked.chunk(chunks) if chunks else masked
    found = sd.analyze(masked, per_coordinate=tmp_path / "indices.zarr")
    expected = sd.analyze(whole.isel(dim_0=[1, 3]))
    xr.testing.assert_allclose(found.generalized, expected.generalized)
    xr.testing.assert_allclose(
        found.per_coordinate["y"].isel(dim_0=[1, 3]), expected.per_coordinate["y"]
    )
    assert found.per_coordinate["y"]["mean"][::2].isnull().all()


@pytest.mark.parametrize("harm", [np.nan, np.inf])
@pytest.mark.parametrize("cells", [np.s_[1, 2], np.s_[:]])
def test_a_run_that_blew_up_still_fails(harm, cells, store):
    def model(a, b):
        field = sea(a, b).filled(np.nan)
        field[cells] += harm if a > 0.6 else 0
        return field

    study = ingested(store, model)
    np.testing.assert_array_equal(study.outputs.status == 2, study.samples.a > 0.6)


def test_first_runs_that_all_blew_up_at_different_times_make_no_mask(store):
    study = sd.Study.create(store, uniforms("a"), 4, seed=0)
    runs = list(study.pending().index)
    study.ingest({run: np.where(np.arange(9) <= at, 1.0, np.nan) for at, run in enumerate(runs)})
    assert list(study.failures().index) == runs[:8]


def test_first_runs_that_blew_up_alike_are_refused_by_the_analysis(store):
    study = sd.Study.create(store, uniforms("a"), 4, seed=0)
    runs = enumerate(study.pending().index)
    study.ingest({run: [at, np.nan if at < 5 else at] for at, run in runs})
    with pytest.raises(sd.AnalysisError, match="5 of 12 runs gave NaN"):
        study.analyze()


def test_masked_runs_may_come_one_at_a_time(store):
    study = sd.Study.create(store, uniforms("a", "b"), 2, seed=0)
    for run, a, b in study.pending().itertuples():
        study.ingest({run: sea(a, b)})
    assert study.status().done == 8
    np.testing.assert_array_equal(study.outputs.y.isnull().all(["arm", "sample"]), LAND)


@pytest.mark.parametrize("chunk", ["y/c.1.0.0.0", "_masks/y/c.0.0"])
def test_a_lost_chunk_is_told_from_a_mask(chunk, store):
    study = ingested(store, sea)
    (store / chunk).unlink()
    with pytest.raises(sd.StoreError, match=f"{chunk} .* is missing"):
        study.outputs.compute()
    assert [damage.chunk for damage in study.verify(requeue=True)] == [chunk]
    assert study.status().pending == (8 if chunk.startswith("y") else 0)
    assert study.verify() == []


@pytest.mark.slow
def test_an_ice_sheets_runs_fail_until_they_are_kept_in_the_same_store(store, client):
    study = sd.Study.create(store, uniforms("a", "b"), 16, seed=0)
    assert study.run(ice, client=client).failed == (study.samples.a <= 2 / 3).sum()
    assert "keep_missing=True" in study.failures().detail.iloc[0]
    assert study.run(ice, keep_missing=True, retry_failed=True, client=client).done == 64


@pytest.fixture(scope="module")
def sheet(tmp_path_factory):
    return ingested(tmp_path_factory.mktemp("ice") / "study.zarr", ice, n=128, keep_missing=True)


def test_missing_cells_need_a_choice(sheet):
    assert sheet.status().done == 512
    with pytest.raises(sd.AnalysisError, match=r'missing="drop".*missing=0'):
        sheet.analyze()
    with pytest.raises(sd.DefinitionError, match="missing='fill'"):
        sheet.analyze(missing="fill")


@pytest.mark.parametrize(("weights", "share"), [(None, 0.4), ([1, 1, 1, 2, 5], 0.7)])
def test_the_result_says_what_share_was_left_out(weights, share, sheet):
    with pytest.warns(sd.SobolDaskWarning, match=f"2 cells of the output 'y', {share:.1%} of it"):
        result = sheet.analyze(missing="drop", weights=weights, estimator="janon")
    assert result.generalized.share_left_out.item() == pytest.approx(share)
    np.testing.assert_allclose(result.generalized.total_order, [[0.2, 0.8]], atol=0.06)


def test_filling_equals_filling_by_hand(sheet):
    by_hand = sheet.analyze(sheet.outputs.fillna(-1), estimator="janon")
    xr.testing.assert_allclose(
        sheet.analyze(missing=-1, estimator="janon").generalized, by_hand.generalized
    )


def test_a_run_that_is_nan_throughout_is_failed_and_not_missing(sheet):
    outputs = sheet.outputs.compute()
    outputs.y[2, 5] = np.nan
    with pytest.raises(sd.AnalysisError, match="1 of 512 runs gave NaN"):
        sd.analyze(outputs, missing=0)
    with warnings.catch_warnings(action="ignore", category=sd.SobolDaskWarning):
        result = sd.analyze(outputs, missing="drop", on_failed="drop")
    assert (result.attrs["n_dropped"], result.generalized.share_left_out.item()) == (1, 0.4)


@pytest.mark.parametrize(("basis", "dim"), [("pca", ["y", "x"]), ("legendre", "x")])
def test_a_masked_field_is_projected(basis, dim, coast):
    outputs = coast.outputs if basis == "pca" else coast.outputs.where(coast.outputs.y == 0)
    coefficients = sd.project(outputs, basis, dim=dim, m=0.999)
    cells = "trapezoid" if basis == "pca" else xr.DataArray([0.5, 1, 0.5], dims="x")
    result, expected = (
        sd.analyze(coefficients, estimator="janon"),
        sd.analyze(outputs, weights=cells, estimator="janon"),
    )
    for name in ("total_order", "variance"):
        xr.testing.assert_allclose(result.generalized[name], expected.generalized[name])
    assert coefficients.value.isnull().any() == (basis == "legendre")


@pytest.mark.slow
def test_a_masked_field_is_projected_as_it_is_run(store):
    time = np.linspace(0, 1, 9)

    def tide(a, b):
        return np.array([[1], [np.nan], [1]]) * (a + 2 * b) * time

    model = sd.Projected(tide, "legendre", m=2, dim="t", coords={"x": [0, 1, 2], "t": time})
    result = ingested(store, lambda a, b: model(a=a, b=b), n=128).analyze()
    np.testing.assert_allclose(result.generalized.total_order, [[0.2, 0.8]], atol=0.06)
    assert result.generalized.variance_kept.item() == pytest.approx(1)
    assert result.per_coordinate["y"]["mean"].isnull().all("basis").values.tolist() == [0, 1, 0]


def test_an_output_is_analysed_by_its_name(store):
    study = ingested(store, lambda a, b: {"flow": a + 2 * b, "level": a, "head": b}, n=64)
    assert study.analyze("flow").generalized.output.values.tolist() == ["flow"]
    assert study.convergence(["head", "flow"], estimator="janon").output.values.tolist() == [
        "head",
        "flow",
    ]
    with pytest.raises(sd.AnalysisError, match=r"no output 'flux'. The study has \['flow'"):
        study.analyze("flux")
