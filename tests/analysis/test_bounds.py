from math import exp, log, sqrt

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import sobol_dask as sd
from sobol_dask.design.arms import FAILED, PENDING
from tests.reference import REFERENCES, TOY_UNIFORM_VARIANCE
from tests.support import outputs_of

TOY = REFERENCES["toy_uniform"]
RHO = sqrt(45)


@pytest.fixture(scope="module")
def toy():
    return outputs_of(TOY.model, TOY.inputs, 4000, sampler="random")


def signs(n):
    """(x1, 2·x2) for random signs, so that ρ² = Tr Σ = 5, V = 1, and the indices are 0.2, 0.8."""
    inputs = {name: stats.randint(0, 2) for name in ("x1", "x2")}
    return outputs_of(
        lambda x1, x2: np.stack([2 * x1 - 1, 4 * x2 - 2], -1), inputs, n, sampler="random"
    )


def test_bounds_match_values_worked_by_hand():
    n = 12_800
    bounds = sd.concentration_bounds(signs(n), rho=sqrt(5), variance=5, tolerance=0.25)
    # nV/128 = 100, t/(1 + t) = 1/5 and 9/8n = 0.000087890625.
    tail = exp(-4 * (12799 / 12800) ** 2) + exp(-100 * 0.249912109375**2)
    assert bounds.tail_corollary.item() == pytest.approx(tail)
    reach = sqrt(log(40) / 100)
    above, below = reach / (12799 / 12800 - reach), reach + 0.000087890625
    x1, x2 = bounds.sel(input="x1"), bounds.sel(input="x2")
    assert x2.first_order - x2.first_order_low == pytest.approx(above)
    assert x1.first_order_high - x1.first_order == pytest.approx(below)
    assert x2.total_order - x2.total_order_low == pytest.approx(below)
    assert x1.total_order_high - x1.total_order == pytest.approx(above)
    assert x1.first_order_low == 0
    # At s = 0.2 both denominators are 2, so each tail is about exp(−400 (1/8)²). At s = 0.8 the
    # upper one has 2.1. A total index is bounded through the closed index of the other input.
    low, high = 2 * exp(-6.25), exp(-6.25) + exp(-400 * (0.25 / 2.1) ** 2)
    assert_allclose(bounds.tail_proposition[..., 0], [[low, high], [high, low]], rtol=0.05)
    assert bounds.attrs["estimated"] == "nothing"


def test_the_uniform_toy_needs_27_million_samples_beside_a_few_hundred(toy):
    bounds = sd.concentration_bounds(toy, rho=RHO, variance=TOY_UNIFORM_VARIANCE, tolerance=[0.1])
    assert bounds.n_bound.item() == pytest.approx(2.7e7, rel=0.01)
    assert_allclose(
        bounds[["first_order_low", "first_order_high"]].to_dataarray(), [[0, 0], [1, 1]]
    )
    plain = sd.analyze(toy, estimator="janon").generalized.sel(output="y")
    for order in ("first_order", "total_order"):
        assert_allclose(bounds[order], plain[order])
        half = (plain[f"{order}_high"] - plain[f"{order}_low"]) / 2
        suggested = bounds.n_asymptotic.sel(order=order, error=0.1)
        assert_allclose(suggested, 4000 * (half / 0.1) ** 2, rtol=0.01, atol=1)


def test_at_the_smallest_n_the_tail_is_the_risk():
    options = {"rho": sqrt(5), "variance": 5, "tolerance": 0.5, "confidence": 0.9}
    n = int(sd.concentration_bounds(signs(100), **options).n_bound.item())
    tails = [sd.concentration_bounds(signs(m), **options).tail_corollary.item() for m in (n, n - 1)]
    assert tails[0] <= 0.1 < tails[1]


def test_it_says_what_was_estimated(toy):
    bounds = sd.concentration_bounds(toy, rho=RHO)
    assert bounds.attrs["estimated"] == "V"
    assert bounds.attrs["V"] == pytest.approx((TOY_UNIFORM_VARIANCE / 45) ** 2, rel=0.1)
    with pytest.warns(sd.SobolDaskWarning, match="ρ was estimated.*no guarantee"):
        bounds = sd.concentration_bounds(toy)
    assert bounds.attrs["estimated"] == "rho and V"
    assert bounds.attrs["rho"] == pytest.approx(np.linalg.norm(toy.y, axis=-1).max())


@pytest.mark.parametrize("weights", [np.array([4.0, 0.0]), np.array([[2.0, 1.0], [1.0, 3.0]])])
def test_weights_define_the_norm_whatever_the_chunks(toy, weights):
    factor = np.diag(np.sqrt(weights)) if weights.ndim == 1 else np.linalg.cholesky(weights)
    weighted = sd.concentration_bounds(toy.chunk(sample=900, dim_0=1), rho=20, weights=weights)
    mapped = sd.concentration_bounds(toy.copy(data={"y": toy.y.values @ factor}), rho=20)
    xr.testing.assert_allclose(weighted, mapped)
    assert weighted.attrs["largest_norm"] == pytest.approx(mapped.attrs["largest_norm"])


def test_a_run_above_rho_is_refused_in_any_arm(toy):
    outlier = toy.copy(deep=True)
    outlier.y[3, 3999] = [5.0, 5.0]
    with pytest.raises(sd.AnalysisError, match=r"norm 7\.07107, which is above rho"):
        sd.concentration_bounds(outlier.chunk(sample=900, dim_0=1), rho=RHO)


def test_other_samplers_are_refused(toy):
    with pytest.raises(sd.AnalysisError, match="sampler='sobol' does not give"):
        sd.concentration_bounds(outputs_of(TOY.model, TOY.inputs, 64), rho=RHO)
    unknown = toy.assign_coords(sample=np.arange(4000))
    with pytest.raises(sd.AnalysisError, match="do not say how they were drawn"):
        sd.concentration_bounds(unknown, rho=RHO)
    unknown["sample"].attrs["sampler"] = "random"
    assert sd.concentration_bounds(unknown, rho=RHO).attrs["n"] == 4000


@pytest.mark.parametrize("status", [FAILED, PENDING])
def test_a_run_that_is_not_done_is_refused(toy, status):
    broken = toy.copy(deep=True)
    broken.status[1, 5] = status
    with pytest.raises(sd.AnalysisError, match="s5a1"):
        sd.concentration_bounds(broken, rho=RHO)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.where(y["sample"] != 3), "NaN or infinite"),
        (lambda y: 0 * y + 1, "is constant"),
        (lambda y: y.assign(z=y.y), "Select one"),
        (lambda y: sd.project(y, "pca", m=2), "no longer independent"),
    ],
)
def test_outputs_that_have_no_bound_are_refused(toy, change, message):
    with pytest.raises(sd.AnalysisError, match=message):
        sd.concentration_bounds(change(toy), rho=RHO)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "auto"}, "'janon' only"),
        ({"weights": "unit_variance"}, "fixed beforehand"),
        ({"variance": 46}, "above ρ²"),
        ({"rho": -1}, "positive"),
        ({"rho": np.nan}, "positive"),
        ({"tolerance": 0}, "between 0 and 1"),
        ({"tolerance": "small"}, "between 0 and 1"),
        ({"confidence": 95}, "between 0 and 1"),
    ],
)
def test_mistakes_are_named(toy, options, message):
    with pytest.raises(sd.SobolDaskError, match=message):
        sd.concentration_bounds(toy, **{"rho": RHO, **options})
