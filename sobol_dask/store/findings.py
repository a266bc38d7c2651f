"""Doubts about what a model returned. Any worker may add one, so each is a file of its own."""

import hashlib
from collections.abc import Iterable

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
