import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import stats

import sobol_dask as sd
from tests.support import need

PROBLEM = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[0, 1]] * 3}


def sample(n=64, second_order=False, **changes):
    sobol = need("SALib.sample.sobol")
    return sobol.sample(PROBLEM | changes, n, calc_second_order=second_order, seed=1)


def model(X):
    x1, x2, x3 = np.asarray(X).T
    return x1 + 2 * x2 + 6 * (x1 - 0.5) * (x3 - 0.5)


# The variances are 1/12 for x1, 4/12 for x2, and 3/12 for the interaction of x1 and x3.
FIRST, TOTAL = np.array([1, 4, 0]) / 8, np.array([4, 4, 3]) / 8


def indices(outputs, **options):
    return sd.analyze(outputs, **options).generalized.isel(output=0)


@pytest.mark.parametrize("second_order", [False, True])
def test_salibs_runs_give_its_indices_and_the_true_ones(second_order):
    X = sample(2048, second_order)
    outputs = sd.from_salib(PROBLEM, X, model(X))
    ours = indices(outputs, estimator="saltelli")
    theirs = need("SALib.analyze.sobol").analyze(
        PROBLEM, model(X), calc_second_order=second_order, num_resamples=2
    )
    # SALib centres on all rows, so first order agrees only closely.
    np.testing.assert_allclose(ours.first_order, theirs["S1"], atol=1e-4)
    np.testing.assert_allclose(ours.total_order, theirs["ST"], atol=1e-10)
    np.testing.assert_allclose(ours.first_order, FIRST, atol=0.02)
    assert ("second_order" in ours) == second_order
    if second_order:
        assert ours.second_order.sel(input="x1", other="x3") == pytest.approx(3 / 8, abs=0.02)


def test_second_order_is_seen_in_x_when_the_row_count_fits_both():
    two = {"num_vars": 2, "names": ["x1", "x2"], "bounds": [[0, 1]] * 2}
    X = sample(64, True, **two)
    assert len(X) % 4 == 0
    outputs = sd.from_salib(two, X, X[:, 0] + 2 * X[:, 1])
    assert dict(outputs.sizes) == {"arm": 6, "sample": 64}
    np.testing.assert_allclose(indices(outputs).total_order, [0.2, 0.8], atol=0.02)


def test_groups_keep_salibs_order():
    X = sample(1024, groups=["z", "a", "z"])
    found = indices(sd.from_salib(PROBLEM | {"groups": ["z", "a", "z"]}, X, X.sum(axis=1)))
    assert found.input.values.tolist() == ["z", "a"]
    np.testing.assert_allclose(found.first_order, [2 / 3, 1 / 3], atol=0.01)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X: X[sorted(range(len(X)), key=str)], "do not form the design"),
        (lambda X: X[:, ::-1], "do not form the design"),
        (lambda X: np.random.default_rng(0).random(X.shape), "do not form the design"),
        (lambda X: X[:-1], "319 rows.*multiple of 5"),
        (lambda X: X[:, :2], "column for each of the 3"),
        (np.zeros_like, "All rows of X are the same"),
    ],
)
def test_rows_that_do_not_form_the_design_are_refused(spoil, message):
    X = spoil(sample())
    with pytest.raises(sd.AnalysisError, match=message):
        sd.from_salib(PROBLEM, X, X.sum(axis=1))


def test_a_y_that_does_not_line_up_with_x_is_refused():
    X = sample()
    with pytest.raises(sd.AnalysisError, match=r"shape \(3, 320\), but X has 320 rows"):
        sd.from_salib(PROBLEM, X, X.T)
    sorted_as_text = pd.Series(model(X)).rename(str).sort_index()
    for Y in (sorted_as_text, sorted_as_text.to_xarray()):
        with pytest.raises(sd.AnalysisError, match="index is out of order"):
            sd.from_salib(PROBLEM, X, Y)


def test_a_masked_run_is_never_a_number():
    X = sample(512)
    outputs = sd.from_salib(PROBLEM, X, np.ma.array(model(X), mask=np.arange(len(X)) == 7))
    with pytest.raises(sd.AnalysisError):
        sd.analyze(outputs)
    with pytest.warns(sd.SobolDaskWarning, match="Dropped 1 of 512 samples.*AB:x2"):
        sd.analyze(outputs, on_failed="drop")


def test_a_lazy_field_stays_lazy():
    X = sample()
    Y = model(X)[:, None, None] * np.arange(1.0, 13).reshape(3, 4)
    coords = {"time": ([0, 1, 2], {"units": "s"}), "x": np.arange(4)}

    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = sd.from_salib(PROBLEM, X, da.from_array(Y, chunks=(37, 2, 4)), coords=coords)
    assert (lazy.y.dims, lazy.time.units) == (("arm", "sample", "time", "x"), "s")
    assert lazy.y.data.npartitions == 20
    xr.testing.assert_identical(lazy.compute(), sd.from_salib(PROBLEM, X, Y, coords=coords))
    np.testing.assert_array_equal(lazy.y.sel(arm="AB:x2"), Y[2::5])


def test_a_problem_spec_and_outputs_on_disk(tmp_path):
    spec = need("SALib").ProblemSpec(PROBLEM).sample_sobol(16).evaluate(model)
    on_disk = zarr.create_array(tmp_path / "y.zarr", data=spec.results, chunks=(50,))
    outputs = sd.from_salib(spec, spec.samples, on_disk)
    assert outputs.y.chunks
    np.testing.assert_array_equal(outputs.y.sel(arm="B"), spec.results[7::8])


def test_names_and_labels_of_y_are_kept():
    X = sample()
    field = xr.DataArray(X.T, {"depth": [5, 6, 7]}, ("depth", "run"), "heat", {"units": "J"})
    outputs = sd.from_salib(PROBLEM, X, {"heat": field, "peak": pd.Series(X[:, 0])})
    assert (outputs.heat.dims, outputs.heat.units) == (("arm", "sample", "depth"), "J")
    np.testing.assert_array_equal(outputs.heat.sel(arm="B", depth=5), outputs.peak.sel(arm="B"))
    assert list(sd.from_salib(PROBLEM | {"outputs": ["p", "q"]}, X, X[:, :2])) == ["p", "q"]
    assert list(sd.from_salib(PROBLEM, X, pd.DataFrame({"p": X[:, 0], "q": X[:, 1]}))) == ["p", "q"]


def test_the_files_of_salibs_command_line(tmp_path):
    X = sample()
    (tmp_path / "params.txt").write_text("x1 0 1\nx2 0 1\nx3 0 1\n")
    np.savetxt(tmp_path / "X.txt", X, fmt="%.8e")
    np.savetxt(tmp_path / "Y.txt", model(X))
    found = sd.from_salib(*(tmp_path / name for name in ("params.txt", "X.txt", "Y.txt")))
    columns_reversed = pd.DataFrame(X, columns=PROBLEM["names"]).iloc[:, ::-1]
    xr.testing.assert_equal(found, sd.from_salib(PROBLEM, columns_reversed, model(X)))


def test_scipys_arrays_give_its_indices():
    a, b = np.random.default_rng(0).random((2, 256, 3))

    def f(X):
        return np.stack([model(X), X[:, 1] ** 2])

    mixed = np.stack([f(np.where(np.arange(3) == j, b, a)) for j in range(3)])
    arrays = {"f_A": f(a), "f_B": f(b), "f_AB": mixed}
    ours = sd.analyze(sd.from_scipy(**arrays), estimator="saltelli").per_coordinate["y"]
    theirs = stats.sobol_indices(func=arrays, n=256)
    np.testing.assert_allclose(ours.first_order.T, theirs.first_order, atol=1e-10)
    np.testing.assert_allclose(ours.total_order.T, theirs.total_order, atol=1e-10)
    lazy = sd.from_scipy(**{name: da.from_array(value, 100) for name, value in arrays.items()})
    assert lazy.y.chunks and lazy.equals(sd.from_scipy(**arrays))
    with pytest.raises(sd.AnalysisError, match=r"f_AB \(inputs, s, n\)"):
        sd.from_scipy(f(a), f(b), mixed.swapaxes(0, 1))


@pytest.mark.parametrize("second_order", [False, True])
def test_openturns_runs_give_its_indices_and_the_true_ones(second_order):
    ot = need("openturns")
    ot.RandomGenerator.SetSeed(0)
    distribution = ot.JointDistribution([ot.Uniform(0, 1)] * 3)
    distribution.setDescription(["m", "c", "k"])
    X = ot.SobolIndicesExperiment(distribution, 8000, second_order).generate()
    Y = ot.SymbolicFunction(["m", "c", "k"], ["m + 2 * c + 6 * (m - 0.5) * (k - 0.5)"])(X)
    ours = indices(sd.from_openturns(X, Y), estimator="saltelli")
    theirs = ot.JansenSensitivityAlgorithm(X, Y, 8000)
    assert ours.input.values.tolist() == ["m", "c", "k"]
    # The numerators are the same; OpenTURNS takes the variance from A alone.
    ratios = ours.total_order.values / np.array(theirs.getTotalOrderIndices())
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-9)
    np.testing.assert_allclose(ours.first_order, FIRST, atol=0.04)
    np.testing.assert_allclose(ours.total_order, TOTAL, atol=0.04)
    if second_order:
        assert ours.second_order.sel(input="m", other="k") == pytest.approx(3 / 8, abs=0.05)


def test_one_tools_layout_is_not_taken_for_the_others():
    X = sample()
    with pytest.raises(sd.AnalysisError, match="do not form the design"):
        sd.from_openturns(X, model(X))


@pytest.mark.parametrize("second_order", [False, True])
@pytest.mark.parametrize("blank", ["NA", None, ""])
def test_a_design_is_read_with_the_groups_that_salib_sampled(blank, second_order):
    problem = {"num_vars": 4, "names": list("abcd"), "bounds": [[0, 1]] * 4}
    problem["groups"] = ["g", blank, "g", blank]
    sample = need("SALib.sample.sobol").sample
    X = sample(dict(problem), 256, calc_second_order=second_order, seed=0)
    total = sd.analyze(sd.from_salib(problem, X, X[:, 0] + 2 * X[:, 1])).generalized.total_order
    assert total.input.values.tolist() == ["g", "b+d"]
    np.testing.assert_allclose(total, [[0.2, 0.8]], atol=0.02)


def test_nan_in_x_is_named():
    X = np.array([[1, 2], [3, 2], [1, 4], [3, 4], [5, 6], [7, 6], [5, np.nan], [7, 8]])
    with pytest.raises(sd.AnalysisError, match="NaN for 'k' in row 6"):
        sd.from_salib({"names": ["m", "k"]}, X, np.arange(8.0))


def test_groups_that_differ_by_case_are_warned_of():
    X = np.array([[1, 2], [3, 2], [1, 4], [3, 4], [5, 6], [7, 6], [5, 8], [7, 8]])
    with pytest.warns(sd.SobolDaskWarning, match="'FLOW' and 'flow' are two groups"):
        sd.from_salib({"names": ["m", "k"], "groups": ["FLOW", "flow"]}, X, np.arange(8.0))
