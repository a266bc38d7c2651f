import json
import threading
import time

import pytest

import sobol_dask as sd
from sobol_dask.store import Claim, Location, claim
from tests.support import uniforms


@pytest.fixture
def study(store):
    return sd.Study.create(store, uniforms("x"), 4)


def claim_from_elsewhere(store):
    file = store / "_driver/zarr.json"
    document = json.loads(file.read_text())
    document["attributes"] |= {"machine": "other", "host": "node7", "token": "theirs"}
    document["attributes"] |= {"active": True, "beat": time.time()}
    Location.of(store).put("_driver/zarr.json", json.dumps(document).encode())


def test_a_second_driver_is_refused_while_readers_are_not(study, store):
    with Claim(Location.of(store)):
        for change in (
            lambda: study.run(lambda x: x),
            lambda: study.extend(8),
            lambda: study.ingest({"s0a0": 1.0}),
            lambda: study.verify(requeue=True),
        ):
            with pytest.raises(sd.StoreError, match="is being run by process"):
                change()
        assert sd.Study.create(store, uniforms("x"), 4).status().pending == 12
    study.extend(8)


def test_a_driver_on_another_machine_counts_while_its_heart_beats(study, store, monkeypatch):
    claim_from_elsewhere(store)
    beat = threading.Timer(1, claim_from_elsewhere, [store])
    beat.start()
    with pytest.raises(sd.StoreError, match="node7"):
        study.extend(8)
    beat.join()
    monkeypatch.setattr(claim, "LEASE_SECONDS", 0.6)
    study.extend(8)
    assert (study.n, study.status().driver) == (8, None)


def test_workers_of_a_driver_that_lost_its_claim_write_nothing(study, store, client):
    def model(x):
        (store / "_driver/zarr.json").write_text("{}")
        return x

    with pytest.raises(sd.StoreError, match="taken over"):
        study.run(model, client=client)
    assert study.status().done == 0
