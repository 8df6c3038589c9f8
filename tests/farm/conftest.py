import pytest

from tests.farm import runs


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture(scope="module")
def harmless(tmp_path_factory):
    """The store of the trapped problem's undisturbed run with the paper's method."""
    with runs.threads() as client:
        return runs.harmless(tmp_path_factory.mktemp("harmless"), client, **runs.PAPER)
