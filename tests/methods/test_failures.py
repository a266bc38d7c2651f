"""Telling failures that inputs cause from those that they do not."""

import numpy as np
import pytest

from sobol_dask.design.pairing import Pairing
from sobol_dask.methods.pick_freeze.failures import causes
from tests.support import outputs_of, uniforms

LAYOUT = Pairing.of(["A", "B", "AB:a", "AB:b", "AB:c", "AB:d"])
EVERY_INPUT = [0, 1, 2, 3]


@pytest.mark.parametrize("sampler", ["sobol", "random"])
@pytest.mark.parametrize("background", [0, 0.02])
@pytest.mark.parametrize(
    ("fails", "expected"),
    [
        (lambda a, b, c, d: a > b, [0, 1]),
        (lambda a, b, c, d: c > 0.97, [2]),
        (lambda a, b, c, d: (b > 0.7) & (d < 0.4), [1, 3]),
        (lambda a, b, c, d: (a > 0.5) ^ (d > 0.5), [0, 3]),
    ],
)
def test_the_inputs_behind_failures_are_named(fails, expected, background, sampler):
    failed = outputs_of(fails, uniforms(*"abcd"), 512, sampler=sampler).y.values
    failed |= np.random.default_rng(0).random(failed.shape) < background
    assert causes(failed, LAYOUT, EVERY_INPUT) == expected


def single_runs(generator):
    return generator.random((6, 512)) < generator.choice([0.005, 0.05, 0.3])


def whole_batches(generator):
    return np.repeat(generator.random((6, 16)) < 0.1, 32, axis=1)


def outages_across_arms(generator):
    return (generator.random(512) < 0.05) & (generator.random((6, 512)) < 0.8)


def one_bad_arm(generator):
    return generator.random((6, 512)) < np.array([[0.02]] * 5 + [[0.5]])


@pytest.mark.parametrize("pattern", [single_runs, whole_batches, outages_across_arms, one_bad_arm])
def test_failures_of_the_machine_are_not_blamed_on_inputs(pattern):
    generator = np.random.default_rng(0)
    alarms = sum(bool(causes(pattern(generator), LAYOUT, EVERY_INPUT)) for _ in range(300))
    assert alarms <= 2
