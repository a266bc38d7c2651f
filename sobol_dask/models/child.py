"""The model's own process: load it once, then make batches of runs until told to stop."""

import contextlib
import faulthandler
import os
import pickle
import shutil
import sys
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from time import monotonic
from typing import Any

import cloudpickle
import numpy as np

from sobol_dask.models import editions
from sobol_dask.models.attempt import RunFailure, current
from sobol_dask.models.batch import Batch, BatchEnd, Remainder, SharedArrays, SharedMemory
from sobol_dask.models.outputs import (
    Field,
    as_batch,
    as_fields,
    check_first_run,
    doubts_of,
)
from sobol_dask.models.protocol import Model
from sobol_dask.models.written import WrittenFiles

_IDLE_SECONDS = 600  # A worker whose driver has died would otherwise keep this process for ever.


def serve(socket: int, memory: int, crash_log: int) -> None:
    for descriptor in (socket, memory, crash_log):
        os.set_inheritable(descriptor, False)
    faulthandler.enable(crash_log)
    with contextlib.suppress(OSError):  # When memory runs out, this process goes, not the worker.
        Path("/proc/self/oom_score_adj").write_text("1000")
    _let_multiprocessing_send_functions()
    connection, shared = Connection(socket), SharedMemory(memory)
    with contextlib.suppress(EOFError, ConnectionError):
        pickled, edition = connection.recv()
        try:
            model = pickled.load()
        except BaseException as error:
            connection.send(RunFailure.of(error))
            return
        editions.current = edition  # Only now, as loading repeats the driver's fingerprint.
        written = WrittenFiles()
        connection.send(None)
        while connection.poll(_IDLE_SECONDS):
            batch = connection.recv()
            calls = _Calls(model, batch, shared.arrays(batch), connection.send, written)
            calls.all_at_once() if batch.vectorized else calls.one_by_one()
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(OSError, ValueError):
                    stream.flush()
            connection.send(BatchEnd(written.news()))


class _Calls:
    """Make one batch. Failures and a pilot's fields are sent as (row, what); values are shared."""

    def __init__(
        self,
        model: Model,
        batch: Batch,
        arrays: SharedArrays,
        send: Callable[[Any], None],
        written: WrittenFiles,
    ):
        self._written = written
        self._model, self._batch, self._arrays, self._send = model, batch, arrays, send
        # With a single output, a bare array of the right form needs no labelling.
        self._only = next(iter(arrays.values.values())) if list(arrays.values) == ["y"] else None
        current.folders = batch.folders

    def one_by_one(self) -> None:
        batch, started, seconds = self._batch, self._arrays.started, self._arrays.seconds
        names = list(batch.arguments)
        # Scalars come as Python's own, and an input that is an array as an array.
        columns = (v.tolist() if v.ndim == 1 else v for v in batch.arguments.values())
        rows = zip(*columns, strict=True)
        for row, values in enumerate(rows):
            current.run, current.used = batch.runs[row], False
            self._written.before_run()
            started[row] = start = monotonic()
            try:
                output = self._model(**dict(zip(names, values, strict=True)))
                if not self._put_bare(row, output):
                    self._put(row, as_fields(output))
                self._remove_folder()
            except BaseException as error:
                self._send((row, RunFailure.of(error)))
            now = monotonic()
            seconds[row] = now - start
            self._written.after_run()
            if now > batch.deadline:
                break

    def all_at_once(self) -> None:
        """Call a vectorized model. A call that fails as a whole is sent as (None, failure)."""
        size = len(self._batch.runs)
        current.run, current.used = self._batch.runs[0], False
        self._written.before_run()
        self._arrays.started[:] = start = monotonic()
        try:
            output = self._model(**{k: v.copy() for k, v in self._batch.arguments.items()})
            fields = {} if self._put_bare(slice(None), output) else as_batch(output, size)
            self._remove_folder()
        except BaseException as error:
            self._send((None, RunFailure.of(error)))
            return
        for row in range(size if fields else 0):
            try:
                self._put(row, {name: item.row(row) for name, item in fields.items()})
            except RunFailure as failure:
                self._send((row, RunFailure.of(failure)))
        self._arrays.seconds[:] = (monotonic() - start) / size
        self._written.after_run()

    def _put_bare(self, rows: int | slice, output: Any) -> bool:
        if self._only is None or type(output) not in (np.ndarray, float, np.float64):
            return False
        values = np.asarray(output)
        if values.dtype != self._only.dtype or values.shape != self._only[rows].shape:
            return False
        self._only[rows] = values
        return np.count_nonzero(np.isfinite(values)) == values.size

    def _put(self, row: int, fields: Mapping[str, Field]) -> None:
        if self._batch.schema is None:
            check_first_run(fields)
            self._send((row, fields))
            return
        values = self._batch.schema.conform(fields, self._batch.interpolate)
        for name, shared in self._arrays.values.items():
            shared[row] = values.pop(name)
        if (doubts := doubts_of(fields)) or values:
            self._send((row, Remainder(values, doubts)))

    def _remove_folder(self) -> None:
        if current.used:
            shutil.rmtree(self._batch.folders.of(current.run), ignore_errors=True)


def _let_multiprocessing_send_functions() -> None:
    """A function that came by value has no importable name, which plain pickle needs."""
    plain = ForkingPickler.dumps

    def dumps(obj: object, protocol: int | None = None) -> Any:
        try:
            return plain(obj, protocol)
        except (pickle.PicklingError, AttributeError):
            return cloudpickle.dumps(obj, protocol)

    ForkingPickler.dumps = staticmethod(dumps)  # type: ignore[method-assign]
