"""A new method is one function and one line of the registry."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import sobol_dask as sd
from sobol_dask import registry
from sobol_dask.methods import assembly
from sobol_dask.methods.measures import Estimates, Measures
from tests.support import uniforms


def correlations(prepared):
    design, unit = prepared.inputs.design, prepared.inputs.unit
    measures = Measures(tuple(design.factors), ("",) * len(design.factors), ("correlation",))
    estimates = {}
    for output in prepared.outputs:
        y = output.array.values[0]
        r = np.corrcoef(unit[0, prepared.runs.samples].T, y)[-1, :-1]
        error = (1 - r**2) / len(y) ** 0.5
        estimates[output.name] = Estimates(
            r, r - 2 * error, r + 2 * error, np.diag(error**2), y.var()
        )
    attrs = assembly.describe(prepared, "Pearson's correlation", "asymptotic")
    return assembly.assemble(prepared, measures, estimates, attrs)


def test_a_method_with_no_arms_and_its_own_measure(store, tmp_path, monkeypatch):
    method = registry.Method(f"{__name__}:correlations", needs_inputs=True)
    monkeypatch.setitem(registry.METHODS, "toy", method)
    study = sd.Study.create(store, uniforms("a", "b"), 256, seed=0, paired=0)
    study.ingest(study.pending().eval("y = a - 2 * b"))
    result = study.analyze(estimator="toy")
    assert result.generalized.correlation.values[0] == pytest.approx([0.447, -0.894], abs=0.005)
    assert "correlation" in str(result) and "-0.89" in str(result)
    assert "correlation" in result._repr_html_()
    assert result.difference("a", "b").correlation_low > 1
    for name in ("result.nc", "result.zarr", "result.json", "result.csv", "result.csv"):
        result.save(tmp_path / name)
    assert str(sd.Result.load(tmp_path / "result.nc")) == str(result)
    assert "correlation_high" in (tmp_path / "result.csv").read_text()
    ax = result.plot(ax=Figure().add_subplot())
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.447, -0.894], abs=0.005)
    with pytest.raises(sd.AnalysisError, match=r"plain runs.*paired=64"):
        study.analyze(estimator="janon")
