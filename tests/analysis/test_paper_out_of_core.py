"""Projection, matrix indices and bounds on outputs that are never in memory whole."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sobol_dask as sd
from tests.support import outputs_of, uniforms


def lazy_lines(n, k, chunks):
    """x1 + 2√3·x2·t on (−1, 1), made a block at a time. Its indices are 0.2 and 0.8."""
    x = outputs_of(
        lambda **x: np.stack([*x.values()], -1), uniforms("x1", "x2"), n, sampler="random"
    )
    t = np.linspace(-1, 1, k)
    inputs = da.from_array(x.y.values, (4, chunks[0], 2))
    values = inputs[..., :1] + inputs[..., 1:] * da.from_array(np.sqrt(12) * t, chunks[1])
    return xr.DataArray(values, {**x.coords, "time": t}, ("arm", "sample", "time"))


def peak_of(call):
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="synchronous"):
            return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["legendre", "pca"])
@pytest.mark.parametrize("shape", [(2**15, 400, (512, 400)), (512, 25_000, (64, 2500))])
def test_projection_holds_a_small_part_of_a_tall_or_a_wide_output(basis, shape):
    lines = lazy_lines(*shape)
    result, peak = peak_of(lambda: sd.analyze(sd.project(lines, basis, m=2)).generalized)
    assert peak < lines.nbytes / 4
    assert result.variance_kept.item() == pytest.approx(1)
    assert_allclose(result.first_order, [[0.2, 0.8]], atol=0.06)


@pytest.mark.slow
def test_matrix_indices_hold_a_small_part_of_a_tall_output():
    # Coordinate j is the j-th of many independent normals, which all belong to u or all to v.
    a, b = (
        da.random.default_rng(seed).normal(size=(2**18, 80), chunks=(4096, 80)) for seed in (0, 1)
    )
    in_u = np.arange(80) < 20
    values = da.stack([a, b, da.where(in_u, b, a), da.where(in_u, a, b)])
    y = xr.DataArray(values, {"arm": ["A", "B", "AB:u", "AB:v"]}, ("arm", "sample", "place"))
    result, peak = peak_of(lambda: sd.matrix_indices(y))
    assert peak < y.nbytes / 4
    assert_allclose(result.first_order, [0.25, 0.75], atol=0.002)


@pytest.mark.slow
def test_workers_give_what_threads_give(client):
    lines = lazy_lines(128, 2400, (50, 1000))

    def everything(**options):
        terms = sd.project(lines, "pca", m=2, **options)
        return [
            terms.compute(),
            sd.matrix_indices(terms, **options),
            sd.concentration_bounds(lines, rho=200, **options),
        ]

    for there, here in zip(everything(client=client), everything(), strict=True):
        xr.testing.assert_allclose(there, here, atol=1e-9)
