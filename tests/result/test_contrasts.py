from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from tests.reference import MASS_SPRING_CLOSED_M_K, MASS_SPRING_INTERACTION_M_K
from tests.result.examples import spring, spring_outputs, stated
from tests.support import outputs_of, uniforms


def ends(dataset, name):
    return [dataset[name + suffix].item() for suffix in ("_low", "", "_high")]


@pytest.mark.parametrize(("correlation", "half"), [(0, 0.05), (0.5, 0.0013**0.5), (1, 0.01)])
def test_a_difference_worked_by_hand(correlation, half):
    result = stated({"a": 0.5, "b": 0.3}, [0.03, 0.04], correlation=correlation)
    gap = result.difference("a", "b")
    assert ends(gap, "total_order") == pytest.approx([0.2 - half, 0.2, 0.2 + half])
    assert ends(result.difference("b", "a"), "first_order")[1] == pytest.approx(-0.2)


def test_without_a_covariance_the_half_widths_add():
    result = replace(stated({"a": 0.5, "b": 0.3}, [0.03, 0.04]), covariance=None)
    assert ends(result.difference("a", "b"), "total_order") == pytest.approx([0.13, 0.2, 0.27])


def test_intervals_wider_than_the_normal_law_widen_the_difference_too():
    narrow = stated({"a": 0.5, "b": 0.3}, [0.03, 0.04])
    wide = replace(stated({"a": 0.5, "b": 0.3}, [0.06, 0.08]), covariance=narrow.covariance)
    assert ends(wide.difference("a", "b"), "total_order") == pytest.approx([0.1, 0.2, 0.3])


def test_a_split_worked_by_hand():
    shares = stated({"a": 0.7}, 0.03, first={"a": 0.2}).split("a")
    assert shares.share.dims == ("output", "part")
    assert ends(shares.sel(part="alone"), "share") == pytest.approx([0.17, 0.2, 0.23])
    assert ends(shares.sel(part="others"), "share") == pytest.approx([0.27, 0.3, 0.33])
    half = 0.03 * 2**0.5
    expected = [0.5 - half, 0.5, 0.5 + half]
    assert ends(shares.sel(part="interaction"), "share") == pytest.approx(expected)


@pytest.mark.parametrize("arms", [{"subsets": [("m", "k")]}, {"second_order": True}])
def test_the_interaction_of_mass_and_stiffness(arms):
    result = sd.analyze(spring_outputs(4096, **arms), per_coordinate=False)
    low, value, high = ends(result.interaction("k", "m"), "interaction")
    assert value == pytest.approx(MASS_SPRING_INTERACTION_M_K, abs=0.04)
    assert low < value < high < low + 0.15


def test_a_subset_is_found_by_its_label_or_its_members_in_any_order():
    shares = spring().split(("k", "m"))
    xr.testing.assert_identical(shares, spring().split("m+k"))
    assert shares.share.sum().item() == pytest.approx(1)
    assert shares.share.sel(part="alone").item() == pytest.approx(MASS_SPRING_CLOSED_M_K, abs=0.05)


def test_an_input_whose_name_has_a_plus_is_not_taken_for_a_subset():
    outputs = outputs_of(lambda **x: x["a"] * x["b"] + x["a+b"], uniforms("a", "b", "a+b"), 256)
    with pytest.raises(sd.AnalysisError, match=r"extend\(subsets=\[\('a', 'b'\)\]\)"):
        sd.analyze(outputs).interaction("a", "b")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.difference("m", "mass"), "no index for 'mass'. The result has 'm', 'c'"),
        (lambda r: r.difference("m", ("m",)), "given twice"),
        (lambda r: r.interaction("m+k", "k"), "both hold 'k'"),
        (lambda r: r.interaction("m+k", "l"), r"subsets=\[\('k', 'l', 'm'\)\]"),
        (lambda r: r.split(("m", "l")), r"subsets=\[\('m', 'l'\)\]"),
        (lambda r: r.split(()), "empty subset"),
        (lambda r: r.split(3), "no index for '3'"),
    ],
)
def test_a_question_that_the_result_cannot_answer(ask, message):
    with pytest.raises(sd.AnalysisError, match=message):
        ask(spring())


def coverage(sampler, seeds):
    """The model's terms have variances 1, 4, 1 and 0.75, in twelfths."""

    def model(x1, x2, x3):
        return x1 + 2 * x2 + x3 + 3 * (x1 - 0.5) * (x2 - 0.5)

    hits = []
    for seed in range(seeds):
        options = {"seed": seed, "sampler": sampler, "subsets": [("x1", "x2")]}
        outputs = outputs_of(model, uniforms("x1", "x2", "x3"), 1024, **options)
        result = sd.analyze(outputs, per_coordinate=False)
        checks = [
            (result.interaction("x1", "x2"), "interaction", 0.75),
            (result.difference("x2", "x1"), "first_order", 3),
            (result.difference("x1", "x3"), "total_order", 0.75),
            (result.split("x1").sel(part="interaction"), "share", 0.75),
        ]
        spans = [(ends(dataset, name), truth / 6.75) for dataset, name, truth in checks]
        hits.append([low <= truth <= high for (low, _, high), truth in spans])
    return np.mean(hits, axis=0)


@pytest.mark.slow
def test_intervals_of_contrasts_cover_at_the_nominal_rate():
    # Three standard errors of a rate over 400 seeds.
    assert coverage("random", 400) == pytest.approx(0.95, abs=0.033)


@pytest.mark.slow
def test_intervals_of_contrasts_cover_under_the_default_sampler():
    assert coverage("sobol", 150).min() >= 0.9
