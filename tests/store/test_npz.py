import gc
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from sobol_dask import npz
from sobol_dask.models.fields import Field
from sobol_dask.store import pilots
from sobol_dask.store.location import Location

ARRAYS = {"lengths": np.arange(3), "values": np.linspace(0, 1, 7)}


def test_threads_may_read_at_once_while_the_collector_switches_between_them():
    data, threshold = npz.packed(ARRAYS), gc.get_threshold()

    def read(_):
        time.sleep(1e-3)
        return npz.unpacked(data)

    def switch(*_):
        if sys._getframe(1).f_globals.get("__name__") == "ast":
            time.sleep(1e-4)

    gc.callbacks.append(switch)
    gc.set_threshold(1, 10**6)
    try:
        with ThreadPoolExecutor(4) as threads:
            found = list(threads.map(read, range(40)))
    finally:
        gc.set_threshold(*threshold)
        gc.callbacks.remove(switch)
    np.testing.assert_equal(found, [ARRAYS] * 40)


def test_a_pilot_run_with_any_byte_damaged_is_either_whole_or_not_there(tmp_path):
    location = Location.of(tmp_path)
    pilots.save(location, (0, 0), pilots.PilotRun({"y": Field(ARRAYS["values"])}, 1.0, True))
    (file,) = (tmp_path / pilots.GROUP).iterdir()
    whole, refused = file.read_bytes(), 0
    for at, byte in enumerate(whole):
        file.write_bytes(whole[:at] + bytes([byte ^ 0x55]) + whole[at + 1 :])
        if run := pilots.load(location, (0, 0)):
            np.testing.assert_array_equal(run.result["y"].values, ARRAYS["values"])
        refused += run is None
    assert refused > len(whole) / 2
