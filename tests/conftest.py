import pytest

from sobol_dask.clusters import local_client


@pytest.fixture(scope="session")
def client():
    """Two real worker processes, shared by the tests that do no harm to them."""
    with local_client(2) as client:
        yield client


@pytest.fixture
def store(tmp_path):
    return tmp_path / "study.zarr"
