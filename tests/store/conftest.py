import secrets
import shutil
import subprocess

import pytest

from tests.store.support import SMALL_CHUNKS
from unbiased_dask._store import layout, remote


@pytest.fixture
def small_chunks(monkeypatch):
    for name, value in SMALL_CHUNKS.items():
        monkeypatch.setattr(layout, name, value)


@pytest.fixture
def short_pauses(monkeypatch):
    monkeypatch.setattr(remote, "FIRST_PAUSE_SECONDS", 0.001)
    monkeypatch.setattr(remote, "PATIENCE_SECONDS", 60.0)


@pytest.fixture
def small_disk(tmp_path):
    command = ["mount", "-t", "tmpfs", "-o", "size=512k", "tmpfs", tmp_path]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("mounting is not permitted; the test of a file size limit stands in")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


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
