import signal
from functools import partial

import pytest

import unbiased_dask as ud
from tests.farm import runs


@pytest.fixture
def ctrl_c():
    """Tests that were started in a shell's background would ignore SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(scope="module")
def client():
    with runs.threads() as client:
        yield client


@pytest.fixture(scope="module")
def estimate(client):
    return partial(ud.estimate, client=client)
