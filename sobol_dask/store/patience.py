"""Outlast a store that fails for a while, or that shows another host's writes late."""

import logging
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from sobol_dask.errors import StoreError

T = TypeVar("T")

OUTAGE_SECONDS = 300.0
# By default NFS remembers a folder's entries, and that a file was not there, for up to a minute.
CACHE_SECONDS = 70.0
_LONGEST_PAUSE = 8.0


class StoreUnavailableError(StoreError):
    """The file system or the object store failed in a way that may pass."""


class StoreFullError(StoreError):
    """There is no room, for any worker."""


class NotVisibleError(StoreError):
    """This host does not see what another has written, which a cache may explain."""


def patiently(step: Callable[[], T], stop: threading.Event | None = None) -> T:
    """Try a step, which must be safe to repeat, until it works or waiting has lost its point."""
    start, pause, told = time.monotonic(), 0.05, False
    while True:
        try:
            return step()
        except (StoreUnavailableError, NotVisibleError) as error:
            waited = time.monotonic() - start
            limit = CACHE_SECONDS if isinstance(error, NotVisibleError) else OUTAGE_SECONDS
            if waited > limit or (stop or threading.Event()).wait(pause):
                raise
            if waited > 5 and not told:
                told = True
                logger = logging.getLogger("sobol_dask")
                logger.warning("%s Trying again for up to %.0f s.", error, limit)
            pause = min(2 * pause, _LONGEST_PAUSE, 1 + waited / 10)
