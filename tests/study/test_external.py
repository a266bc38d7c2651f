"""Runs that are made elsewhere, and come back by id."""

import numpy as np
import pandas as pd
import pytest

import sobol_dask as sd
from tests.support import files_of, lines, logged, uniforms


@pytest.fixture
def study(store):
    return sd.Study.create(store, uniforms("x1", "x2") | {"mode": "=1+1"}, 300, seed=0)


def solved(table):
    return table.assign(y=table.x1 + 2 * table.x2)


def test_shuffled_batches_through_files_give_the_right_indices(study, tmp_path):
    study.export_pending(tmp_path / "pending.csv")
    table = pd.read_csv(tmp_path / "pending.csv")
    table = solved(table).sort_values("run")  # s0, s1, s10, s100, ...
    for batch in (table[:500], table[400:].sample(frac=1, random_state=0)):
        assert len(study.pending()) == study.status().pending > 0
        batch.to_csv(tmp_path / "results.csv", index=False)
        study.ingest(tmp_path / "results.csv")
    np.testing.assert_allclose(study.outputs.y, study.samples.x1 + 2 * study.samples.x2, rtol=1e-12)
    np.testing.assert_allclose(study.analyze().generalized.first_order[0], [0.2, 0.8], atol=0.02)
    assert study.provenance["runs_made_elsewhere"] == 1200


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda t: t.rename(index={"s5a3": "s300a0"}), "'s300a0' is unknown"),
        (lambda t: t.assign(y=t.y + (t.index == "s0a1")), "s0a1 is stored already"),
        (lambda t: pd.concat([t, t[-1:].assign(y=7.0)]), "s5a3 comes twice"),
        (lambda t: t.assign(x1=t.x1.to_numpy()[::-1]), "another study's results"),
        (lambda t: t.rename(columns={"y": "z"}), r"outputs \['z'\]"),
    ],
)
def test_a_refused_batch_changes_nothing(spoil, cause, study):
    table = solved(study.pending()[:24])
    study.ingest(table[:8])
    before = files_of(study.store)
    with pytest.raises(sd.FileFormatError, match=cause):
        study.ingest(spoil(table))
    assert files_of(study.store) == before


def test_failures_are_recorded_and_can_be_made_good(study):
    assert study.ingest({"s0a0": None}).reasons == {"reported as failed": 1}
    assert (
        study.ingest({"s0a1": [1.0, 2.0], "s0a2": [np.nan, 1.0]}, coords={"t": [0, 1]}).failed == 2
    )
    assert study.ingest({"s0a0": [3.0, 4.0]}).failed == 1
    assert study.outputs.y.sel(arm="A", sample=0, t=1) == 4


def test_a_model_makes_only_what_did_not_come_from_elsewhere(study, tmp_path, client):
    study.ingest(solved(study.pending()[::2]))
    study.run(logged(lambda x1, x2, mode: x1 + 2 * x2, tmp_path / "calls"), client=client)
    assert len(lines(tmp_path / "calls")) == 600 + 2  # With the repeats.
    np.testing.assert_array_equal(study.outputs.y, study.samples.x1 + 2 * study.samples.x2)


@pytest.mark.parametrize(
    "expression",
    [
        lambda y: (y - y.isel(arm=0, sample=0)).sum("t"),
        lambda y: y.fillna(0).polyfit("t", 1),
        lambda y: y.sum("t").reset_coords(drop=True),
    ],
)
def test_an_expression_that_drops_the_status_cannot_hide_a_failed_run(expression, study):
    results = {run: [x.x1, x.x2] for run, x in study.pending().iterrows()}
    study.ingest(results | {"s3a2": None}, coords={"t": [0, 1]})
    lost = expression(study.outputs.y)
    with pytest.raises(sd.AnalysisError, match="lost the coordinate"):
        sd.analyze(lost)
    with pytest.raises(sd.AnalysisError, match="s3a2"):
        sd.analyze(lost.assign_coords(status=study.outputs.status))


def test_stored_outputs_and_expressions_of_them_are_computed_together(store):
    study = sd.Study.create(store, uniforms("a"), 4, seed=0)
    study.ingest(study.pending().eval("y = 2 * a"))
    both = study.outputs.assign(half=lambda outputs: outputs.y / 2)
    for computed in (both.compute(), both.persist(), both.y.where(both.half > 0).to_dataset()):
        assert (computed.y == 2 * study.samples.a).all()
