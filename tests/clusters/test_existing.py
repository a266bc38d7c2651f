"""Studies on separate `dask scheduler` and `dask worker` processes."""

import json
import subprocess
from contextlib import contextmanager

import pytest

import sobol_dask as sd
from sobol_dask.clusters.existing import Tls, existing_client
from tests.clusters.support import (
    assert_complete,
    daemon,
    free_port,
    python_m,
    sobol_dask,
    write_study,
)
from tests.support import missing, need_program, wait_until

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def scheduler_and_worker(folder, *flags, worker_prefix=()):
    """Give the scheduler's process. The worker starts where it cannot import the model."""
    common = ["--scheduler-file", folder / "scheduler.json", *LOOPBACK, *flags]
    worker = python_m("dask", "worker", "--nthreads", 1, "--no-nanny", *common)
    with daemon(python_m("dask", "scheduler", "--port", 0, *common)) as scheduler:
        wait_until((folder / "scheduler.json").exists)
        with daemon([*worker_prefix, *worker], cwd="/"):
            yield scheduler


@pytest.mark.slow
def test_a_study_over_tls(tmp_path, pem):
    from distributed import Security

    tls = ["--tls-ca-file", pem, "--tls-cert", pem]
    file = write_study(
        tmp_path,
        """[cluster]
        kind = "scheduler"
        scheduler_file = "scheduler.json"
        tls_ca_file = "tls.pem"
        tls_cert = "tls.pem"
        """,
    )
    with scheduler_and_worker(tmp_path, "--protocol", "tls", *tls) as scheduler:
        ran = sobol_dask("run", file, "--json")
        assert ran.returncode == 0, ran.stderr
        assert_complete(sd.Study.open(tmp_path / "study.zarr"))

        address = json.loads((tmp_path / "scheduler.json").read_text())["address"]
        assert address.startswith("tls://127.0.0.1:")
        again = sobol_dask("analyze", file, "--json", "--scheduler", address, *tls)
        assert json.loads(again.stdout) == json.loads(ran.stdout)

        stranger, other = Security.temporary(), tmp_path / "other.pem"
        other.write_text(stranger.tls_client_cert + stranger.tls_client_key)
        refusal = pytest.raises(sd.ClusterError, match="same TLS authority")
        with refusal, existing_client(address, tls=Tls(other, other), patience=2):
            pass
        assert scheduler.poll() is None


@pytest.mark.slow
def test_a_store_on_a_disk_that_the_workers_do_not_share_is_refused(tmp_path):
    local = tmp_path / "node-local"
    local.mkdir()
    # In its own mount namespace, the worker has an empty disk under the same name.
    unshare = [need_program("unshare"), "--map-root-user", "--mount"]
    elsewhere = [*unshare, "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', local]
    if subprocess.run([*elsewhere, "true"]).returncode:
        missing("Permission to make a mount namespace")
    file = write_study(tmp_path, top='store = "node-local/study.zarr"')
    (preload := tmp_path / "impatient.py").write_text(
        "from sobol_dask.store import patience\npatience.CACHE_SECONDS = 1"
    )
    with scheduler_and_worker(tmp_path, "--preload", preload, worker_prefix=elsewhere):
        done = sobol_dask("run", file, "--scheduler-file", tmp_path / "scheduler.json")
    assert done.returncode == 1
    assert str(local) in done.stderr
    assert "share" in done.stderr
    assert not (tmp_path / "calls").exists()
    status = sd.Study.open(local / "study.zarr").status()
    assert status.pending == status.total


@pytest.mark.slow
def test_losing_the_scheduler_gives_an_error_and_a_study_that_resumes(tmp_path):
    file = write_study(tmp_path, "[cluster]\nconnect_timeout = 20")
    (tmp_path / "gate").touch()
    run = python_m("sobol_dask", "run", file, "--scheduler-file", tmp_path / "scheduler.json")
    with (
        scheduler_and_worker(tmp_path) as scheduler,
        daemon(run, stderr=subprocess.PIPE, text=True) as driver,
    ):
        wait_until((tmp_path / "waiting-none").exists)
        scheduler.kill()
        _, said = driver.communicate(timeout=300)
        (tmp_path / "gate").unlink()
    assert driver.returncode == 1
    assert "scheduler" in said.rpartition("Error:")[2]
    assert "Traceback" not in said
    assert sobol_dask("run", file, "--workers", 1).returncode == 0
    assert_complete(sd.Study.open(tmp_path / "study.zarr"))


def test_what_cannot_be_reached_is_named(tmp_path, pem):
    closed = f"127.0.0.1:{free_port()}"
    (tmp_path / "text").write_text("neither JSON nor PEM")
    for scheduler, tls, message in [
        (closed, None, f"Cannot connect to the scheduler at tcp://{closed}"),
        (f"http://{closed}/status", None, "not its dashboard's"),
        ("127.0.0.1:port", None, "not a scheduler's address"),
        (tmp_path / "absent.json", None, "absent.json did not appear"),
        (tmp_path / "text", None, "text names no scheduler"),
        (f"tls://{closed}", None, "uses TLS. Give --tls-ca-file"),
        (f"tcp://{closed}", Tls(pem, pem), "is not encrypted"),
        (closed, Tls(pem, tmp_path / "text"), "cannot be loaded"),
    ]:
        refusal = pytest.raises(sd.ClusterError, match=message)
        with refusal, existing_client(scheduler, tls=tls, patience=0.2):
            pass
