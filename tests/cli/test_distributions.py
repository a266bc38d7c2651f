"""Plain parameter names mean what they say: checked on moments and ranges worked by hand."""

import math
from math import inf

import numpy as np
import pytest

from sobol_dask.cli.studyfile.inputs import build_input
from sobol_dask.design.inputs import Input

HALF_NORMAL = math.sqrt(2 / math.pi)


@pytest.mark.parametrize(
    ("family", "parameters", "mean", "sd", "support"),
    [
        ("uniform", {"low": 10, "high": 12}, 11, 2 / math.sqrt(12), (10, 12)),
        ("Log-Uniform", {"low": 1, "high": math.e}, math.e - 1, 0.491971, (1, math.e)),
        ("normal", {"Mean": 3, "SD": 2}, 3, 2, (-inf, inf)),
        ("normal", {"mean": 3, "sd": 2, "low": 3}, 3 + 2 * HALF_NORMAL, 1.205621, (3, 83)),
        ("normal", {"mean": 3, "sd": 2, "high": 3}, 3 - 2 * HALF_NORMAL, 1.205621, (-77, 3)),
        ("normal", {"mean": 3, "sd": 2, "low": 1, "high": 5}, 3, 1.079120, (1, 5)),
        ("lognormal", {"mean": 5, "sd": 0.4}, 5, 0.4, (0, inf)),
        ("lognormal", {"log_mean": 5, "log_sd": 0.4}, 160.7741, 66.9697, (0, inf)),
        ("lognormal", {"median": 2, "geometric_sd": math.e}, 3.297443, 4.322395, (0, inf)),
        ("triangular", {"low": 1, "mode": 2, "high": 6}, 3, math.sqrt(21 / 18), (1, 6)),
        ("pert", {"low": 1, "mode": 2, "high": 9}, 3, math.sqrt(12 / 7), (1, 9)),
        ("beta", {"alpha": 2, "beta": 3, "low": 10, "high": 20}, 14, 2, (10, 20)),
        ("gamma", {"shape": 4, "scale": 3}, 12, 6, (0, inf)),
        ("gamma", {"mean": 12, "sd": 6}, 12, 6, (0, inf)),
        ("weibull", {"shape": 2, "scale": 2, "low": 1}, 2.772454, 0.926503, (1, inf)),
        ("exponential", {"mean": 4}, 4, 4, (0, inf)),
        ("gumbel", {"mode": 1, "scale": 2}, 1 + 2 * np.euler_gamma, 2.565100, (-inf, inf)),
        ("integer", {"low": 1, "high": 6}, 3.5, math.sqrt(35 / 12), (1, 6)),
        ("poisson", {"mean": 9}, 9, 3, (0, inf)),
        ("binomial", {"trials": 100, "probability": 0.2}, 20, 4, (0, 100)),
        ("scipy.chi2", {"df": 8, "loc": 1}, 9, 4, (1, inf)),
    ],
)
def test_moments_and_range(family, parameters, mean, sd, support):
    distribution = build_input({"distribution": family, **parameters})
    assert (distribution.mean(), distribution.std()) == pytest.approx((mean, sd), rel=1e-5)
    defined = Input.define("x", distribution)
    assert defined.bounds == pytest.approx(support)
    # `extend` on a bare store has only the record to go by.
    u = np.array([0.1, 0.9])
    np.testing.assert_array_equal(Input("x", defined.spec).quantile(u), distribution.ppf(u))


@pytest.mark.parametrize(
    ("entry", "description"),
    [
        (9.81, "constant 9.81"),
        ("steel", "constant 'steel'"),
        ([1, 2, 3], "choice of 1, 2, 3"),
        (
            {"distribution": "choice", "values": [1, 2], "weights": [3, 1]},
            "choice of 1, 2 with probabilities 0.75, 0.25",
        ),
        ({"distribution": "seed"}, "seed"),
    ],
)
def test_inputs_that_are_not_distributions(entry, description):
    assert Input.define("x", build_input(entry)).describe() == description
