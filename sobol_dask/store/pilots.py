"""Runs made before the chunks were sized. Each waits in a file of its own to join its chunk."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sobol_dask import npz
from sobol_dask.design import DONE, FAILED, parse_run_id, run_id
from sobol_dask.models.attempt import RunFailure
from sobol_dask.models.fields import Field
from sobol_dask.store.location import Location

GROUP = "_pilot"
_ENDINGS = {DONE: "done.npz", FAILED: "failed.npz"}

Run = tuple[int, int]  # The arm's position, and the sample.


@dataclass(frozen=True)
class PilotRun:
    result: Mapping[str, Field] | RunFailure
    seconds: float
    warm: bool  # It was not the first run of its process, so its time is typical.

    @property
    def status(self) -> int:
        return FAILED if isinstance(self.result, RunFailure) else DONE


def prepare(location: Location) -> None:
    location.put(f"{GROUP}/zarr.json", b'{"zarr_format": 3, "node_type": "group"}')


def waiting(location: Location) -> dict[Run, int]:
    """List the pilot runs that are not in a chunk yet, with their status."""
    found: dict[Run, int] = {}
    for name in sorted(location.names(GROUP), reverse=True):  # So that done wins over failed.
        stem, _, ending = name.partition(".")
        if (run := parse_run_id(stem)) and ending in _ENDINGS.values():
            found[run] = DONE if ending == _ENDINGS[DONE] else FAILED
    return found


def save(location: Location, run: Run, pilot: PilotRun) -> None:
    arrays: list[np.ndarray] = []

    def kept(values: np.ndarray) -> int:
        arrays.append(values)
        return len(arrays)

    header: dict[str, object] = {"seconds": pilot.seconds, "warm": pilot.warm}
    if isinstance(pilot.result, RunFailure):
        header["failure"] = [pilot.result.reason, pilot.result.detail]
    else:
        header["fields"] = {
            name: vars(item)
            | {"values": kept(item.values), "coords": {k: kept(v) for k, v in item.coords.items()}}
            for name, item in pilot.result.items()
        }
    arrays.insert(0, np.frombuffer(json.dumps(header).encode(), dtype=np.uint8))
    location.put(_key(run, pilot.status), npz.packed({f"arr_{i}": x for i, x in enumerate(arrays)}))


def load(location: Location, run: Run) -> PilotRun | None:
    """Return None for a file that is absent or fails its checksum: the run is then made again."""
    data = location.get(_key(run, DONE)) or location.get(_key(run, FAILED)) or b""
    try:
        return _decoded(list(npz.unpacked(data).values()))
    except IndexError:  # Damage to an archive's list of members may hide just some of them.
        return None


def _decoded(arrays: list[np.ndarray]) -> PilotRun:
    header = json.loads(arrays[0].tobytes())
    if "failure" in header:
        return PilotRun(RunFailure(*header["failure"]), header["seconds"], header["warm"])
    fields = {
        name: Field(
            arrays[item["values"]],
            None if item["dims"] is None else tuple(item["dims"]),
            {key: arrays[index] for key, index in item["coords"].items()},
            item["attrs"],
            item["coord_attrs"],
            {key: tuple(dims) for key, dims in item["coord_dims"].items()},
            tuple(item.get("doubts", ())),
            item.get("in_table", False),
        )
        for name, item in header["fields"].items()
    }
    return PilotRun(fields, header["seconds"], header["warm"])


def discard(location: Location, run: Run) -> None:
    for status in _ENDINGS:
        location.delete(_key(run, status))


def _key(run: Run, status: int) -> str:
    return f"{GROUP}/{run_id(*run)}.{_ENDINGS[status]}"
