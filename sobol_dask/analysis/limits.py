"""Sizes beyond which an analysis is refused, before anything is read."""

from sobol_dask.errors import AnalysisError
from sobol_dask.estimators.layout import Layout

MOST_INDICES = 20_000
MOST_TILES = 1_000_000
# Both count float64 values in the driver's memory, of which it needs a few copies.
MOST_SAMPLE_TERMS = 2**28
MOST_COORDINATE_RESULTS = 2**29


def check_samples(layout: Layout, n: int, outputs: int) -> None:
    if layout.indices > MOST_INDICES:
        raise AnalysisError(
            f"These arms give {layout.indices:,} indices, and the limit is {MOST_INDICES:,}. "
            "Select fewer arms with outputs.sel(arm=[...]), keeping 'A' and 'B'."
        )
    if (terms := 2 * layout.indices * n * outputs) > MOST_SAMPLE_TERMS:
        raise AnalysisError(
            f"{layout.indices:,} indices of {outputs} output(s) on {n:,} samples need {terms:,} "
            f"terms in memory, and the limit is {MOST_SAMPLE_TERMS:,}. Analyse fewer outputs or "
            "arms at a time."
        )


def check_coordinates(layout: Layout, coordinates: int) -> None:
    """Per-coordinate indices that come back to the driver must fit there."""
    p = len(layout.inputs)
    values = coordinates * 3 * (2 * p + (p * p if layout.pairs else 0) + 1)
    if values > MOST_COORDINATE_RESULTS:
        raise AnalysisError(
            f"The per-coordinate indices would take {values * 8 / 2**30:,.1f} GiB of memory, and "
            f"the limit is {MOST_COORDINATE_RESULTS * 8 // 2**30} GiB. Pass "
            'per_coordinate="indices.zarr" to have the workers write them there, or False.'
        )


def check_tiles(name: str, tiles: int) -> None:
    if tiles > MOST_TILES:
        raise AnalysisError(
            f"The output {name!r} has {tiles:,} tiles, and the limit is {MOST_TILES:,}. Analyse a "
            "part of it at a time, or give it larger chunks."
        )
