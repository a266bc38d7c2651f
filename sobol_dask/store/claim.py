"""One driver at a time: a claim that a live driver keeps, and a dead one loses."""

import contextlib
import fcntl
import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import psutil

from sobol_dask.errors import StoreError
from sobol_dask.store.location import Location
from sobol_dask.store.patience import patiently

T = TypeVar("T")

GROUP = "_driver"
_KEY = f"{GROUP}/zarr.json"  # The claim is an empty zarr group's attributes.
_BEAT_SECONDS = 3.0
LEASE_SECONDS = 30.0

_held_here: set[str] = set()


class Claim:
    """The right to change a store, as a context manager.

    Workers write only while the store's claim has their driver's token. So a driver that is wrongly
    taken for dead can do no harm, and neither can the workers that a dead one leaves.
    """

    def __init__(self, location: Location) -> None:
        self.location = location
        self.token = uuid.uuid4().hex
        self._released, self._hurry = threading.Event(), threading.Event()
        self._lost = ""
        self._heart = threading.Thread(target=self._beat, name="sobol-dask-claim", daemon=True)

    def __enter__(self) -> "Claim":
        _held_here.add(self.token)
        try:
            with _exclusive(self.location):
                patiently(self._take)
        except BaseException:
            _held_here.discard(self.token)
            raise
        self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        _held_here.discard(self.token)
        self._released.set()
        self._heart.join()
        with contextlib.suppress(StoreError):  # An unreleased claim dies with this process.
            self.check()
            self._write(active=False)

    def check(self) -> None:
        held = _read(self.location)
        if held.get("token") != self.token:
            cause = f"taken over by {_describe(held)}" if held else "removed or taken over"
            self._lost = f"The study {self.location.url} was {cause}, so this driver stops."
            raise StoreError(self._lost)

    def raise_if_lost(self) -> None:
        """Do as `check`, from what the heartbeat has seen."""
        if self._lost:
            self.check()
            self._lost = ""

    def write(self, step: Callable[[], T]) -> T:
        """Make a change that is safe to repeat, outlasting an outage while the claim holds."""

        def claimed() -> T:
            self.check()
            return step()

        return patiently(claimed, self._hurry)

    def give_up_waiting(self) -> None:
        self._hurry.set()

    def _take(self) -> None:
        while True:
            held = _parse(found := self.location.get(_KEY))
            if held.get("token") == self.token:  # An earlier attempt got through after all.
                return
            if held and _is_alive(self.location, held, wait=True):
                raise StoreError(
                    f"The study {self.location.url} is being run by {_describe(held)}. Wait for "
                    "that to end, or stop it. Reading the study meanwhile is fine."
                )
            if self.location.replace(_KEY, found, self._document(active=True)):
                return

    def _beat(self) -> None:
        while not self._released.wait(_BEAT_SECONDS):
            with contextlib.suppress(StoreError):
                self.check()
                self._write(active=True)

    def _write(self, *, active: bool) -> None:
        self.location.put(_KEY, self._document(active=active))

    def _document(self, *, active: bool) -> bytes:
        held = {
            "token": self.token,
            "active": active,
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "beat": time.time(),
        }
        document = {"zarr_format": 3, "node_type": "group", "attributes": held}
        return json.dumps(document).encode()


def current_token(location: Location) -> str | None:
    return _read(location).get("token")


def live_driver(location: Location) -> str | None:
    held = _read(location)
    return _describe(held) if held and _is_alive(location, held, wait=False) else None


def _read(location: Location) -> dict[str, Any]:
    return _parse(location.get(_KEY))


def _parse(data: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(data or b"")["attributes"])
    except (ValueError, KeyError, TypeError):
        return {}


def _describe(held: dict[str, Any]) -> str:
    return f"process {held['pid']} on {held['host']}"


def _is_alive(location: Location, held: dict[str, Any], *, wait: bool) -> bool:
    if not held["active"]:
        return False
    if held["machine"] == _machine():
        if held["pid"] == os.getpid():
            return held["token"] in _held_here
        try:
            process = psutil.Process(held["pid"])
            same = abs(process.create_time() - held["started"]) < 2
            return bool(same and process.status() != psutil.STATUS_ZOMBIE)
        except psutil.Error:
            return False
    silence = time.time() - held["beat"]
    if not wait or silence > 20 * LEASE_SECONDS:
        return bool(silence < LEASE_SECONDS)
    # Clocks differ between machines, so watch for a beat instead of trusting its time.
    logging.getLogger("sobol_dask").warning(
        "Waiting up to %.0f s to see whether %s is still running.", LEASE_SECONDS, _describe(held)
    )
    deadline = time.monotonic() + LEASE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(_BEAT_SECONDS / 6)
        if (now := _read(location)) != held:
            return bool(now.get("active"))
    return False


def _machine() -> str:
    """Name the space in which a process id means something; containers may share a host name."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)


@contextlib.contextmanager
def _exclusive(location: Location) -> Iterator[None]:
    """Keep two drivers that start together from both claiming, where the file system can."""
    if location.path is None:
        yield
        return
    with location.access("write"):
        (location.path / GROUP).mkdir(parents=True, exist_ok=True)
        descriptor = os.open(location.path / GROUP, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
