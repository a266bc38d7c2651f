from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sobol_dask as sd
from sobol_dask.report.findings import findings
from sobol_dask.report.phrases import at_least, at_most
from tests.result.examples import awkward, spring, stated
from tests.support import outputs_of, uniforms


def said(result, output="y", **options):
    return {finding.topic: finding.words for finding in findings(result, output, **options)}


def test_verdicts_follow_the_intervals_and_not_the_estimates():
    total = {"big": 0.8, "likely": 0.06, "unlikely": 0.04, "tiny": 0.001}
    words = said(stated(total, [0.015, 0.0205, 0.0205, 0.00105]))
    assert words["Which inputs matter"].startswith("“big” (78% to 82%). ")
    assert words["Which can be fixed"].startswith("“tiny” can be fixed")
    assert "at most 0.3%" in words["Which can be fixed"]
    assert words["Not yet decided"].startswith("“likely” (3.9% to 8.1%) and “unlikely” (1.9% to")


def test_many_small_inputs_cannot_all_be_fixed():
    words = said(stated({f"x{i}": 1 / 30 for i in range(30)}, 0.002))
    assert words["Which inputs matter"].startswith("No single input")
    assert words["Which can be fixed"].startswith("“x0” can be fixed")
    assert words["Which can be fixed"].endswith("could leave out up to 100%.")


def test_an_input_that_is_small_overall_but_rules_one_coordinate():
    def model(a, b):
        return np.stack([100 * a, 100 * a, b], axis=-1)

    outputs = outputs_of(model, uniforms("a", "b"), 256).rename(dim_0="time")
    result = sd.analyze(outputs.assign_coords(time=("time", [0.5, 1, 1.5], {"units": "s"})))
    words = said(result)["Which can be fixed"]
    assert words.startswith("“b” can be fixed")
    assert "“b” may matter" in words
    assert words.endswith("at time = 1.5 s.")


@pytest.mark.parametrize(("correlation", "separated"), [(0, False), (0.9, True)])
def test_ranks_are_judged_by_the_difference_and_not_by_overlap(correlation, separated):
    words = said(stated({"a": 0.4, "b": 0.43, "c": 0.1}, 0.03, correlation=correlation))["Ranking"]
    assert "the order is “b”, “a”, “c”. " in words
    assert words.endswith("from the next." if separated else "cannot separate “b” from “a”.")


def test_interaction_is_claimed_only_when_its_interval_clears_zero():
    total = {"a": 0.7, "b": 0.7}
    clear = stated(total, [0.03, 0.04], first={"a": 0.3, "b": 0.295})
    assert said(clear)["Interaction"].startswith("35% to 46% of the variance")
    assert "inputs not analysed" in said(clear, every_input=False)["Interaction"]
    unclear = stated(total, [0.03, 0.04], first={"a": 0.5, "b": 0.47005})
    assert said(unclear)["Interaction"].startswith("None is shown. At most 8% ")


def test_the_mass_spring_findings():
    words = said(spring())
    assert words["Which inputs matter"].count("“") == 3
    assert words["Which can be fixed"].startswith("“c” can be fixed")
    assert "The pair “m” and “k”" in words["Interaction"]


def test_a_projection_limits_what_is_claimed():
    result = stated({"a": 1.0}, 0.01)
    projected = result.generalized.assign(variance_kept=("output", [0.031]))
    assert "keeps 3.1% of its variance" in said(replace(result, generalized=projected))["Scope"]


def test_a_constant_output_gets_no_verdict():
    assert list(said(awkward(), "..").values()) == ["None: this output was the same in every run."]


@given(st.floats(0, 1))
def test_percentages_are_rounded_outwards(share):
    low, high = (float(words(share).rstrip("%")) for words in (at_least, at_most))
    assert low - 1e-9 <= 100 * share <= high + 1e-9
    assert high - low <= 1 + 1e-9
