import os
import signal
import subprocess
import sys
import urllib.request

import pytest
from distributed import default_client

from sobol_dask import ClusterError, DefinitionError
from sobol_dask.clusters import local, local_client
from sobol_dask.evaluation.driver import capacity
from tests.clusters.support import listening
from tests.support import is_running, wait_until


@pytest.mark.slow
def test_workers_are_on_loopback_replaced_when_killed_and_leave_nothing(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    environment = dict(os.environ)
    with local_client(1, cores=3) as client:
        assert (capacity(client, 3), list(client.nthreads().values())) == (1, [1])
        assert client.submit(os.getenv, "OMP_NUM_THREADS").result() == "3"
        first = client.submit(os.getpid, pure=False).result()
        assert listening(os.getpid(), first) == {"127.0.0.1"}
        os.kill(first, signal.SIGKILL)
        second = client.submit(os.getpid, pure=False).result()
        assert second not in (first, os.getpid())
        assert dict(os.environ) == environment
    assert not is_running(second)
    with pytest.raises(ValueError, match="No clients"):
        default_client()


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Port")
def test_the_dashboard_is_served_on_loopback_even_when_its_port_is_taken():
    with local_client(1, dashboard=True), local_client(1, dashboard=True) as client:
        assert listening(os.getpid()) == {"127.0.0.1"}
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert b"Dask Diagnostic UI" in opener.open(client.dashboard_link).read()


UNGUARDED_SCRIPT = """
import os, time
from sobol_dask.clusters import local_client

with local_client(1) as client:
    try:
        print(client.submit(os.getpid, pure=False).result(), flush=True)
        time.sleep(600)
    except KeyboardInterrupt:
        print(client.submit(os.getpid, pure=False).result(), flush=True)
        time.sleep(600)
"""


@pytest.mark.slow
def test_workers_outlive_ctrl_c_but_not_the_driver(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py"],
        stdout=subprocess.PIPE,
        start_new_session=True,
        # A test run that was started in the background has SIGINT ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as driver:
        try:
            worker = int(driver.stdout.readline())
            os.killpg(driver.pid, signal.SIGINT)
            assert int(driver.stdout.readline()) == worker
        finally:
            driver.kill()
    wait_until(lambda: not is_running(worker))


def test_workers_that_cannot_start_give_an_error(tmp_path, monkeypatch):
    (tmp_path / "broken.py").write_text("raise SystemExit(7)")
    monkeypatch.setattr(local, "_WORKER_SCRIPT", tmp_path / "broken.py")
    with pytest.raises(ClusterError, match=r"3 workers in a row .* status 7"), local_client(1):
        pytest.fail("there is no worker to give")


def test_no_workers_is_refused():
    with pytest.raises(DefinitionError, match="at least 1"), local_client(0):
        pass
