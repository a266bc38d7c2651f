from itertools import permutations, product

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import sobol_dask as sd
from sobol_dask.design.arms import FAILED
from tests.reference import REFERENCES, TIME, TOY_GAUSSIAN_MATRIX_INDEX
from tests.support import outputs_of, uniforms

TOY = REFERENCES["toy_gaussian"]
INDICES = [f"{order}_order{end}" for order in ("first", "total") for end in ("", "_low", "_high")]


def three(x1, x2, x3):
    return np.stack([x1 + x2 * x3, 3 * x2 - x1**2, 9 * x3 + x1 * x2], axis=-1)


@pytest.fixture(scope="module")
def outputs():
    return outputs_of(three, uniforms("x1", "x2", "x3"), 512, sampler="random")


def mapped(outputs, matrix, shift=0.0):
    return outputs.copy(data={"y": outputs.y.values @ matrix.T + shift})


def test_the_toy_comes_out_at_its_true_values():
    result = sd.matrix_indices(outputs_of(TOY.model, TOY.inputs, 2**16))
    truth = np.array(TOY_GAUSSIAN_MATRIX_INDEX)
    assert_allclose(result.first_order, truth, atol=0.003)
    assert_allclose(result.total_order, 1 - truth[::-1], atol=0.003)
    assert_allclose(result.covariance, [[3, 6], [6, 14]], rtol=0.01)
    assert_allclose(result.closed_covariance, [[[1, 2], [2, 4]], [[1, 1], [1, 1]]], atol=0.06)
    assert_allclose(result.matrix_index, truth[:, None, None] * np.eye(2), atol=0.003)
    assert result["row"].values.tolist() == ["y[dim_0=0]", "y[dim_0=1]"]


def test_it_equals_the_papers_formulas_written_out(outputs):
    swap = np.array([[0, -1, 0], [0, 0, 1], [1, 0, 0]])
    result = sd.matrix_indices(outputs, measure=[(np.eye(3), 1), (swap, 3)]).sel(input="x2")
    y, yu = (outputs.y.sel(arm=arm).values for arm in ("B", "AB:x2"))
    mean = (y + yu).mean(axis=0) / 2
    sigma = (y.T @ y + yu.T @ yu) / 2 / 512 - np.outer(mean, mean)
    c = (yu.T @ y + y.T @ yu) / 2 / 512 - np.outer(mean, mean)
    inverse, o = np.linalg.inv(sigma), result["axes"].values
    t = [(o @ p).T @ (inverse @ c + c @ inverse) @ o @ p / 2 for p in (np.eye(3), swap)]
    assert result.first_order == pytest.approx(np.trace(inverse @ c) / 3, abs=1e-10)
    assert_allclose(result.closed_covariance, c, atol=1e-10)
    assert_allclose(result.matrix_index, 0.25 * t[0] + 0.75 * t[1], atol=1e-10)
    assert_allclose(o.T @ result.covariance.values @ o, np.diag(result.eigenvalue), atol=1e-10)
    assert (o[0] > 0).all()
    assert (np.diff(result.eigenvalue) > 0).all()


def test_the_uniform_measure_gives_t_times_the_identity(outputs):
    group = [
        (np.diag(signs)[list(order)], 1)
        for signs, order in product(product([1, -1], repeat=3), permutations(range(3)))
    ]
    listed, default = sd.matrix_indices(outputs, measure=group), sd.matrix_indices(outputs)
    assert_allclose(listed.matrix_index, default.matrix_index, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_an_isometry_a_scaling_and_a_shift_change_nothing(outputs, seed):
    moved = mapped(outputs, -40 * stats.ortho_group.rvs(3, random_state=seed), 1e6)
    before, after = (sd.matrix_indices(y, measure=np.eye(3)) for y in (outputs, moved))
    xr.testing.assert_allclose(before[INDICES], after[INDICES], atol=1e-9)
    # The axes turn with the output, but for their signs.
    assert_allclose(abs(before.matrix_index), abs(after.matrix_index), atol=1e-8)


def test_outputs_in_wildly_different_units_are_one_vector(outputs):
    apart = xr.Dataset({"a": 1e-9 * outputs.y[..., :2], "b": 1e9 * outputs.y.isel(dim_0=2)})
    result = sd.matrix_indices(apart.chunk(sample=200, dim_0=1))
    xr.testing.assert_allclose(result[INDICES], sd.matrix_indices(outputs)[INDICES], atol=1e-10)
    assert result["row"].values.tolist() == ["a[dim_0=0]", "a[dim_0=1]", "b"]


def test_chunks_and_the_order_of_dimensions_change_nothing(outputs):
    lazy = outputs.transpose("dim_0", "sample", "arm").chunk(arm=2, sample=77, dim_0=2)
    xr.testing.assert_allclose(sd.matrix_indices(lazy), sd.matrix_indices(outputs), atol=1e-10)


def test_for_one_coordinate_it_is_the_ordinary_index(outputs):
    y = outputs.isel(dim_0=0)
    ours, plain = sd.matrix_indices(y), sd.analyze(y, estimator="janon").generalized.sel(output="y")
    for order in ("first_order", "total_order"):
        assert_allclose(ours[order], plain[order], atol=1e-12)
        assert_allclose(ours[f"{order}_high"], plain[f"{order}_high"], atol=0.01)


def coverage(outputs, n, first, total):
    hits = []
    for start in range(0, outputs.sizes["sample"], n):
        result = sd.matrix_indices(outputs.isel(sample=slice(start, start + n)))
        for order, truth in (("first_order", first), ("total_order", total)):
            low, high = result[f"{order}_low"].values, result[f"{order}_high"].values
            hits.append((low <= truth) & (truth <= high))
    return np.reshape(hits, (-1, 2 * len(first))).mean(axis=0)


@pytest.mark.slow
def test_intervals_cover_on_the_toy():
    outputs = outputs_of(TOY.model, TOY.inputs, 600 * 2000, sampler="random")
    truth = np.array(TOY_GAUSSIAN_MATRIX_INDEX)
    assert_allclose(coverage(outputs, 2000, truth, 1 - truth[::-1]), 0.95, atol=0.027)


@pytest.mark.slow
def test_intervals_cover_where_the_bias_is_as_large_as_the_standard_error():
    # Each input is a group of 20 normals. Coordinate j owes a share s_j to the first group.
    shares, n, trials = np.linspace(0.3, 0.9, 20), 200, 400
    a, b = np.random.default_rng(0).normal(size=(2, 2, n * trials, 20))
    x = np.array([a, b, [b[0], a[1]], [a[0], b[1]]])
    y = np.sqrt(shares) * x[:, 0] + np.sqrt(1 - shares) * x[:, 1]
    outputs = xr.DataArray(y, {"arm": ["A", "B", "AB:u", "AB:v"]}, ("arm", "sample", "place"))
    assert coverage(outputs, n, [0.6, 0.4], [0.6, 0.4]).min() > 0.93


def test_a_singular_covariance_points_to_projection_which_mends_it():
    spring = REFERENCES["mass_spring"]
    outputs = outputs_of(lambda **x: spring.model(**x, t=TIME[::4]), spring.inputs, 512)
    with pytest.raises(sd.AnalysisError, match=r"singular: their 200 coordinates.*sd\.project"):
        sd.matrix_indices(outputs)
    result = sd.matrix_indices(sd.project(outputs, "pca", m=0.99))
    assert ((result.first_order_high > 0) & (result.first_order < result.total_order)).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("last_row", [[0, 0, 0], [0.3, 0.7, 0]])
def test_rounding_does_not_hide_a_singular_covariance(outputs, dtype, last_row):
    degenerate = mapped(outputs, np.array([[1, 0, 0], [0, 1, 0], last_row]), 1000.1).astype(dtype)
    with pytest.raises(sd.AnalysisError, match="only 2 directions"):
        sd.matrix_indices(degenerate)


def test_too_many_coordinates_are_refused_before_any_read(outputs):
    def unreadable(block):
        raise AssertionError("read")

    values = da.zeros((5, 512, 10**6)).map_blocks(unreadable, meta=np.empty((0, 0, 0)))
    wide = xr.DataArray(values, outputs.coords, ("arm", "sample", "cell"))
    with pytest.raises(sd.AnalysisError, match=r"can have 1154 coordinates.*sd\.project"):
        sd.matrix_indices(wide)
    with pytest.raises(sd.AnalysisError, match="512 samples leave"):
        sd.matrix_indices(wide[..., :1100])


@pytest.mark.parametrize(("status", "value"), [(FAILED, 0.0), (None, np.nan)])
def test_a_failed_run_never_becomes_a_number(outputs, status, value):
    broken = outputs.copy(deep=True)
    broken.y[0, 0, 1] = value
    if status:
        broken.status[0, 0] = status
    with pytest.raises(sd.AnalysisError, match="s0a0"):
        sd.matrix_indices(broken)
    with pytest.warns(sd.SobolDaskWarning, match="Dropped 1 of 512"):
        dropped = sd.matrix_indices(broken, on_failed="drop")
    xr.testing.assert_allclose(dropped, sd.matrix_indices(outputs.drop_sel(sample=0)))


def test_few_samples_heavy_tails_and_tied_eigenvalues_get_warnings(outputs):
    with pytest.warns(sd.SobolDaskWarning, match="heavy-tailed"):
        sd.matrix_indices(np.exp(5 * outputs.isel(dim_0=2)) ** 4)
    with pytest.warns(sd.SobolDaskWarning, match="20 samples are few"):
        sd.matrix_indices(outputs.isel(sample=slice(20)))
    round_ = outputs_of(lambda x1, x2: np.stack([x1, x2], -1), uniforms("x1", "x2"), 256)
    with pytest.warns(sd.SobolDaskWarning, match="too close to be told apart"):
        sd.matrix_indices(round_, measure=np.eye(2))


@pytest.mark.parametrize(
    "measure", [np.ones((3, 3)), np.eye(2), "uniform", 3, [], [(np.eye(3), -1)], [(np.eye(3), 0)]]
)
def test_a_measure_must_be_on_signed_permutations(outputs, measure):
    with pytest.raises(sd.DefinitionError, match="measure"):
        sd.matrix_indices(outputs, measure=measure)
