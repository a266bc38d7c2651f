"""Models reach workers that cannot import them."""

import importlib
import pickle
import shutil
import sys
import threading

import numpy as np
import pytest
from scipy import stats

import sobol_dask as sd
from sobol_dask.models.pickling import PickledModel
from tests.support import uniforms


@pytest.fixture
def modules(tmp_path, monkeypatch):
    folder = tmp_path / "beside"
    folder.mkdir()
    monkeypatch.syspath_prepend(folder)
    names = []

    def load(**sources):
        for name, source in sources.items():
            (folder / f"{name}.py").write_text(source)
        importlib.invalidate_caches()
        names.extend(sources)
        return importlib.import_module(names[-1])

    yield load
    for name in names:
        sys.modules.pop(name, None)


@pytest.fixture
def study(store):
    return sd.Study.create(store, uniforms("x"), 8)


CACHED = """
import functools, os, threading
import physics

GAIN = 1
BUILT = []

@functools.cache
def solver():
    BUILT.append(os.getpid())
    return threading.Lock()

def model(x):
    with solver():
        return [GAIN * physics.double(x), len(BUILT)]
"""


@pytest.mark.slow
def test_local_modules_go_by_value_as_the_driver_has_them(modules, study, tmp_path, client):
    module = modules(physics="def double(x):\n    return 2 * x", simulator=CACHED)
    module.GAIN = 3
    shutil.rmtree(tmp_path / "beside")
    study.run(module.model, client=client)
    np.testing.assert_array_equal(study.outputs.y[..., 0], 3 * (2 * study.samples.x))
    assert (study.outputs.y[..., 1] == 1).all()
    module.physics.double = lambda x: 4 * x
    with pytest.raises(sd.ModelError, match="has changed"):
        study.run(module.model, client=client)


UNPICKLABLE = """
import threading

LOCK = threading.Lock()
GAIN = 1

def model(x):
    with LOCK:
        return GAIN * x
"""


@pytest.mark.slow
def test_an_unpicklable_module_is_imported_but_only_as_the_driver_has_it(modules, study, client):
    module = modules(simulator=UNPICKLABLE)
    module.GAIN = 2
    with pytest.raises(sd.ModelError, match=r"another version.*the value of GAIN"):
        study.run(module.model, client=client)
    assert study.status().pending == 24
    module.GAIN = 1
    study.run(module.model, client=client)
    np.testing.assert_array_equal(study.outputs.y, study.samples.x)


def test_a_model_that_cannot_be_sent_says_what_to_do(study):
    lock = threading.Lock()
    with pytest.raises(sd.ModelError, match=r"cannot be sent.*lock.*functools\.cache"):
        study.run(lambda x: lock.locked())


UNREADABLE = """
from scipy import sparse
from scipy.sparse.linalg import splu

FACTORS = splu(sparse.csc_array([[2.0]]))

def model(x):
    return FACTORS.solve(sparse.csc_array([[x]]).toarray())[0, 0]
"""


@pytest.mark.slow
def test_a_value_that_cannot_be_read_never_passes_as_unchanged(modules, study, client):
    model = modules(simulator=UNREADABLE).model
    study.run(model, client=client)
    with pytest.warns(sd.SobolDaskWarning, match=r"FACTORS \(a SuperLU\).*cannot be seen"):
        study.run(model, client=client)
    del sys.modules["simulator"]
    with pytest.raises(sd.ModelError, match=r"has changed.*simulator\.py"):
        study.run(modules(simulator=UNREADABLE.replace("2.0", "20.0")).model, client=client)


def test_scipys_normal_arrives_as_the_driver_has_it():
    plain = stats.Normal(mu=5, sigma=100)
    laws = [plain, 2 * plain, stats.Normal()]
    model = pickle.loads(PickledModel.of(lambda: [law.mean() for law in laws]).by_value)
    assert model() == [5, 10, 0]


@pytest.mark.slow
def test_workers_draw_from_the_drivers_normal_and_a_changed_uniform_is_refused(study, client):
    laws = [stats.Normal(mu=5, sigma=100), stats.Uniform(a=0, b=1)]

    def model(x):
        return [law.icdf(x) for law in laws]

    study.run(model, client=client)
    np.testing.assert_allclose(study.outputs.y[..., 0], stats.norm(5, 100).ppf(study.samples.x))
    laws[1] = stats.Uniform(a=0, b=100)
    study.extend(16)
    with pytest.raises(sd.ModelError, match=r"has changed.*the value of laws"):
        study.run(model, client=client)


class Reset:
    def __init__(self, gain=1):
        self.gain = gain

    def __reduce__(self):
        return Reset, ()


class FallsBack(Reset):
    gain = 1

    def __reduce__(self):
        return object.__new__, (FallsBack,)


class Demoted(Reset):
    def __reduce__(self):
        return Reset, (self.gain,)


class Tagged(np.ndarray):
    def __new__(cls, gain):
        array = np.zeros(2).view(cls)
        array.gain = gain
        return array


class Reopened:
    def __init__(self, gain):
        self.gain, self.table, self.pid, self.scratch = gain, [1, 2], 1, "/one"

    def __getstate__(self):
        return self.gain

    def __setstate__(self, gain):
        self.gain, self.table, self.pid, self.scratch = gain, None, 2, "/two"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "harm"),
    [
        pytest.param(kind, harm, marks=[] if kind is Reset else pytest.mark.slow)
        for kind, harm in [
            (Reset, "gets another gain"),
            (FallsBack, "loses its gain"),
            (Demoted, "turns into a Reset"),
            (Tagged, "loses its gain"),
        ]
    ],
)
def test_an_object_that_pickling_harms_is_refused_before_any_run(kind, harm, study, client):
    value = kind(5)
    with pytest.raises(sd.ModelError, match=f"a {kind.__name__}, which {harm}"):
        study.run(lambda x: value.gain * x, client=client)
    assert study.status().pending == 24


@pytest.mark.slow
def test_an_object_may_leave_out_what_it_makes_anew(study, client):
    value = Reopened(5)
    study.run(lambda x: value.gain * x, client=client)
    np.testing.assert_array_equal(study.outputs.y, 5 * study.samples.x)
