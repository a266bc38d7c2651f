"""A budget of runs: what it buys, when it stops, and how it resumes."""

import functools
import warnings

import numpy as np
import pytest
from scipy import stats

import sobol_dask as sd
from sobol_dask.methods import budget
from sobol_dask.methods.budget import Size
from tests.support import lines, logged, runs_of, uniforms

X3 = uniforms("x1", "x2", "x3")


def smooth(x1, x2, x3):
    return np.exp(x1 * x2) + x3


def rough(x1, x2, x3):
    return x3 + 1.0 * (np.sin(60 * x1 * x2) > 0)


def test_a_budget_is_never_passed_and_goes_on_when_raised(store, client, tmp_path):
    model, options = logged(smooth, tmp_path / "log"), {"store": store, "client": client}
    for most in (70, 70, 100):
        result = sd.sobol_indices(model, X3, budget=most, seed=0, progress=False, **options)
        assert len(lines(tmp_path / "log")) == most == result.attrs["runs"] + 2  # Two repeats.
        assert (result.attrs["stopped"], result.attrs["paired"]) == ("budget", 0)
    plan = sd.Study.open(store).plan(budget=500)
    assert "at most 500 runs in all" in repr(plan) and "98 plain runs" in repr(plan)


def test_a_smooth_model_stops_early_on_plain_runs(client):
    options = {"client": client, "vectorized": True, "progress": False}
    result = sd.sobol_indices(smooth, X3, budget=5000, half_width=0.03, seed=0, **options)
    assert (result.attrs["stopped"], result.attrs["runs"]) == ("precision", 64)


def test_each_step_fills_the_workers_and_stays_within_the_budget():
    @functools.cache
    def result_of(n, paired):
        with warnings.catch_warnings(action="ignore"):  # Of few samples.
            return sd.analyze(runs_of(rough, X3, n, paired=paired))

    for most, slots, least in [(10**4, 1, 64), (10**4, 500, 496), (300, 500, 232), (70, 1, 2)]:
        options = {"budget": most, "half_width": None, "slots": slots}
        size = budget.decide(Size(64, 0, 5), result_of, **options)
        assert 64 + least <= size.runs <= most and size.paired <= size.n
        plain = budget.decide(Size(64, 0, 5), result_of, may_pair=False, **options)
        assert plain.paired == 0


@pytest.mark.slow
def test_a_rough_model_gets_arms_and_an_interrupted_study_decides_the_same(tmp_path, client):
    def model(x1, x2, x3):
        if (tmp_path / "outage").exists() and len(lines(tmp_path / "log")) > 200:
            raise OSError("outage")
        return rough(x1, x2, x3)

    def spend(name, **more):
        options = {"store": tmp_path / name, "client": client, "progress": False, **more}
        return sd.sobol_indices(logged(model, tmp_path / "log"), X3, budget=900, seed=0, **options)

    (tmp_path / "outage").touch()
    with pytest.raises((sd.AnalysisError, sd.ModelError), match="fail"):
        spend("broken")
    (tmp_path / "outage").unlink()
    resumed, calm = spend("broken", retry_failed=True), spend("calm")
    assert calm.attrs["paired"] >= 64 and 890 < calm.attrs["runs"] <= 898
    assert resumed.attrs == calm.attrs and resumed.generalized.equals(calm.generalized)


@pytest.mark.slow
def test_correlated_inputs_get_only_plain_runs(client):
    inputs, options = dict.fromkeys(X3, stats.uniform()), {"client": client, "progress": False}
    result = sd.sobol_indices(rough, inputs, budget=400, correlation={("x1", "x3"): 0.5}, **options)
    assert (result.attrs["n"], result.attrs["paired"]) == (398, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 2}, "budget must be a whole number of at least 4"),
        ({"budget": 100, "max_runs": 100}, "Keep one"),
        ({"budget": 100, "n": 200}, "over the budget of 100"),
        ({"budget": 100, "estimator": "janon"}, "needs arms on every sample"),
    ],
)
def test_a_budget_that_cannot_be_kept_is_refused_before_any_run(options, message):
    with pytest.raises(sd.DefinitionError, match=message):
        sd.sobol_indices(smooth, X3, **options)
