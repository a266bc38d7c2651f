import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sobol_dask as sd
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fingerprint import changed_parts, fingerprint
from tests.support import uniforms

T = np.geomspace(0.01, 2, 600)


def wave(x1, x2):
    x1, x2 = np.asarray(x1)[..., None], np.asarray(x2)[..., None]
    return 100 * np.cos(20 * T) + np.sin(6 * T * (1 + x1)) + x2 * T


def projected(model=wave, basis="cosine", **options):
    return sd.Projected(model, basis, **{"coords": {"time": T}, "m": 6, **options})


def study_of(path, model, client, **options):
    study = sd.Study.create(path, uniforms("x1", "x2"), n=128, seed=0)
    study.run(model, client=client, progress=False, **options)
    return study


@pytest.fixture(scope="module")
def whole(tmp_path_factory, client):
    path = tmp_path_factory.mktemp("whole") / "study.zarr"
    return study_of(path, wave, client, coords={"time": T}, vectorized=True).outputs.load()


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_study_stores_what_project_gives_and_still_reports_the_share(
    tmp_path, client, whole, vectorized
):
    study = study_of(tmp_path / "s.zarr", projected(), client, vectorized=vectorized)
    assert "time" not in study.outputs.dims
    with pytest.warns(sd.SobolDaskWarning, match="6 terms of the output 'y' keep only"):
        expected = sd.project(whole, "cosine", m=6)
    assert_allclose(study.outputs.y, expected.y, atol=1e-10)
    with pytest.warns(sd.SobolDaskWarning, match="6 terms of the output 'y' keep only"):
        result = study.analyze().generalized
    assert result["output"].values.tolist() == ["y"]
    assert 1 - result.variance_kept.item() == pytest.approx(1 - expected.y.variance_kept, rel=0.2)
    for part in (study.outputs.y, study.outputs.isel(basis=slice(3))):
        with pytest.warns(sd.SobolDaskWarning, match="is not known"):
            assert np.isnan(sd.analyze(part).generalized.variance_kept.item())


def test_components_from_a_small_study_serve_a_large_one_whose_failures_stay_failures(
    tmp_path, client, whole
):
    def flawed(x1, x2):
        return np.where((x1 * 1e6 % 1 < 0.01)[:, None], np.nan, wave(x1, x2))

    _, functions = sd.project(whole, "pca", m=0.999, return_basis=True)
    model = sd.Projected(flawed, functions.y, coords={"time": T})
    study = study_of(tmp_path / "s.zarr", model, client, vectorized=True)
    failed = study.outputs.status.values == 2
    assert failed.any()
    assert np.array_equal(failed, study.samples.x1.values * 1e6 % 1 < 0.01)
    with pytest.warns(sd.SobolDaskWarning):
        result = study.analyze(on_failed="drop")
    assert result.generalized.variance_kept.item() > 0.998


def test_the_sketch_is_exact_for_a_small_output():
    t = np.linspace(0, 1, 128)
    fields = sd.Projected(lambda a: a * np.exp(t), "cosine", coords={"t": t}, m=2, weights=None)(
        a=2
    )
    squares = sum(np.sum(field.values**2) for field in fields.values())
    assert squares == pytest.approx(np.sum((2 * np.exp(t)) ** 2))


def test_other_dimensions_and_outputs_are_kept():
    def model(a):
        field = xr.DataArray(np.outer(T, [a, 2 * a]), {"time": T, "place": ["in", "out"]})
        return {"field": field.assign_attrs(units="m"), "peak": a}

    fields = projected(model, "legendre", m=3)(a=1.0)
    assert list(fields) == ["field", "field_residual", "peak"]
    field = fields["field"]
    assert field.dims == ("basis", "place")
    assert field.coords["place"].tolist() == ["in", "out"]
    assert "units" not in field.attrs
    assert_allclose(field.values[:2, 1], 2 * field.values[:2, 0])
    assert (field.values[2] == 0).all()


def test_a_run_on_its_own_grid_fails_unless_it_is_interpolated():
    def model(a):
        own = pd.Index(np.linspace(0, 2, int(a)), name="time")
        return pd.Series(3 * own.values, own)

    with pytest.raises((RunFailure, sd.ModelError), match="interpolate=True"):
        projected(model)(a=600)
    moved = projected(model, interpolate=True)(a=50)
    assert_allclose(moved["y"].values, projected(lambda a: 3 * T)(a=0)["y"].values)


def test_a_change_of_model_or_projection_is_noticed():
    original = fingerprint(projected())
    assert not changed_parts(original, fingerprint(pickle.loads(cloudpickle.dumps(projected()))))
    others = [projected(lambda x1, x2: T), projected(basis="legendre"), projected(weights=None)]
    assert all(changed_parts(original, fingerprint(other)) for other in others)


def test_a_program_keeps_its_cores():
    def model(a):
        return T

    model.cores = 4
    assert projected(model).cores == 4


def test_it_travels_light_and_loads_without_the_heavy_libraries():
    t = np.linspace(0, 1, 600)
    parcel = cloudpickle.dumps(sd.Projected(lambda a: a * t, "cosine", coords={"t": t}, m=200))
    assert len(parcel) < 5 * t.nbytes
    script = (
        "import pickle, sys; pickle.load(sys.stdin.buffer)(a=1.0); "
        "print([m for m in ('dask', 'pandas', 'scipy', 'xarray') if m in sys.modules])"
    )
    done = subprocess.run([sys.executable, "-c", script], input=parcel, capture_output=True)
    assert done.stdout.strip() == b"[]", done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "pca"}, "sd.project also computes 'pca'"),
        ({"m": 0.99}, "before the first run"),
        ({"m": 601}, "between 1 and 600"),
        ({"coords": {"time": T, "x": [1, 2]}}, "does not pick one"),
        ({"coords": {"time": [0, 2, 1]}, "m": 2}, "not in order"),
        ({"weights": "simpson"}, "is not 'trapezoid'"),
        ({"weights": -T}, "0 or more"),
        ({"basis": np.ones((2, 5))}, "Put the grid last"),
        ({"basis": xr.DataArray(T, {"time": T + 1})}, "Build both on one grid"),
        ({"model": "wave"}, "callable"),
    ],
)
def test_mistakes_show_before_any_run(options, message):
    with pytest.raises(sd.DefinitionError, match=message):
        projected(**options)
