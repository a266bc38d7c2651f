"""A study stored by release 0.1.0 resumes with the model that made it, and with no other."""

import runpy
import shutil
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

import sobol_dask as sd
from tests.support import files_of

FOLDER = Path(__file__).with_name("released")
SOURCE = (FOLDER / "models.py").read_text()
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
OTHER = "3.13" if PYTHON == "3.11" else "3.11"
CHANGES = {
    "closure": ("gain=4", "gain=5"),
    "array": ("(5.0) / 4", "(5.0) / 2"),
    "frame": ("2.5, 4.0", "2.5, 4.5"),
    "distributions": ("scale=3", "scale=4"),
    "cached": ('"gain": 3', '"gain": 2'),
    "instance": ("loss = 0.25", "loss = 0.5"),
    "method": ("volume=16", "volume=17"),
    "dataclass": ("stiffness=1.5", "stiffness=2.5"),
    "partial": ("exponent=2", "exponent=3"),
    "command": ('"11\\n"', '"12\\n"'),
    "parser": ("2 * float", "3 * float"),
    "projected": ("m=2", "m=3"),
}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(FOLDER / "studies.tar.xz") as file:
        file.extractall(folder, filter="data")
    return folder


@pytest.fixture
def stored(archive, store):
    def unpack(name, python=PYTHON):
        if not (archive / python).exists():
            pytest.skip(f"no study was stored with Python {python}")
        return sd.Study.open(shutil.copytree(archive / python / name, store))

    return unpack


@pytest.fixture
def load(tmp_path):
    def load(kind, old="", new=""):
        assert old in SOURCE
        script = tmp_path / f"models_{len(list(tmp_path.glob('*.py')))}.py"
        script.write_text(SOURCE.replace(old, new))
        return runpy.run_path(str(script))["models"]()[kind]

    return load


def assert_made_by(model, study):
    x, y = study.samples, study.outputs.y.values
    for run in np.ndindex(x.a.shape):
        expected = model(a=x.a.item(run), b=x.b.item(run))
        expected = expected["y"] if isinstance(expected, dict) else expected
        np.testing.assert_allclose(y[run], getattr(expected, "values", expected), rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("python", [PYTHON, pytest.param(OTHER, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (i % 2)) for i, k in enumerate(CHANGES)]
)
def test_a_finished_study_knows_its_model(kind, python, stored, load, store):
    if kind == "dataclass" and python != PYTHON:
        pytest.skip("release 0.1.0 knew a dataclass by bytecode, which holds for one Python only")
    study = stored(f"{kind}-finished", python)
    for _ in range(2):
        before = files_of(store)
        with pytest.raises(sd.ModelError, match="has changed"):
            study.run(load(kind, *CHANGES[kind]))
        assert files_of(store) == before
        assert study.run(load(kind)).done == 16
    assert len(study.provenance["models"]) == 1


@pytest.mark.parametrize(
    "name",
    ["closure-planned", *(pytest.param(f"{k}-half", marks=pytest.mark.slow) for k in CHANGES)],
)
def test_an_unfinished_study_resumes(name, stored, load, client):
    study, kind = stored(name), name.partition("-")[0]
    with pytest.raises(sd.ModelError, match="has changed"):
        study.run(load(kind, *CHANGES[kind]), client=client)
    assert study.run(load(kind), client=client).done == 32
    assert_made_by(load(kind), study)


def test_what_the_release_could_not_see_is_seen_from_the_first_resume_on(stored, load):
    study = stored("distributions-finished")
    study.run(load("distributions"))
    with pytest.raises(sd.ModelError, match="the value of SPAN"):
        study.run(load("distributions", "b=1)", "b=100)"))


@pytest.mark.slow
def test_a_change_that_the_release_could_not_see_shows_in_the_repeats(stored, load, client):
    with pytest.warns(sd.SobolDaskWarning, match="Equal inputs gave different outputs"):
        stored("distributions-half").run(load("distributions", "b=1)", "b=100)"), client=client)


def test_runs_that_the_release_made_with_a_garbled_model_are_not_added_to(stored, load):
    study = stored("misread-half")
    np.testing.assert_array_equal(study.outputs.y[:, :4], study.samples.b[:, :4])  # Not 5a + b.
    with pytest.raises(sd.ModelError, match="Normal object as another class"):
        study.run(load("misread"))
