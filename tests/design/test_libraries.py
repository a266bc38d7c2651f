"""Each library's distributions are drawn as that library means them, or refused."""

import inspect
import json
import math
import statistics
import tarfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sobol_dask as sd
from sobol_dask.design import Design
from tests.support import need, outputs_of


class Die:
    def ppf(self, u):
        return np.floor(6 * np.asarray(u)).astype(int) + 1


class OneAtATime:
    def ppf(self, u):
        return -math.log(1 - u)


class Smeared:
    def pmf(self, k):
        return 0.25

    def ppf(self, u):
        return 0.5 + 4 * u


class Unsteady:
    def ppf(self, u):
        return u + np.random.default_rng().random()


class TensorsOnly:
    def icdf(self, u):
        return u.log()


def built(value):
    if not inspect.isfunction(value):
        return value
    return value(need("chaospy" if "cp" in value.__code__.co_varnames else "openturns"))


def drawn(value, n=4096):
    design = Design.define({"x": built(value)}, seed=0)
    json.dumps(design.to_json(), allow_nan=False)
    return design.inputs[0], design.values(design.codes(design.unit_points(n)), 0)["x"].tolist()


@pytest.mark.parametrize(
    ("value", "peer"),
    [
        (statistics.NormalDist(5, 2), stats.norm(5, 2)),
        (OneAtATime(), stats.expon()),
        (stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=2)]), stats.uniform(0, 2)),
        (lambda cp: cp.Normal(5, 2), stats.norm(5, 2)),
        (lambda cp: 2 * cp.Uniform(1, 2), stats.uniform(2, 2)),
        (lambda ot: ot.Normal(5, 2), stats.norm(5, 2)),
        (lambda ot: ot.Distribution(ot.Triangular(0, 1, 4)), stats.triang(0.25, 0, 4)),
    ],
)
def test_continuous_distributions_draw_what_scipys_do(value, peer):
    item, values = drawn(value, 64)
    assert item.kind == "continuous"
    np.testing.assert_allclose(values, drawn(peer, 64)[1], rtol=1e-8)


@pytest.mark.parametrize(
    ("value", "odds"),
    [
        (Die(), dict.fromkeys(range(1, 7), 1 / 6)),
        (lambda cp: cp.DiscreteUniform(1, 4), dict.fromkeys(range(1, 5), 1 / 4)),
        (lambda cp: cp.Binomial(2, 0.25), {0: 9 / 16, 1: 6 / 16, 2: 1 / 16}),
        (lambda ot: ot.Binomial(2, 0.25), {0: 9 / 16, 1: 6 / 16, 2: 1 / 16}),
        (stats.bernoulli(0.25, loc=0.5), {0.5: 0.75, 1.5: 0.25}),
    ],
)
def test_discrete_distributions_give_their_own_points(value, odds):
    item, values = drawn(value)
    assert (item.kind, item.bounds[0] <= min(odds)) == ("discrete", True)
    assert {type(value) for value in values} == {type(key) for key in odds}
    assert {k: count / 4096 for k, count in Counter(values).items()} == pytest.approx(
        odds, abs=1e-3
    )


def test_a_whole_number_from_chaospy_gets_its_index():
    inputs = {"k": need("chaospy").DiscreteUniform(1, 4), "x": stats.uniform()}
    result = sd.analyze(outputs_of(lambda k, x: (k == 2) + 0.1 * x, inputs, 1024))
    truth = (3 / 16) / (3 / 16 + 0.01 / 12)
    assert result.generalized.total_order.sel(input="k").item() == pytest.approx(truth, abs=0.003)


def test_fractions_from_a_transformed_discrete_distribution_are_warned_of():
    with pytest.warns(sd.SobolDaskWarning, match="made from a discrete distribution"):
        drawn(lambda cp: 2 * cp.DiscreteUniform(1, 4))


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (Smeared(), "is discrete, but its quantile function gives values between"),
        (Unsteady(), "other values each time"),
        (TensorsOnly(), "fails on a NumPy array"),
        (statistics.NormalDist(1, 0), "scale must be positive"),
        (Die, r"call Die\(...\)"),
        (lambda cp: cp.J(cp.Uniform(), cp.Uniform()), r"2 variables. Write sd\.Joint"),
        (lambda cp: cp.Normal(cp.Uniform(), 1), "dangling dependencies"),
        (lambda ot: ot.Normal(2), r"2 variables. Write sd\.Joint"),
        (np.random.default_rng(0), "is not an input"),
    ],
)
def test_what_cannot_be_drawn_rightly_is_refused(value, cause):
    with pytest.raises(sd.DefinitionError, match=f"'x'.*{cause}"):
        drawn(value)


def released(name, folder):
    """Unpack a study that release 0.1.0 stored with five runs done. It is never made again."""
    with tarfile.open(Path(__file__).with_name("released-inputs.tar.xz")) as archive:
        members = [member for member in archive if member.name.startswith(f"./{name}/")]
        archive.extractall(folder, members, filter="data")
    return folder / name


def finish(study):
    """Make the remaining runs of the model that the stored ones are from, and check them all."""
    study.extend(4)
    pending = study.pending()
    status = study.ingest((pending.iloc[:, 0] * 1.0 + pending.iloc[:, 1]).rename("y"))
    assert status.done == status.total == 4 * len(study.arms)
    first, second, *_ = study.samples.values()
    np.testing.assert_allclose(study.outputs.y, first + second, rtol=1e-15)
    return first.values


@pytest.mark.parametrize("name", ["lists", "nan-groups", "parameter-file"])
def test_a_released_study_whose_inputs_are_now_read_otherwise_resumes(name, tmp_path):
    finish(sd.Study.open(released(name, tmp_path)))


def test_a_released_study_goes_on_with_its_fractions_and_says_so(tmp_path):
    inputs = {"k": need("chaospy").DiscreteUniform(1, 4), "x": stats.uniform()}
    with pytest.warns(sd.SobolDaskWarning, match="begun with fractions"):
        study = sd.Study.create(released("chaospy", tmp_path), inputs, n=2)
    assert (finish(study) % 1 != 0).all()


def test_a_released_study_with_its_own_discrete_distribution_resumes(tmp_path):
    study = sd.Study.create(released("ppf", tmp_path), {"k": Die(), "x": stats.uniform()}, n=2)
    assert finish(study).dtype == float
