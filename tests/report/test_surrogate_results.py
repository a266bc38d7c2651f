"""Main effects, plain runs and dependent inputs, in tables, figures and the report."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sobol_dask as sd
from sobol_dask.report.findings import findings
from tests.report.test_figures import legend, rendered, texts
from tests.report.test_report import Page

pytestmark = pytest.mark.slow
TIME = np.linspace(0, 1, 20)


def ingested(store, inputs, model, coords=None, **options):
    study = sd.Study.create(store, inputs, 128, seed=0, **options)
    study.ingest({run: model(*x) for run, *x in study.pending().itertuples()}, coords=coords)
    return study


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    def model(depth, soil, idle):
        level = (depth - 20) ** 2 / 50 + 3 * (soil == "clay")
        return {"level": level, "curve": level * TIME, "trend": 100 * TIME + level}

    inputs = {"depth": stats.uniform(10, 20), "soil": ["sand", "clay"], "idle": stats.uniform()}
    study = ingested(
        tmp_path_factory.mktemp("plain") / "s", inputs, model, {"time": TIME}, paired=0
    )
    return study, study.analyze()


def test_a_number_is_drawn_against_each_input_that_moves_it_on_one_scale(plain):
    soil, depth = axes = plain[1].plot("main_effects", output="level", ax=Figure())
    rendered(axes)
    x, y = depth.lines[0].get_data()
    np.testing.assert_allclose(y, (x - 20) ** 2 / 50 + 1.5, atol=0.02)
    assert (depth.get_xlabel(), texts(soil.get_xticklabels())) == ("depth", ["sand", "clay"])
    assert soil.get_ylim() == depth.get_ylim()
    assert soil.get_ylim()[0] < 2 / 3 < 3 + 2 / 3 < soil.get_ylim()[1]


@pytest.mark.parametrize(
    ("output", "clay", "label"), [("curve", (3 + 2 / 3) * TIME, "mean"), ("trend", 1.5, "change")]
)
def test_a_curve_is_drawn_for_some_values_of_an_input(output, clay, label, plain):
    (ax,) = plain[1].plot("main_effects", output=output, inputs="soil", ax=Figure())
    assert legend(ax) == ["sand", "clay"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), clay, atol=0.03)
    assert ax.get_ylabel().startswith(label)


def test_a_slice_of_a_curve_is_a_number(plain):
    (ax,) = plain[1].plot(
        "main_effects", output="curve", inputs="soil", at={"time": 1}, ax=Figure()
    )
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [2 / 3, 3 + 2 / 3], atol=0.03)


def test_the_report_of_a_partly_paired_study_counts_only_planned_runs(store, tmp_path):
    def model(a, b):
        return None if a < 1 / 128 else np.sin(40 * a * b)

    study = ingested(store, {"a": stats.uniform(), "b": stats.uniform()}, model, paired=4)
    with pytest.warns(sd.SobolDaskWarning):
        study.report(tmp_path / "report.html", on_failed="drop")
    text = Page(tmp_path / "report.html").text
    assert f"{study.status().failed} of 140 runs failed" in text
    assert "unfinished" not in text
    assert "The output's mean over the runs in which one input" in text


def test_dependent_inputs_get_their_own_words(store, tmp_path):
    inputs = dict.fromkeys(["a", "twin", "b"], stats.norm())
    study = ingested(
        store,
        inputs,
        lambda a, twin, b: (2 * a + b) * (1 + TIME),
        correlation={("a", "twin"): 0.99},
    )
    result = study.analyze(shapley=True)
    assert repr(result).splitlines()[1].split()[1:4] == ["full", "first", "order"]
    assert "independent total" in repr(result)
    said = {finding.topic: finding.words for finding in findings(result, "y")}
    # Both totals are near 0, although the model follows `a` more than anything.
    assert said["Which can be fixed"].startswith("None is shown to be. “a” and “twin” each add")
    assert "“twin” (7" in said["Which inputs tell most"]
    assert said["Which add something"].startswith("“b” (")
    assert "Interaction" not in said
    assert legend(result.plot("bars", ax=Figure()))[0] == "Shapley effect"
    with pytest.raises(sd.DefinitionError, match="shares overlap"):
        result.plot("variance")
    study.report(tmp_path / "report.html", shapley=True)
    text = Page(tmp_path / "report.html").text
    assert "The Shapley effect at each coordinate" in text
    assert "interaction" not in text
