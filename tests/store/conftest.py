import secrets

import pytest

from tests.store.support import SMALL_CHUNKS
from unbiased_dask._store import _layout


@pytest.fixture
def small_chunks(monkeypatch):
    for name, value in SMALL_CHUNKS.items():
        monkeypatch.setattr(_layout, name, value)


@pytest.fixture(scope="module")
def s3():
    from tests.store.s3_server import s3_server

    with s3_server() as server:
        yield server


@pytest.fixture
def location(request, tmp_path):
    """A free place for a store, of the kind that the test is parametrized with."""
    kind = getattr(request, "param", "local")
    if kind == "s3":
        return request.getfixturevalue("s3").new_url()
    if kind == "fsspec":
        return f"memory://{secrets.token_hex(6)}/run.zarr"
    return {"memory": None, "local": tmp_path / "run.zarr"}[kind]
