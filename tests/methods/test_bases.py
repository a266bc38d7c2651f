import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy import fft

from sobol_dask.bases import orthonormal
from sobol_dask.errors import DefinitionError


def trapezoid(grid):
    return np.convolve(np.abs(np.diff(grid)), [0.5, 0.5])


GRIDS = {
    "even": np.linspace(0, 40, 200),
    "odd": np.linspace(-1, 1, 101),
    "geometric": np.geomspace(1e-3, 10, 120),
    "falling": np.sort(np.random.default_rng(0).uniform(size=90))[::-1],
    "two points": np.array([0.0, 1.0]),
}


@pytest.mark.parametrize("rule", [trapezoid, np.ones_like])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("name", orthonormal.NAMED)
def test_a_complete_basis_is_orthonormal_under_the_weights(name, grid, rule):
    grid = GRIDS[grid]
    weights = rule(grid)
    basis = orthonormal.named_basis(name, grid, weights, grid.size)
    np.testing.assert_allclose(basis * weights @ basis.T, np.eye(grid.size), atol=1e-12)


@pytest.mark.parametrize("name", orthonormal.NAMED)
def test_rounding_in_the_grid_does_not_change_the_basis(name):
    # Every worker builds the basis for itself, perhaps on another processor.
    grid = GRIDS["even"]
    nudged = grid * (1 + 1e-15 * np.random.default_rng(0).normal(size=grid.size))
    one, other = (orthonormal.named_basis(name, g, trapezoid(g), grid.size) for g in (grid, nudged))
    np.testing.assert_allclose(one, other, atol=1e-8)


@pytest.mark.parametrize(
    ("grid", "rule"), [(np.linspace(3, 5, 65), trapezoid), (3 + np.arange(64) / 32, np.ones_like)]
)
def test_fourier_has_the_period_that_the_quadrature_covers(grid, rule):
    weights = rule(grid)
    waves = [f(np.pi * j * (grid - 3)) * np.sqrt(2) for j in (1, 2, 3) for f in (np.cos, np.sin)]
    expected = np.array([np.ones_like(grid), *waves]) / np.sqrt(weights.sum())
    np.testing.assert_allclose(
        orthonormal.named_basis("fourier", grid, weights, 7), expected, atol=1e-12
    )


def test_cosine_with_equal_weights_is_the_discrete_cosine_transform():
    basis = orthonormal.named_basis("cosine", np.arange(50.0), np.ones(50), 50)
    np.testing.assert_allclose(basis, fft.dct(np.eye(50), norm="ortho", axis=0), atol=1e-11)


def test_legendre_tends_to_the_legendre_polynomials():
    grid = np.linspace(-1, 1, 4001)
    expected = legendre.legvander(grid, 4).T * np.sqrt(np.arange(5) + 0.5)[:, None]
    basis = orthonormal.named_basis("legendre", grid, trapezoid(grid), 5)
    np.testing.assert_allclose(basis, expected, atol=1e-4)


def test_a_mask_leaves_a_complete_basis_of_the_rest():
    weights = np.r_[np.zeros(5), np.ones(15)]
    basis = orthonormal.named_basis("legendre", np.arange(20.0), weights, 15)
    np.testing.assert_allclose(basis[:, 5:].T @ basis[:, 5:], np.eye(15), atol=1e-12)
    with pytest.raises(DefinitionError, match="between 1 and 15"):
        orthonormal.named_basis("legendre", np.arange(20.0), weights, 16)


def test_own_functions_are_orthonormalized_in_order():
    grid = GRIDS["geometric"]
    weights = trapezoid(grid)
    own = orthonormal.own_basis(np.array([1e-20 * grid**0, grid, 1e9 * grid**2]), weights)
    np.testing.assert_allclose(
        own, orthonormal.named_basis("legendre", grid, weights, 3), atol=1e-12
    )
    np.testing.assert_allclose(orthonormal.own_basis(own, weights), own, atol=1e-12)


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ([[1, 2, 3], [2, 4, 6]], "Function 1"),
        ([[0, 0, 0]], "Function 0"),
        ([[1, np.nan, 0]], "NaN"),
        (np.ones((4, 3)), "between 1 and 3"),
    ],
)
def test_functions_that_are_no_basis_are_refused(functions, message):
    with pytest.raises(DefinitionError, match=message):
        orthonormal.own_basis(np.array(functions, dtype=float), np.ones(3))


def test_a_repeated_grid_point_is_refused():
    with pytest.raises(DefinitionError, match="repeated"):
        orthonormal.named_basis("cosine", np.array([0.0, 1, 1, 2]), np.ones(4), 2)


def test_a_basis_too_large_for_memory_is_refused_before_it_is_built():
    with pytest.raises(DefinitionError, match="Use m=100 or less"):
        orthonormal.named_basis("cosine", np.arange(1e6), np.ones(10**6), 5000)


def test_terms_for_a_share_of_the_variance():
    shares = np.array([0.5, 0.25, 0.125])
    assert [orthonormal.terms_for_share(shares, x) for x in (0.1, 0.75, 0.8, 0.9)] == [
        1,
        2,
        3,
        None,
    ]


def test_decay_is_recovered_even_when_every_other_term_vanishes():
    variances = np.arange(1, 201.0) ** -4
    assert orthonormal.decay_exponent(variances) == pytest.approx(3)
    variances[:-1:2] = 0
    assert orthonormal.decay_exponent(variances) == pytest.approx(3, abs=0.2)


def test_terms_for_a_decay_lie_in_the_middle_of_the_window():
    # δ = 2 and n = 10000 give the window 10 ≪ m ≪ 100.
    assert orthonormal.terms_for_decay(2, 10_000) == 32
