"""Models whose indices are known come out at those values."""

from functools import cache

import numpy as np
import pytest

import sobol_dask as sd
from tests import reference
from tests.reference import REFERENCES
from tests.support import outputs_of, uniforms

pytestmark = pytest.mark.parametrize("estimator", ["auto", "janon", "saltelli"])


@cache
def outputs(name):
    n = 4096 if name == "mass_spring" else 16384
    return outputs_of(REFERENCES[name].model, REFERENCES[name].inputs, n)


@pytest.fixture(scope="module", autouse=True)
def free_the_outputs():
    yield
    outputs.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_first_and_total_order(name, estimator):
    found = sd.analyze(outputs(name), estimator=estimator, per_coordinate=False).generalized
    tolerance = 0.015 if name == "mass_spring" else 0.006
    np.testing.assert_allclose(found.first_order[0], REFERENCES[name].first_order, atol=tolerance)
    np.testing.assert_allclose(found.total_order[0], REFERENCES[name].total_order, atol=tolerance)


def test_mass_spring_over_time(estimator):
    result = sd.analyze(outputs("mass_spring"), estimator=estimator)
    variance = result.generalized["variance"].item()
    assert variance == pytest.approx(reference.MASS_SPRING_VARIANCE, rel=0.003)
    for time, truth in reference.MASS_SPRING_FIRST_ORDER_AT_TIME.items():
        found = result.per_coordinate["y"].first_order.isel(dim_0=20 * time - 1)
        np.testing.assert_allclose(found, truth, atol=0.03)


@pytest.mark.slow
def test_mass_and_stiffness_act_together(estimator):
    def every_fourth_time(**inputs):
        return reference.mass_spring(**inputs, t=reference.TIME[1::4])

    spring = REFERENCES["mass_spring"]
    y = outputs_of(every_fourth_time, spring.inputs, 4096, subsets=[("m", "k")], second_order=True)
    result = sd.analyze(y, estimator=estimator, per_coordinate=False)
    found = result.generalized.isel(output=0)
    interaction = pytest.approx(reference.MASS_SPRING_INTERACTION_M_K, abs=0.02)
    assert found.first_order.sel(input="m+k") == pytest.approx(
        reference.MASS_SPRING_CLOSED_M_K, abs=0.01
    )
    assert found.second_order.sel(input="m", other="k") == interaction
    assert result.interaction("m", "k").interaction.item() == interaction
    assert found.second_order.sel(input="m+k").isnull().all()
    np.testing.assert_allclose(found.first_order[:4], spring.first_order, atol=0.015)
    np.testing.assert_allclose(found.total_order[:4], spring.total_order, atol=0.015)


def test_groups_replace_their_members(estimator):
    groups = {"z": ["x1", "x3"], "a": ["x2"]}
    y = outputs_of(lambda x1, x2, x3: x1 + x2 + x3, uniforms("x1", "x2", "x3"), 1024, groups=groups)
    found = sd.analyze(y, estimator=estimator).generalized
    assert found.input.values.tolist() == ["z", "a"]
    np.testing.assert_allclose(found.first_order[0], [2 / 3, 1 / 3], atol=0.01)
