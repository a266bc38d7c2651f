"""Sizes beyond which an analysis is refused, before anything is read."""

from sobol_dask.engine.preparation import Prepared
from sobol_dask.errors import AnalysisError, worded
from sobol_dask.methods.measures import Measures

MOST_INDICES = 20_000
# Both count float64 values in the driver's memory, of which it needs a few copies.
MOST_SAMPLE_TERMS = 2**28
MOST_COORDINATE_RESULTS = 2**29


def check(prepared: Prepared, measures: Measures) -> None:
    n, outputs = prepared.runs.n, len(prepared.outputs)
    if measures.rows > MOST_INDICES:
        raise AnalysisError(
            f"These arms give {measures.rows:,} indices, and the limit is {MOST_INDICES:,}. "
            "Select fewer arms with outputs.sel(arm=[...]), keeping 'A' and 'B'."
        )
    if (terms := 2 * measures.rows * n * outputs) > MOST_SAMPLE_TERMS:
        raise AnalysisError(
            f"{measures.rows:,} indices of {outputs} output(s) on {n:,} samples need {terms:,} "
            f"terms in memory, and the limit is {MOST_SAMPLE_TERMS:,}. Analyse fewer outputs or "
            "arms at a time."
        )
    each = measures.single_rows + (len(measures.inputs) ** 2 if measures.pairs else 0) + 1
    values = 3 * each * sum(output.size for output in prepared.outputs)
    if prepared.options.per_coordinate is True and values > MOST_COORDINATE_RESULTS:
        raise AnalysisError(
            f"The per-coordinate indices would take {values * 8 / 2**30:,.1f} GiB of memory, and "
            f"the limit is {MOST_COORDINATE_RESULTS * 8 // 2**30} GiB. Pass "
            + worded('per_coordinate=False, or per_coordinate="indices.zarr"', "--out indices.zarr")
            + " to have the workers write them there."
        )
