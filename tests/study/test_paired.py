"""Studies in which only the first samples get the arms other than A."""

import json

import numpy as np
import pytest

import sobol_dask as sd
from tests.support import uniforms

INPUTS = uniforms("a", "b")


def line(a, b):
    return a + 2 * b


@pytest.mark.slow
def test_pairing_can_be_raised_and_every_run_is_kept(store, client):
    study = sd.Study.create(store, INPUTS, 40, seed=0, paired=0)
    assert (study.arms, study.plan().runs, len(study.pending())) == (("A",), 40, 40)
    assert study.run(line, client=client).done == 40
    plain = study.outputs.y.compute()
    study.extend(50)
    assert (study.paired, study.status().pending) == (0, 10)
    for paired in (5, 21):
        study.extend(paired=paired)
        assert study.run(line, client=client).total == 50 + 3 * paired == study.status().done
    x, outputs = study.samples, study.outputs
    planned = (x["sample"] < 21) | (x["arm"] == "A")
    np.testing.assert_array_equal(outputs.y, line(x.a, x.b).where(planned))
    np.testing.assert_array_equal(outputs.status, np.where(planned.T, 1, 3))
    np.testing.assert_array_equal(outputs.y[:1, :40], plain)
    assert study.verify() == []
    assert sd.Study.create(store, INPUTS, 40, paired=0).paired == 21


def test_only_a_study_that_needs_a_feature_has_the_newer_format(tmp_path):
    assert sd.Study.create(tmp_path / "full", INPUTS, 8).provenance["format"] == 1
    assert sd.Study.create(tmp_path / "plain", INPUTS, 8, paired=2).provenance["format"] == 2
    document = json.loads((tmp_path / "plain/zarr.json").read_text())
    document["attributes"]["sobol_dask"]["features"].append("telepathy")
    (tmp_path / "plain/zarr.json").write_text(json.dumps(document))
    with pytest.raises(sd.StoreError, match=r"'telepathy'.*Upgrade"):
        sd.Study.open(tmp_path / "plain")


def test_pairing_that_does_not_fit_is_refused(store):
    with pytest.raises(sd.DefinitionError, match="more than the n = 8"):
        sd.Study.create(store, INPUTS, 8, paired=9)
    study = sd.Study.create(store, INPUTS, 8, paired=2)
    with pytest.raises(sd.StoreError, match=r"extend\(paired=8\)"):
        sd.Study.create(store, INPUTS, 8)
    with pytest.raises(sd.FileFormatError, match=r"not planned.*paired=4"):
        study.ingest({"s3a1": 1.0})
