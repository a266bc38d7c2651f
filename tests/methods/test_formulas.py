"""Each estimator against a transcription of its source, or against a peer."""

import numpy as np
import pytest
from scipy import stats

import sobol_dask as sd
from sobol_dask.methods.pick_freeze import reduction
from tests.reference import REFERENCES, TIME, mass_spring
from tests.support import need, outputs_of

Z = stats.norm.ppf(0.975)
INPUTS = REFERENCES["mass_spring"].inputs


def spring(n=300, sampler="random", **options):
    def model(**inputs):
        return 3 + mass_spring(**inputs, t=TIME[19:300:40])

    return outputs_of(model, INPUTS, n, sampler=sampler, **options)


def arm(outputs, label):
    return outputs.y.sel(arm=label).values


def paper(y, yu):
    """S_{u,N} and σ², written as the paper writes them, sums and all."""
    n, k = y.shape
    mean = [sum((y[i, l] + yu[i, l]) / 2 for i in range(n)) / n for l in range(k)]
    numerator = sum(sum(y[:, l] * yu[:, l]) / n - mean[l] ** 2 for l in range(k))
    denominator = sum(sum((y[:, l] ** 2 + yu[:, l] ** 2) / 2) / n - mean[l] ** 2 for l in range(k))
    s = numerator / denominator
    u = [(y[:, l] - mean[l]) * (yu[:, l] - mean[l]) for l in range(k)]
    v = [(y[:, l] - mean[l]) ** 2 + (yu[:, l] - mean[l]) ** 2 for l in range(k)]

    def double_sum(first, second):
        return sum(np.cov(one, other, bias=True)[0, 1] for one in first for other in second)

    a = 1 / denominator
    b = -a / 2 * s
    return s, a**2 * double_sum(u, u) + b**2 * double_sum(v, v) + 2 * a * b * double_sum(u, v)


def estimate_and_sigma2(indices, order, n):
    half_width = (indices[f"{order}_high"] - indices[f"{order}_low"]).item() / 2
    return indices[order].item(), n * (half_width / Z) ** 2


@pytest.mark.parametrize("chunks", [None, {"sample": 70, "dim_0": 3}])
def test_janon_is_the_papers_estimator_with_the_papers_variance(chunks):
    outputs = spring()
    result = sd.analyze(outputs.chunk(chunks) if chunks else outputs, estimator="janon")
    for name in INPUTS:
        a, b, ab = (arm(outputs, label) for label in ("A", "B", f"AB:{name}"))
        for indices, part in [
            (result.generalized, slice(None)),
            (result.per_coordinate["y"].isel(dim_0=4), slice(4, 5)),
        ]:
            own = indices.sel(input=name)
            expected = paper(b[:, part], ab[:, part])
            assert estimate_and_sigma2(own, "first_order", 300) == pytest.approx(
                expected, abs=1e-10
            )
            closed, sigma2 = paper(a[:, part], ab[:, part])
            found = estimate_and_sigma2(own, "total_order", 300)
            assert found == pytest.approx((1 - closed, sigma2), abs=1e-10)


def test_janons_second_order_is_the_papers_interaction():
    outputs = spring(second_order=True)
    found = sd.analyze(outputs, estimator="janon").generalized.second_order
    closed, m, k = (
        paper(arm(outputs, one), arm(outputs, other))[0]
        for one, other in [("BA:m", "AB:k"), ("B", "AB:m"), ("B", "AB:k")]
    )
    assert found.sel(input="m", other="k").item() == pytest.approx(closed - m - k, abs=1e-10)
    assert found.sel(input="k", other="m").item() == found.sel(input="m", other="k").item()
    assert np.isnan(np.diag(found.values[0])).all()


def test_saltelli_agrees_with_scipy():
    outputs = spring(256, "sobol")
    y = outputs.y.values.transpose(0, 2, 1)
    peer = stats.sobol_indices(
        func={"f_A": y[0].copy(), "f_B": y[1].copy(), "f_AB": y[2:].copy()}, n=256
    )
    result = sd.analyze(outputs, estimator="saltelli")
    indices, variance = result.per_coordinate["y"], y[:2].var(axis=(0, 2))
    np.testing.assert_allclose(indices["mean"], y[:2].mean(axis=(0, 2)), rtol=1e-12)
    np.testing.assert_allclose(indices["variance"], variance, rtol=1e-12)
    for order in ("first_order", "total_order"):
        np.testing.assert_allclose(indices[order].T, getattr(peer, order), atol=1e-12)
        weighted = variance @ getattr(peer, order) / variance.sum()
        np.testing.assert_allclose(result.generalized[order][0], weighted, atol=1e-12)


def test_saltellis_second_order_agrees_with_salib():
    salib = need("SALib.analyze.sobol")
    outputs = spring(256, second_order=True).isel(dim_0=2)
    outputs -= outputs.sel(arm=["A", "B"]).mean()
    a, b, ab_m, ab_k, ba_m = (arm(outputs, x) for x in ("A", "B", "AB:m", "AB:k", "BA:m"))
    found = sd.analyze(outputs, estimator="saltelli").generalized.second_order
    expected = salib.second_order(a, ab_m, ab_k, ba_m, b)
    assert found.sel(input="m", other="k").item() == pytest.approx(expected, abs=1e-12)


def test_auto_is_the_papers_estimator_with_controls_regressed_out():
    outputs = spring(sampler="sobol")
    result = sd.analyze(outputs)
    centred = outputs.y.values - outputs.y.values[:2].mean(axis=(0, 1))
    for indices, part in [
        (result.generalized.isel(output=0), slice(None)),
        (result.per_coordinate["y"].isel(dim_0=4), slice(4, 5)),
    ]:
        y = centred[..., part]
        inner = np.einsum("aik,bik->abi", y, y)
        for c in range(2, 6):
            aa, bb, cc = inner[0, 0], inner[1, 1], inner[c, c]
            regressors = np.column_stack([np.ones(300), inner[0, 1], aa - cc, bb - cc])
            terms = np.column_stack([inner[1, c], (bb + cc) / 2])
            u, v = np.linalg.lstsq(regressors, terms)[0][0]
            assert indices.first_order[c - 2].item() == pytest.approx(u / v, abs=1e-10)
            variance = ((aa + cc).mean() / 2 + (y**2).sum(axis=2).mean()) / 2
            jansen = ((y[0] - y[c]) ** 2).sum(axis=1).mean() / 2
            assert indices.total_order[c - 2].item() == pytest.approx(jansen / variance, abs=1e-12)


@pytest.mark.parametrize("estimator", ["janon", "saltelli", "auto"])
@pytest.mark.parametrize("weights", [None, np.eye(8) + 0.5])
def test_a_short_pilot_barely_moves_intervals_and_leaves_named_estimates_exact(
    estimator, weights, monkeypatch
):
    outputs = spring(512, second_order=True, subsets=[("m", "k")])
    exact = sd.analyze(outputs, estimator=estimator, weights=weights)
    monkeypatch.setattr(reduction, "CENTRE_VALUES", 0)
    piloted = sd.analyze(outputs, estimator=estimator, weights=weights)
    for one, other in [
        (exact.generalized, piloted.generalized),
        (exact.per_coordinate["y"], piloted.per_coordinate["y"]),
    ]:
        np.testing.assert_allclose(other["variance"], one["variance"], rtol=1e-12)
        for order in ("first_order", "total_order", "second_order"):
            widths = [(x[f"{order}_high"] - x[f"{order}_low"]).values for x in (one, other)]
            change = widths[1] / widths[0] - 1
            assert 0 < np.nanmedian(np.abs(change)) < (0.15 if order == "second_order" else 0.03)
            # The slopes of auto's controls are fitted about the pilot's centre.
            allowed = 0.1 * widths[0] if estimator == "auto" else 1e-12
            assert not (np.abs(other[order] - one[order]) > allowed).any()
