"""Values that are drawn together: their laws, against closed forms and SciPy."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import sobol_dask as sd
from sobol_dask.design import Design
from tests.support import need, outputs_of, uniforms
from tests.text.workbooks import workbook

ROWS = {"a": [1.5, 2.5, 3.5], "n": [30, 10, 20], "soil": ["sand", "clay", "sand"]}
COVARIANCE = [[1.0, 1.6], [1.6, 4.0]]


def drawn(value, n=4096):
    design = Design.define({"j": value, "x": stats.uniform()}, seed=0)
    return design.values(design.codes(design.unit_points(n)), 0)


def rows_of(values, names):
    return Counter(zip(*(values[name].tolist() for name in names), strict=True))


def reloaded(design):
    return Design.from_json(json.loads(json.dumps(design.to_json())), design.fetch)


def totals(model, inputs, n=2048, **options):
    total = sd.analyze(outputs_of(model, inputs, n, **options)).generalized.total_order
    return dict(zip(total.input.values.tolist(), total.values.ravel().tolist(), strict=True))


def saved(path):
    pd.DataFrame(ROWS).to_csv(path / "rows.csv", sep=";", decimal=",")
    return path / "rows.csv"


@pytest.mark.parametrize(
    "table",
    [
        lambda _: ROWS,
        lambda _: pd.DataFrame(ROWS, index=[7, 8, 9]),
        lambda _: pd.DataFrame(ROWS).convert_dtypes(),
        lambda _: pd.DataFrame(ROWS).to_dict("records"),
        lambda _: pd.DataFrame(ROWS).to_records(index=False),
        lambda _: pd.DataFrame(ROWS).to_xarray(),
        lambda _: need("polars").DataFrame(ROWS),
        saved,
        lambda path: workbook(
            path / "r.xlsx", rows=[list(ROWS), *zip(*ROWS.values(), strict=True)]
        ),
    ],
)
def test_rows_are_drawn_whole_with_their_types(table, tmp_path):
    values = drawn(sd.Joint(table(tmp_path)), 768)
    counts = rows_of(values, ROWS)
    assert counts == pytest.approx(dict.fromkeys(zip(*ROWS.values(), strict=True), 256), abs=2)
    assert {tuple(map(type, row)) for row in counts} == {(float, int, str)}


def test_weights_and_a_constraint_set_the_odds_of_rows():
    table = ROWS | {"w": [1, 3, 4]}
    for joint in (
        sd.Joint(table, names=["a"], weights=[1, 3, 0]),
        sd.Joint(table, weights="w", constraint="soil == 'clay' or n > 25"),
    ):
        values = drawn(joint)
        assert "w" not in values and Counter(values["a"].tolist()) == {1.5: 1024, 2.5: 3072}


def test_the_order_of_rows_and_repeats_in_place_of_weights_change_nothing():
    repeated = sd.Joint(pd.DataFrame(ROWS).iloc[[2, 0, 1, 0]])
    designs = [
        Design.define({"j": j}, seed=0) for j in (repeated, sd.Joint(ROWS, weights=[2, 1, 1]))
    ]
    assert designs[0].differences(designs[1]) == []


def test_a_posterior_with_chains_and_an_array_in_each_draw():
    mu = np.arange(6.0).reshape(2, 3)
    theta = xr.DataArray(mu[..., None] * [1, 10], dims=("chain", "draw", "school"))
    values = drawn(sd.Joint(xr.Dataset({"mu": (("chain", "draw"), mu), "theta": theta.T})), 64)
    assert set(values["mu"]) == set(range(6))
    np.testing.assert_array_equal(values["theta"], values["mu"][:, None] * [1, 10])


def test_rows_with_no_names_are_one_array():
    years = np.arange(12.0).reshape(3, 4)
    assert {tuple(row) for row in drawn(sd.Joint(years), 16)["j"]} == set(map(tuple, years))
    assert set(drawn(sd.Joint(years, names=list("abcd")), 16)["c"]) == {2, 6, 10}


@pytest.mark.parametrize(
    ("source", "mean", "covariance"),
    [
        (stats.multivariate_normal([1, 2], COVARIANCE), [1, 2], COVARIANCE),
        (stats.multivariate_normal([1, 2], [[1, 2], [2, 4]], True), [1, 2], [[1, 2], [2, 4]]),
        (stats.multivariate_t([1, 2], COVARIANCE, 12), [1, 2], 1.2 * np.array(COVARIANCE)),
        (stats.dirichlet([1, 3]), [0.25, 0.75], np.array([[1, -1], [-1, 1]]) * 3 / 80),
        (stats.multinomial(4, [0.25, 0.75]), [1, 3], np.array([[1, -1], [-1, 1]]) * 0.75),
        (stats.gaussian_kde([[0, 0, 2, 2], [0, 2, 0, 2]], 0.5), [1, 1], np.eye(2) * 4 / 3),
        (stats.norm([1, 2], [1, 2]), [1, 2], np.diag([1, 4])),
        (stats.Uniform(a=[0, 0], b=[6, 6]), [3, 3], np.diag([3, 3])),
    ],
)
def test_scipys_laws_have_their_moments_and_are_rebuilt_from_the_record(source, mean, covariance):
    design = Design.define({"j": sd.Joint(source, names=["a", "b"])}, seed=0)
    codes = design.codes(unit := design.unit_points(1024))
    size = np.max(covariance)
    np.testing.assert_allclose(codes.mean(axis=(0, 1)), mean, atol=0.07 * np.sqrt(size))
    np.testing.assert_allclose(np.cov(np.vstack(codes).T), covariance, atol=0.12 * size)
    np.testing.assert_allclose(reloaded(design).codes(unit[:, 5:9]), codes[:, 5:9], rtol=1e-12)


@pytest.mark.slow
def test_the_joint_laws_of_openturns_and_chaospy():
    ot, cp = need("openturns"), need("chaospy")
    for law in (
        ot.Normal([1, 2], ot.CovarianceMatrix(COVARIANCE)),
        cp.MvNormal([1, 2], COVARIANCE),
    ):
        values = drawn(sd.Joint(law, names=["a", "b"]), 512)
        np.testing.assert_allclose(np.cov(values["a"], values["b"]), COVARIANCE, rtol=0.04)


@pytest.mark.parametrize("constraint", ["a < b", "not `b` - a <= 0", lambda b, a: a < b])
def test_a_constraint_gives_the_conditional_law(constraint):
    values = drawn(sd.Joint(uniforms("a", "b", "c"), constraint=constraint))
    assert (values["a"] < values["b"]).all()
    for name, law in {"a": stats.beta(1, 2), "b": stats.beta(2, 1), "c": stats.uniform()}.items():
        assert stats.kstest(values[name], law.cdf).pvalue > 0.01


def test_a_constraint_may_mix_kinds_and_be_rarely_met():
    parts = {"k": stats.randint(0, 10), "mode": ["on", "off"], "T [K]": stats.norm()}
    values = drawn(sd.Joint(parts, constraint="2 < k <= 4 and mode == 'on' and `T [K]` > 0"), 512)
    assert set(rows_of(values, ["k", "mode"])) == {(3, "on"), (4, "on")}
    assert values["T [K]"].mean() == pytest.approx(np.sqrt(2 / np.pi), abs=0.08)


@pytest.mark.parametrize(
    ("joint", "variance"),
    [
        (sd.Joint(stats.multivariate_normal([0, 0], COVARIANCE), names=["a", "b"]), 1.8),
        (sd.Joint({"a": [0, 1, 5], "b": [1, 3, 4]}, weights=[2, 1, 1]), 19 / 16),
        (sd.Joint(uniforms("a", "b"), constraint="a < b"), 1 / 18),
    ],
)
def test_a_joint_has_one_exact_index(joint, variance):
    found = totals(lambda a, b, c: a - b + c, {"fit": joint, "c": stats.norm(0, 0.5)})
    share = variance / (variance + 0.25)
    assert found == pytest.approx({"fit": share, "c": 1 - share}, abs=0.02)


def test_two_thousand_hourly_values_are_two_inputs():
    inputs = {"rain": stats.gamma(np.full(1000, 2.0)), "heat": stats.norm(np.arange(1000), 2)}
    found = totals(lambda rain, heat: (rain + heat).sum(axis=-1), inputs, 1024)
    assert found == pytest.approx({"rain": 1 / 3, "heat": 2 / 3}, abs=0.06)


def test_an_array_keeps_its_shape_and_whole_numbers():
    counts = drawn(stats.poisson(np.full((2, 3), 4.0)), 256)["j"]
    assert (counts.shape, counts.dtype) == ((256, 2, 3), np.int64)
    assert counts.mean() == pytest.approx(4, abs=0.02)


def test_a_study_grows_without_changing_its_first_points():
    inputs = {"r": stats.norm(np.zeros(100)), "j": sd.Joint(uniforms("a", "b"), constraint="a < b")}
    design = Design.define(inputs | {"t": sd.Joint(ROWS, names=["n"])}, seed=0)
    few, many = (d.codes(d.unit_points(n)) for d, n in ((design, 5), (reloaded(design), 70)))
    np.testing.assert_array_equal(few, many[:, :5])


def test_groups_and_subsets_take_a_joint_whole():
    inputs = {"x": stats.norm(), "fit": sd.Joint(ROWS), "rain": stats.norm([0, 0]), "g": 9.8}
    design = Design.define(inputs, groups={"both": ["rain", "x"]}, subsets=[("fit", "x")])
    assert design.factors == {"both": ("x", "rain"), "fit": ("a", "n", "soil")}
    from_b = design.mixed(np.arange(2.0)[:, None, None] * np.ones(6), np.arange(2, 5)[:, None])
    assert from_b[:, 0].tolist() == [[1, 0, 0, 0, 1, 1], [0, 1, 1, 1, 0, 0], [1, 1, 1, 1, 0, 0]]
    with pytest.raises(sd.DefinitionError, match="'a', which is drawn with the rest of 'fit'"):
        Design.define(inputs, subsets=[("a", "x")])


@pytest.mark.parametrize(
    ("make", "one", "other"),
    [
        (lambda v: sd.Joint(ROWS | {"a": [1.5, 2.5, v]}), 3.5, 3.5001),
        (lambda v: sd.Joint(ROWS | {"soil": ["sand", "clay", v]}), "silt", "sump"),
        (lambda v: sd.Joint(ROWS, weights=[1, 1, v]), 1, 1.01),
        (lambda v: stats.norm(np.r_[np.zeros(99), v]), 0, 1e-3),
        (lambda v: stats.Normal(mu=[0, v]) * 2, 0, 1e-3),
        (lambda v: stats.multivariate_normal([0, 0], [[1, v], [v, 1]]), 0.5, 0.51),
        (lambda v: sd.Joint(uniforms("a", "b"), constraint=f"a < {v} * b"), 1, 1.001),
        (lambda v: sd.Joint(uniforms("a", "b"), constraint=lambda a, b: a < v * b), 1, 1.1),
        (lambda v: sd.Joint({"a": stats.norm(v), "b": stats.norm()}, constraint="a < b"), 0, 1e-3),
    ],
)
def test_a_changed_law_is_noticed(make, one, other):
    stored = reloaded(Design.define({"j": make(one)}, seed=0))
    assert Design.define({"j": make(one)}, seed=0).differences(stored) == []
    assert Design.define({"j": make(other)}, seed=0).differences(stored)


@pytest.mark.parametrize(
    ("joint", "cause"),
    [
        (sd.Joint({"a": [1, 2], "b": [1]}), "equally long"),
        (sd.Joint({"a": [1.0, np.nan, 3]}), "'a' has no finite value in row 1"),
        (sd.Joint(pd.DataFrame({"s": ["u", np.nan, "v"]})), "'s' has no finite value in row 1"),
        (sd.Joint({"a": pd.date_range("2024", periods=2)}), "as numbers or text"),
        (sd.Joint({"a": [1, 1]}), "does not vary"),
        (sd.Joint(pd.DataFrame({"a": []})), "no rows"),
        (sd.Joint(3.5), "takes a table"),
        (sd.Joint(ROWS, names=["b"]), "no column 'b'"),
        (sd.Joint(ROWS, names="a"), "a list of different names"),
        (sd.Joint(np.eye(3), names=["a", "b"]), "2 names need as many columns"),
        (sd.Joint(ROWS, weights=[1, 2]), "3 rows need as many weights"),
        (sd.Joint(ROWS, weights=[-3.0, -2, -5]), "log weights"),
        (sd.Joint(ROWS, constraint="a > 9"), "no row meets"),
        (sd.Joint(stats.norm()), "needs no sd.Joint"),
        (sd.Joint(stats.dirichlet([1, 1]), weights=[1]), "for the rows of a table"),
        (sd.Joint(stats.dirichlet([1, 1]), names=["a"]), "1 names do not fit"),
        (stats.dirichlet, r"call stats.dirichlet\(...\)"),
        (stats.norm([0, 0], [1, -1]), "invalid at position 1"),
        (sd.Joint(uniforms("a", "b"), constraint="a + b == 1"), "holds in 0 of 10,000"),
        (sd.Joint(uniforms("a", "b"), constraint="a + b"), "true or false"),
        (sd.Joint(uniforms("a", "b"), constraint="a < x"), "names 'x'"),
        (sd.Joint(uniforms("a", "b"), constraint="a <"), "is not a condition"),
        (sd.Joint(uniforms("a", "b"), constraint="a.sum() < b"), "cannot have 'a.sum"),
        (sd.Joint(uniforms("a") | {"b": 2}), "'b' is a constant"),
        (sd.Joint({"x": [1, 2]}), "'x' is used twice"),
        (sd.Joint({"j": [1, 2], "k": [1, 2]}), "'j' is used twice"),
        (sd.Joint({"sample": [1, 2]}), "name of a dimension"),
    ],
)
def test_a_bad_joint_is_refused(joint, cause):
    with pytest.raises(sd.DefinitionError, match=cause):
        drawn(joint, 2)


def test_a_column_of_weights_that_is_not_used_as_such_is_warned_of():
    with pytest.warns(sd.SobolDaskWarning, match="write weights='weight'"):
        drawn(sd.Joint(ROWS | {"weight": [1, 2, 3]}), 2)


def test_the_columns_of_a_posterior_as_lists_are_warned_of():
    law = stats.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]])
    a, b = law.rvs(841, random_state=0).T.tolist()
    with pytest.warns(sd.SobolDaskWarning, match=r"'a', 'b' are lists of 841 .* sd\.Joint"):
        Design.define({"a": a, "b": b})
    # Grids, and choices that are spelled out, are meant to be independent.
    Design.define({"a": sorted(a), "b": sorted(b), "c": sd.Choice(a), "d": sd.Choice(b)})
