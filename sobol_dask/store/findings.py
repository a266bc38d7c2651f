"""Doubts about what a model returned. Any worker may add one, so each is a file of its own."""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from sobol_dask.models import grids
from sobol_dask.models.forms import Coordinate
from sobol_dask.store.location import Location

GROUP = "_findings"


def add(location: Location, doubts: Iterable[str]) -> None:
    for text in (doubt.encode() for doubt in doubts):
        key = f"{GROUP}/{hashlib.sha256(text).hexdigest()[:16]}.txt"
        if location.get(key) is None:
            location.put(f"{GROUP}/zarr.json", b'{"zarr_format": 3, "node_type": "group"}')
            location.put(key, text)


def read(location: Location) -> list[str]:
    names = (name for name in location.names(GROUP) if name.endswith(".txt"))
    texts = (location.get(f"{GROUP}/{name}") for name in names)
    return sorted(text.decode(errors="replace") for text in texts if text)


def of_cuts(dim: str, grid: Coordinate, cuts: NDArray[np.float64]) -> str | None:
    """Sum up what interpolation cut off. `cuts` has a length and a share for each done run."""
    length, share = cuts[cuts[:, 0] > 0].T
    if not length.size:
        return None
    unit = "s" if grid.values.dtype.kind in "mM" else grid.attrs.get("units", "")
    longest = f"{length.max():,.4g} {unit}".strip()
    return (
        f"{length.size:,} of {len(cuts):,} runs were cut to the study's {dim!r}, which has "
        f"{grids.describe(grid.values)} as one of the first runs had. They lost {share.mean():.0%} "
        f"of their length on average, and up to {longest} ({share.max():.0%}), which no index "
        "includes. Choose the grid yourself with coords=, or keep each run whole with ragged=True, "
        "in a new store."
    )
