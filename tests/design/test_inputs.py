import json
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import sobol_dask as sd
from sobol_dask.design import Design
from tests.support import uniforms


def drawn(value, n=1024):
    design = Design.define({"x": value, "other": stats.uniform()}, seed=0)
    return design.values(design.codes(design.unit_points(n)), 0)["x"].tolist()


def reloaded(design):
    return Design.from_json(json.loads(json.dumps(design.to_json())))


@pytest.mark.parametrize(
    "values", [{1, 2, 3}, ["sand", "clay", "silt"], (None, 2.5, "x"), range(3)]
)
def test_categories_are_equally_likely_and_keep_their_type(values):
    counts = Counter((type(value), value) for value in drawn(values))
    assert set(counts) == {(type(value), value) for value in values}
    assert all(abs(count - 1024 / 3) < 2 for count in counts.values())


def test_weights_set_the_odds():
    assert Counter(drawn(sd.Choice(["a", "b"], weights=[3, 1]))) == {"a": 768, "b": 256}


@pytest.mark.parametrize(
    ("distribution", "mean", "kind"),
    [
        (stats.norm(5, 2), 5, float),
        (stats.Normal(mu=5, sigma=2), 5, float),
        (stats.Uniform(a=1, b=3) * 2 + 1, 5, float),
        (stats.truncate(stats.Normal(), lb=0), np.sqrt(2 / np.pi), float),
        (stats.rv_histogram(([1, 3], [0, 1, 2])), 1.25, float),
        (stats.poisson(4), 4, int),
        (stats.Binomial(n=10, p=0.3), 3, int),
        (stats.rv_discrete(values=([0.5, 2.0], [0.5, 0.5])), 1.25, float),
    ],
)
def test_distributions_give_finite_values_with_their_mean(distribution, mean, kind):
    values = drawn(distribution)
    assert {type(value) for value in values} == {kind}
    assert np.mean(values) == pytest.approx(mean, abs=0.01)


def test_seeds_are_distinct_positive_32_bit_integers():
    seeds = drawn(sd.Seed())
    assert len(set(seeds)) == 1024
    assert all(type(seed) is int and 0 < seed < 2**31 for seed in seeds)


@pytest.mark.parametrize("value", [3, 2.5, "fine", None, True, np.float64(1.5)])
def test_a_constant_reaches_the_model_and_has_no_arm(value):
    assert drawn(value, 4) == [value] * 4
    assert Design.define({"x": value, "y": stats.norm()}).arms == ("A", "B", "AB:y")


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (stats.uniform(0, -1), "scale must be positive"),
        (stats.norm(0, 0), "scale must be positive"),
        (stats.Uniform(a=2, b=1), "lower bound"),
        (stats.norm, r"call stats.norm\(...\)"),
        (stats.Normal, r"call Normal\(...\)"),
        (np.arange(3), "functools.partial"),
        ([], "at least one"),
        (["a", "a", "b"], "repeated"),
        ([[1], [2], [3]], "category must be"),
        (sd.Choice([1, 2], weights=[1, -1]), "positive weights"),
    ],
)
def test_a_bad_input_is_refused_by_name(value, cause):
    with pytest.raises(sd.DefinitionError, match=f"'Thickness \\[m\\]'.*{cause}"):
        Design.define({"Thickness [m]": value, "x": stats.norm()})


def test_two_numbers_may_be_meant_as_bounds():
    with pytest.warns(sd.SobolDaskWarning, match=r"stats.Uniform\(a=10, b=12\)"):
        assert set(drawn([10, 12])) == {10, 12}


@pytest.mark.parametrize(
    ("inputs", "options", "cause"),
    [
        (uniforms("sample"), {}, "'sample' has the name of a dimension"),
        ({"a": 1}, {}, "No input varies"),
        ([stats.norm()], {}, "must be a dict"),
        (uniforms(*map(str, range(1001))), {}, "limit of 1,000"),
        (uniforms("a"), {"sampler": "lhs"}, "'sobol' or 'random'"),
        (uniforms("a"), {"seed": -1}, "seed must be"),
        (uniforms("a"), {"second_order": True}, "at least two"),
        (uniforms("a", "b"), {"groups": {"g": ["a", "c"]}}, "'c', which is not an input"),
        (uniforms("a", "b"), {"groups": {"g": ["a"], "h": ["a", "b"]}}, "'a' is in two groups"),
        (uniforms("a", "b"), {"groups": {"a": ["b"]}}, "'a' has the name of an input"),
        (uniforms("a", "b"), {"subsets": ("a", "b")}, "must be a list of input names"),
        (uniforms("a", "b") | {"c": 1}, {"subsets": [("a", "c")]}, "'c', which is a constant"),
        (uniforms("a", "b", "a+b"), {"subsets": [("a", "b")]}, "which is taken"),
    ],
)
def test_a_bad_definition_is_refused(inputs, options, cause):
    with pytest.raises(sd.DefinitionError, match=cause):
        Design.define(inputs, **options)


def test_arms_take_the_right_columns_from_b():
    design = Design.define(
        uniforms("x1", "x2", "x3"),
        groups={"a": ["x2"], "z": ["x3", "x1"]},
        subsets=[("x1", "a"), ("a", "x1"), ("z",)],
        second_order=True,
    )
    assert dict(zip(design.arms, reloaded(design).from_b.astype(int).tolist(), strict=True)) == {
        "A": [0, 0, 0],
        "B": [1, 1, 1],
        "AB:z": [1, 0, 1],
        "AB:a": [0, 1, 0],
        "AB:x1+a": [1, 1, 0],
        "BA:z": [0, 1, 0],
        "BA:a": [1, 0, 1],
    }
    assert design.arms[2:4] == ("AB:z", "AB:a")


def test_a_stored_definition_draws_the_same_values():
    inputs = {"a": stats.lognorm(0.4, scale=2), "b": stats.Uniform(a=1, b=2), "c": ["x", "y"]}
    design = Design.define(inputs | {"d": stats.randint(1, 7), "e": sd.Seed()})
    unit = design.unit_points(32)
    np.testing.assert_array_equal(reloaded(design).codes(unit), design.codes(unit))


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        (stats.uniform(10, 2), stats.Uniform(a=10, b=12), True),
        (stats.uniform(10, 2), stats.uniform(10, 2.0001), False),
        (stats.norm(0, 1e-12), stats.norm(0, 2e-12), False),
        (stats.bernoulli(0.30), stats.bernoulli(0.301), False),
        (["a", "b"], ["b", "a"], False),
    ],
)
def test_definitions_compare_by_what_they_draw(one, other, same):
    designs = [Design.define({"x": value}, seed=0) for value in (one, other)]
    assert (designs[0].differences(reloaded(designs[1])) == []) is same
