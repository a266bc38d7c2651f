"""An ensemble's law and each row's place in it, which is all that the analysis knows of X."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.stats import qmc

import sobol_dask as sd
from sobol_dask.design.sampled import Sampled
from sobol_dask.interop.ensemble.dependence import dependent_sets
from tests.support import need, uniforms


def frame(n=256, names="abcd", seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((n, len(names))), columns=list(names))


def carried(outputs):
    return Sampled.from_attrs(outputs["sample"].attrs)


def law(X, *arguments, **options):
    return carried(sd.from_runs(X, np.arange(len(X["a"]) * 1.0), *arguments, **options))


def values_of(sampled):
    design = sampled.design
    return design.values(design.codes(sampled.unit), 0)


def mixed(n=300):
    rng = np.random.default_rng(1)
    return {
        "a": rng.lognormal(size=n),
        "k": rng.poisson(3, n),
        "soil": rng.choice(["sand", "clay"], n, p=[0.75, 0.25]),
        "level": rng.choice([0.1, 1 / 3], n),
        "rain": rng.random((n, 3)),
        "g": np.full(n, 9.8),
    }


@pytest.mark.parametrize("declare", [False, True])
def test_each_row_lies_where_the_law_gives_its_values(declare):
    X = mixed()
    inputs = {
        "a": stats.lognorm(1),
        "k": stats.poisson(3),
        "soil": sd.Choice(["sand", "clay"], [3, 1]),
        "level": sd.Choice([0.1, 1 / 3]),
    }
    sampled = law(X, inputs if declare else None)
    assert list(sampled.design.factors) == ["a", "k", "soil", "level", "rain"]
    found = values_of(sampled)
    np.testing.assert_allclose(found.pop("a"), X.pop("a"), rtol=1e-12)
    np.testing.assert_equal(found, X)


def test_the_law_is_exact_only_if_all_of_it_is_declared():
    X = frame()
    assert law(X, uniforms(*"abcd")).draws is None
    assert law(X, uniforms(*"abc")).draws == law(X).draws == 256
    assert law(X, {"a": stats.Uniform(a=0, b=1)}).unit[0, :, 0] == pytest.approx(X.a, abs=1e-11)


def test_a_long_column_is_binned():
    X = frame(5000, "ab")
    sampled = law(X)
    assert len(sampled.design.inputs[0].spec["values"]) == 1024
    np.testing.assert_allclose(values_of(sampled)["a"], X.a, atol=0.004)


@pytest.mark.parametrize(
    "form",
    [
        lambda X, _: (X.assign(member=range(len(X))), {}),
        lambda X, _: (X.assign(other=X.a * 2), {"names": ["a", "b"]}),
        lambda X, _: (X.to_numpy(), {"names": ["a", "b"]}),
        lambda X, _: (X.to_numpy(), {"inputs": uniforms("a", "b")}),
        lambda X, _: (X.to_dict("list"), {}),
        lambda X, _: (X.to_xarray(), {}),
        lambda X, _: (X.to_xarray().to_dataarray("name"), {}),
        lambda X, _: (need("polars").DataFrame(X.to_dict("list")), {}),
        lambda X, path: (X.to_csv(path, index=False) or path, {}),
    ],
)
def test_forms_of_x(form, tmp_path):
    X = frame(40, "ab")
    given, options = form(X, tmp_path / "x.csv")
    found = values_of(carried(sd.from_runs(given, X.a.to_numpy(), **options)))
    pd.testing.assert_frame_equal(pd.DataFrame(found), X)


def test_outputs_keep_their_labels_and_stay_lazy(tmp_path):
    X = frame(40, "ab")
    field = xr.DataArray(
        np.outer(np.arange(40.0), X.a), {"time": np.arange(40)}, ("time", "member")
    )
    outputs = sd.from_runs(X, xr.Dataset({"flow": field.chunk(), "area": field.time}))
    assert list(outputs) == ["flow"] and outputs.flow.chunks
    np.testing.assert_array_equal(outputs.flow.sel(arm="A", time=1), X.a)
    outputs.to_netcdf(tmp_path / "saved.nc", engine="h5netcdf")
    again = carried(xr.load_dataset(tmp_path / "saved.nc"))
    np.testing.assert_array_equal(again.unit, carried(outputs).unit)


def test_a_missing_value_fails_its_run_unless_every_run_lacks_it():
    Y = np.ones((30, 3))
    Y[:, 0], Y[4, 1], Y[7] = np.nan, np.inf, np.nan
    assert np.flatnonzero(sd.from_runs(frame(30), Y).status[0] == 2).tolist() == [4, 7]


def test_repeated_runs_count_once_unless_chance_explains_them():
    X = frame(50, "ab").iloc[np.arange(100) // 2].reset_index(drop=True)
    with pytest.warns(sd.SobolDaskWarning, match="50 of 100 runs repeat"):
        outputs = sd.from_runs(X, X.a.where(X.index != 0))
    assert outputs.row.values.tolist() == [1, *range(2, 100, 2)]
    dice = (frame(100, "ab") * 4).astype(int)
    assert sd.from_runs(dice, dice.a).sizes["sample"] == 100


def squared(X):
    return X.assign(c=(X.a - 0.5) ** 2)


def ordered(X):
    return X.assign(a=X[["a", "c"]].min(axis=1), c=X[["a", "c"]].max(axis=1))


def correlated(X):
    scores = stats.norm.ppf(X)
    return X.assign(c=stats.norm.cdf(0.6 * scores[:, 0] + 0.8 * scores[:, 2]))


def labelled(X):
    return X.assign(c=np.array(["u", "w", "v"])[(3 * X.a).astype(int)])


@pytest.mark.parametrize("couple", [squared, ordered, correlated, labelled])
def test_dependent_columns_share_an_index_or_are_refused(couple):
    X = couple(frame())
    with pytest.warns(sd.SobolDaskWarning, match=r"'a' and 'c' depend .* 'a\+c'"):
        sampled = law(X)
    assert sampled.design.factors == {"a+c": ("a", "c"), "b": ("b",), "d": ("d",)}
    pd.testing.assert_frame_equal(pd.DataFrame(values_of(sampled))[list(X)], X)
    with pytest.raises(sd.AnalysisError, match="'a' and 'c' depend on each other"):
        law(X, dependent="raise")
    grouped = law(X, groups={"fit": ["c", "a"], "rest": ["b", "d"]}, dependent="raise").design
    assert (list(grouped.joints), list(grouped.factors)) == (["fit"], ["fit", "rest"])
    assert len(law(X, dependent="ignore").design.factors) == 4


def test_a_group_is_merged_with_what_it_depends_on():
    with pytest.warns(sd.SobolDaskWarning):
        design = law(squared(frame()), groups={"g": ["a", "b"]}).design
    assert design.factors == {"g+c": ("a", "b", "c"), "d": ("d",)}


def test_columns_that_are_declared_independent_must_be():
    with pytest.raises(sd.AnalysisError, match="though they are declared as independent"):
        law(correlated(frame()), uniforms(*"abcd"))


def test_a_copula_is_fitted_or_declared_and_checked():
    X = correlated(frame(1024))
    ((one, other, value),) = law(X, dependent="copula").design.correlated
    assert (one, other, value) == ("a", "c", pytest.approx(0.6, abs=0.05))
    assert law(X, uniforms(*"abcd"), correlation={("a", "c"): 0.6}).draws is None
    with pytest.raises(sd.DefinitionError, match="do not follow the declared correlation"):
        law(X, correlation={("a", "c"): 0.2})


@pytest.mark.parametrize(
    ("couple", "message"),
    [(ordered, "does not describe"), (squared, "does not describe"), (labelled, "No Gaussian")],
)
def test_a_copula_that_does_not_fit_is_warned_of(couple, message):
    with pytest.warns(sd.SobolDaskWarning, match=message):
        law(couple(frame(1024)), dependent="copula")


def test_shares_of_a_whole_are_found_among_fifty_columns():
    rng = np.random.default_rng(0)
    X = np.hstack([rng.dirichlet(np.ones(20), 256).round(5), rng.random((256, 30))])
    assert dependent_sets(X) == [list(range(20))]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.random((128, 50)),
        lambda rng: rng.lognormal(0, 5, (64, 20)),
        lambda rng: rng.integers(0, 20, (200, 20)) // 19,
        lambda rng: qmc.LatinHypercube(24, rng=rng).random(100),
        lambda rng: qmc.Sobol(24, rng=rng).random(256),
    ],
)
def test_independent_columns_raise_no_alarm(draw):
    assert [dependent_sets(draw(np.random.default_rng(seed))) for seed in range(20)] == [[]] * 20


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"inputs": {"a": stats.uniform(0, 0.9)}}, "'a' is declared as uniform.*has the value"),
        ({}, {"inputs": {"a": stats.uniform(0, 1.1)}}, "would hardly give in 256 runs"),
        ({}, {"inputs": {"a": stats.beta(2, 1)}}, "would hardly give"),
        ({}, {"inputs": {"a": stats.randint(0, 2)}}, "has the value 0"),
        ({}, {"inputs": {"a": ["u", "v", "w"]}}, "has the value 0"),
        ({}, {"inputs": {"a": 0.5}}, "as a constant, but it varies"),
        ({}, {"inputs": {"z": stats.norm()}}, "'z' is declared, but the runs have no such column"),
        ({}, {"names": ["a", "z"]}, "no column 'z'"),
        ({}, {"groups": {"g": ["a", "z"]}}, "'z', which is not an input"),
        ({}, {"dependent": "drop"}, "dependent must be"),
        ({"b": lambda X: X.b.where(X.index != 3)}, {}, "'b' has no finite value in row 3"),
        ({"job": lambda X: X.index.astype(str)}, {}, "'job' has 256 different texts"),
    ],
)
def test_inputs_that_do_not_fit_are_refused_by_name(change, options, message):
    with pytest.raises(sd.DefinitionError, match=message):
        law(frame().assign(**change), **options)


def test_outputs_in_another_order_are_refused():
    X = frame()
    for Y in (X.a[::-1], {"y": X.a[::-1]}, X.a[::-1].rename_axis("run").to_xarray()):
        with pytest.raises(sd.AnalysisError, match="in different orders"):
            sd.from_runs(X, Y)


@pytest.mark.parametrize("p", [2, 3, 8])
@pytest.mark.parametrize("second_order", [False, True])
def test_a_sobol_design_is_no_ensemble(p, second_order):
    problem = {"num_vars": p, "names": list("abcdefgh")[:p], "bounds": [[0, 1]] * p}
    X = need("SALib.sample.sobol").sample(problem, 64, calc_second_order=second_order, seed=0)
    X = np.random.default_rng(0).permutation(X)
    with pytest.raises(sd.AnalysisError, match=r"Use sd\.from_salib"):
        sd.from_runs(X, X.sum(axis=1))


def test_runs_that_change_one_input_at_a_time_are_refused_and_a_grid_is_not():
    problem = {"num_vars": 8, "names": list("abcdefgh"), "bounds": [[0, 1]] * 8}
    morris = need("SALib.sample.morris").sample(problem, 20, seed=0)
    for X in (morris, np.vstack([np.eye(8) * step for step in (-1, 1, 2)])):
        with pytest.raises(sd.AnalysisError, match="one input at a time"):
            sd.from_runs(X, X.sum(axis=1))
    grid = np.indices((12, 12, 3)).reshape(3, -1).T
    assert len(carried(sd.from_runs(grid, grid.sum(axis=1))).design.factors) == 3


def test_another_tools_design_carries_its_inputs():
    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[0, 2]] * 3, "groups": list("ghg")}
    X = need("SALib.sample.sobol").sample(problem, 64, seed=0)
    outputs = sd.from_salib(problem, X, X)
    sampled = carried(outputs)
    assert (sampled.draws, sampled.design.arms[2:4]) == (None, ("AB:g", "AB:h"))
    np.testing.assert_allclose(2 * sampled.unit, outputs.y.sel(arm=["A", "B"]))
    assert carried(sd.from_salib(problem | {"bounds": [[0, 9]] * 3}, X, X)) is None
    with pytest.raises(sd.AnalysisError, match=r"use sd\.from_runs"):
        sd.from_salib(problem, np.random.default_rng(0).random((64, 3)), np.ones(64))


def test_too_few_runs_give_wide_intervals_and_a_warning():
    X = frame(12, "abcde")
    with pytest.warns(sd.SobolDaskWarning, match="only 12 samples"):
        found = sd.analyze(sd.from_runs(X, X.to_numpy() @ np.arange(5))).generalized
    assert (found.total_order_high - found.total_order_low > 0.8).all()
