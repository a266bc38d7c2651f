"""A study in a bucket of moto's S3 server."""

import json
import os
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import sobol_dask as sd
from sobol_dask.store import Claim, Location, claim
from tests.clusters.proxy import proxy_for
from tests.clusters.support import (
    assert_complete,
    calls,
    daemon,
    free_port,
    python_m,
    sobol_dask,
    write_study,
)
from tests.support import lines, logged, need, uniforms, wait_until

pytestmark = pytest.mark.slow

KEY, SECRET = "DUMMYKEYID", "dummy-secret-that-must-not-leak"


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def bucket(monkeypatch):
    """Give the endpoint, and a file system on which the bucket `studies` exists."""
    s3fs = need("s3fs")
    need("moto.server")
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    port = free_port()
    endpoint = f"http://127.0.0.1:{port}"
    # Should an option fail to reach a worker, it must still talk to nothing but loopback.
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    server = python_m("moto.server", "--host", "127.0.0.1", "--port", port)
    with daemon(server, stderr=subprocess.DEVNULL):
        wait_until(lambda: accepts(port))
        files = s3fs.S3FileSystem(endpoint_url=endpoint, use_listings_cache=False)
        files.mkdir("studies")
        yield endpoint, files


def everything_in(files):
    return b"".join(files.cat(files.find("studies")).values())


def test_a_killed_study_resumes_and_grows_in_a_bucket(bucket, tmp_path):
    endpoint, files = bucket
    url = "s3://studies/one.zarr"
    settings = {
        "tables": f'[run]\nrepeats = 0\n[storage]\nendpoint_url = "{endpoint}"',
        "top": f'store = "{url}"',
    }
    file = write_study(tmp_path, **settings)
    (tmp_path / "gate").touch()
    run = python_m("sobol_dask", "run", file, "--workers", 1)
    with daemon(run, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as driver:
        wait_until((tmp_path / "waiting-none").exists)
        driver.kill()
        said = driver.communicate()[0]
    (tmp_path / "gate").unlink()
    stored = json.loads(sobol_dask("status", file, "--json").stdout)["done"]
    assert 0 < stored < 64
    before = len(calls(tmp_path))

    done = sobol_dask("run", write_study(tmp_path, n=32, **settings))
    assert done.returncode == 0, done.stderr
    assert len(calls(tmp_path)) - before == 128 - stored
    assert_complete(sd.Study.open(url, storage_options={"endpoint_url": endpoint}))
    checked = sobol_dask("verify", url, env=os.environ | {"AWS_ENDPOINT_URL": endpoint})
    assert checked.stdout == "No damage found.\n"

    seen = everything_in(files) + (said + done.stdout + done.stderr).encode()
    assert KEY.encode() not in seen
    assert SECRET.encode() not in seen


def test_credentials_given_in_python_reach_the_workers_and_nothing_else(
    bucket, monkeypatch, capfd, caplog, tmp_path
):
    endpoint, files = bucket
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    options = {"endpoint_url": endpoint, "key": KEY, "secret": SECRET}
    inputs = {"a": [1, 2, 3], "b": [4, 5, 6]}
    study = sd.Study.create("s3://studies/two.zarr", inputs, 8, seed=0, storage_options=options)
    study.run(lambda a, b: [a, 2 * b])
    assert_complete(study)
    shown = [repr(study), study._repr_html_(), str(study.provenance), caplog.text]
    seen = everything_in(files) + "".join([*shown, *capfd.readouterr()]).encode()
    assert KEY.encode() not in seen
    assert SECRET.encode() not in seen


def test_a_missing_bucket_or_credentials_get_one_message(bucket, tmp_path):
    endpoint, _ = bucket
    file = write_study(tmp_path, f'[storage]\nendpoint_url = "{endpoint}"')
    done = sobol_dask("run", file, "--store", "s3://absent/study.zarr")
    assert done.returncode == 1
    assert "s3://absent/study.zarr" in done.stderr

    bare = {name: value for name, value in os.environ.items() if value not in (KEY, SECRET)}
    done = sobol_dask("run", file, "--store", "s3://studies/study.zarr", env=bare)
    assert done.returncode == 1
    assert "credentials" in done.stderr

    done = sobol_dask("run", file, "--store", f"s3://{KEY}:{SECRET}@studies/study.zarr")
    assert done.returncode == 1
    assert SECRET not in done.stderr + done.stdout


@pytest.fixture
def proxy(bucket):
    with proxy_for(int(bucket[0].rpartition(":")[2])) as proxy:
        yield proxy


def test_no_run_is_lost_while_the_store_answers_503(proxy, tmp_path):
    options, log = {"endpoint_url": proxy.url}, tmp_path / "calls"
    study = sd.Study.create("s3://studies/s.zarr", uniforms("a"), 8, storage_options=options)

    def model(a):
        if len(lines(log)) >= 12:
            wait_until((tmp_path / "down").exists)
        return time.sleep(0.3) or a

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(study.run, logged(model, log), repeats=0)
        wait_until(lambda: len(lines(log)) >= 12 or running.done())
        proxy.fail_for(25)  # Longer than s3fs goes on trying by itself.
        (tmp_path / "down").touch()
    assert (running.result().done, len(lines(log))) == (24, 24)
    assert proxy.refused > 10
    np.testing.assert_array_equal(study.outputs.y, study.samples.a)


@pytest.mark.parametrize("claimed_before", [False, True])
def test_of_two_drivers_that_claim_at_once_one_is_refused(claimed_before, proxy):
    location = Location.of("s3://studies/s.zarr", {"endpoint_url": proxy.url})
    if claimed_before:
        with Claim(location):
            pass
    together, writes = threading.Barrier(2), iter(range(10**6))
    # Both have seen that the store is free by the time that either writes.
    proxy.before = lambda method, _: method == "PUT" and next(writes) < 2 and together.wait(60)
    with ThreadPoolExecutor(2) as pool:
        attempts = [pool.submit(Claim(location).__enter__) for _ in range(2)]
    (winner,) = [attempt.result() for attempt in attempts if not attempt.exception()]
    assert any("is being run by" in str(attempt.exception()) for attempt in attempts)
    assert claim.current_token(location) == winner.token
    winner.__exit__()
