"""A study in a bucket of moto's S3 server."""

import json
import os
import socket
import subprocess

import pytest

import sobol_dask as sd
from tests.clusters.support import (
    assert_complete,
    calls,
    daemon,
    free_port,
    python_m,
    sobol_dask,
    write_study,
)
from tests.support import need, wait_until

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
    settings = {"tables": f'[storage]\nendpoint_url = "{endpoint}"', "top": f'store = "{url}"'}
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
