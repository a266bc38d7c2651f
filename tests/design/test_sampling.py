import tracemalloc

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from sobol_dask.design.sampling import unit_points
from sobol_dask.registry import SAMPLERS


def columns(seed, p, n, sampler="sobol"):
    return np.concatenate(unit_points(sampler, seed, p, n), axis=1)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("m", [1, 2, 3, 64, 100, 1024, 1025])
def test_fewer_points_are_a_prefix_of_more(sampler, m):
    points = unit_points(sampler, 5, 3, 2500)
    assert points.shape == (2, 2500, 3)
    assert ((points > 0) & (points < 1)).all()
    np.testing.assert_array_equal(unit_points(sampler, 5, 3, m), points[:, :m])


@pytest.mark.parametrize(
    ("sampler", "fifth"),
    [
        ("sobol", [0.17975283890907356, 0.7043126701148333, 0.4987852361693471]),
        ("random", [0.20976066918702918, 0.6646856929140782, 0.10600417594125211]),
    ],
)
def test_a_seed_gives_the_points_it_always_gave(sampler, fifth):
    # Otherwise a stored study could not be extended after an upgrade.
    assert columns(7, 2, 5, sampler)[4, :3].tolist() == fifth


def test_scrambling_is_nested_and_acts_on_one_sobol_sequence():
    # Two points share as many leading binary digits after scrambling as before.
    def shared_digits(x):
        cells = (x * 2**52).astype(np.uint64)
        return np.frexp((cells[:, None] ^ cells).astype(float))[1]

    plain = qmc.Sobol(10, scramble=False).random(128)
    np.testing.assert_array_equal(shared_digits(columns(3, 5, 128)), shared_digits(plain))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_sample_is_uniform_and_its_columns_independent(sampler):
    draws = np.array([columns(seed, 2, 6, sampler)[5] for seed in range(500)])
    assert all(stats.kstest(column, "uniform").pvalue > 1e-3 for column in draws.T)
    assert np.abs(np.corrcoef(draws.T) - np.eye(4)).max() < 0.15


def test_the_mean_of_a_column_has_the_normal_error_of_owens_scrambling():
    # Each of n cells holds one independent uniform point. Linear scrambling fails this.
    n = 64
    errors = [columns(seed, 2, n).mean(axis=0) - 0.5 for seed in range(200)]
    assert stats.kstest(np.ravel(errors) * np.sqrt(12 * n**3), "norm").pvalue > 1e-3


def test_drawing_needs_little_more_memory_than_the_points():
    unit_points("sobol", 0, 1, 2)
    tracemalloc.start()
    points = unit_points("sobol", 0, 20, 2**15 + 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * points.nbytes
