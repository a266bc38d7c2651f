"""Models reach workers that cannot import them."""

import importlib
import shutil
import sys
import threading

import numpy as np
import pytest

import sobol_dask as sd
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
