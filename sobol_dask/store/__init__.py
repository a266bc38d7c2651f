"""The format on disk, as in docs/reference/store-format.md. Only this folder imports zarr."""

from sobol_dask.store.claim import Claim
from sobol_dask.store.layout import Layout
from sobol_dask.store.location import Location
from sobol_dask.store.snapshot import Block, Snapshot

__all__ = ["Block", "Claim", "Layout", "Location", "Snapshot"]
