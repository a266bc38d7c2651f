import numpy as np
import pytest
import xarray as xr

import sobol_dask as sd
from sobol_dask.design import FAILED, PENDING
from sobol_dask.methods.api import convergence
from tests.reference import REFERENCES
from tests.support import outputs_of


@pytest.fixture
def outputs():
    return outputs_of(REFERENCES["polar"].model, REFERENCES["polar"].inputs, 600)


def test_each_row_is_what_a_study_of_that_size_gives(outputs):
    table = convergence(outputs.chunk(sample=100), confidence=0.9)
    assert table.n.values.tolist() == [16, 32, 64, 128, 256, 512, 600]
    assert table.first_order.dims == ("n", "output", "input")
    for n in (256, 600):
        expected = sd.analyze(outputs.isel(sample=slice(n)), confidence=0.9).generalized
        xr.testing.assert_allclose(table.sel(n=n, drop=True), expected)
    widths = table.total_order_high - table.total_order_low
    assert (widths.sel(n=512) < widths.sel(n=32) / 2).all()


def test_failed_and_unfinished_samples_are_left_out_with_one_warning(outputs):
    outputs["status"].values[0, :16] = FAILED
    outputs["status"].values[1, 400:] = PENDING
    with pytest.raises(sd.AnalysisError, match="partial=True"):
        convergence(outputs)
    with pytest.warns(sd.SobolDaskWarning, match="Dropped 16 of 400") as caught:
        table = convergence(outputs, on_failed="drop", partial=True)
    assert len(caught) == 1
    assert table.n.values.tolist() == [32, 64, 128, 256, 400]
    assert np.isfinite(table.first_order).all()
