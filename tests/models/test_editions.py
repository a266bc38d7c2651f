"""Studies that release 0.1.0 stored from programs whose output is now read in another way.

released-programs.tar.xz was made by that release, with n = 2, and must never be made again.
"""

import tarfile
from pathlib import Path

import numpy as np
import pytest

import sobol_dask as sd
from sobol_dask.models import editions
from tests.support import uniforms

OUTPUTS = {
    "vectors": b"# Time\tforces(pressure viscous)\tdrag\n"
    b"1\t((1 2 3) (4 5 6))\t{{a}}\n2\t((1 2 3) (4 5 6))\t{{b}}\n",
    "legends": b'@ s0 legend "Potential"\n0 {{a}}\n1 {{b}}\n',
    "last-legend": b'@ s0 legend "A"\n@ s1 legend "B"\n@ s2 legend "C"\n0 1 2 {{a}}\n1 1 2 {{b}}\n',
    "probes": b"# Time\n0 {{a}}\n1 {{b}}\n",
    "colours": b"\x1b[1mtime\x1b[0m y\n0 {{a}}\n1 {{b}}\n",
    "code-page": "time расход\n0 {{a}}\n1 {{b}}\n".encode("cp1251"),
    "units": b"time,flow\ns,m3/s\n0,{{a}}\n1,{{b}}\n",
}


def released(name, folder):
    with tarfile.open(Path(__file__).with_name("released-programs.tar.xz")) as archive:
        members = [member for member in archive if member.name.startswith(f"./{name}/")]
        archive.extractall(folder, members, filter="data")
    (folder / "out").write_bytes(OUTPUTS[name])
    return sd.Study.open(folder / name), sd.Command(
        ["cat", "out"], templates="out", base_dir=folder
    )


@pytest.mark.parametrize("name", OUTPUTS)
def test_the_first_edition_reads_what_the_release_stored(name, tmp_path):
    study, command = released(name, tmp_path)
    inputs, stored = (part.isel(arm=0, sample=0) for part in (study.samples, study.outputs))
    with editions.reading_by(1):
        outputs = command(a=inputs.a.item(), b=inputs.b.item())
    assert list(outputs) == list(stored)
    for key, values in outputs.items():
        np.testing.assert_array_equal(values, stored[key])


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "legends")) for n in OUTPUTS]
)
def test_a_released_study_resumes_with_its_own_outputs(name, tmp_path, client):
    study, command = released(name, tmp_path)
    before = study.outputs.compute()
    for n in (3, 4):  # The second time, this release has written the history.
        study.extend(n)
        status = study.run(command, client=client, progress=False)
        assert (status.done, status.failed) == (4 * n, 0)
    last = list(before)[-1]
    np.testing.assert_array_equal(study.outputs[last][:, :2], before[last])
    np.testing.assert_array_equal(
        study.outputs[last].values.reshape(4, 4, -1)[..., -1], study.samples.b
    )


@pytest.mark.slow
def test_a_new_study_reads_by_the_latest_edition(tmp_path, store, client):
    _, command = released("legends", tmp_path)
    study = sd.Study.create(store, uniforms("a", "b"), n=2)
    study.run(command, client=client, progress=False)
    study.extend(3)
    assert study.run(command, client=client, progress=False).failed == 0
    assert list(study.outputs) == ["Potential"]
