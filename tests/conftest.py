from functools import partial

import pytest

import unbiased_dask as ud
from tests.farm import runs


@pytest.fixture(scope="module")
def client():
    with runs.threads() as client:
        yield client


@pytest.fixture(scope="module")
def estimate(client):
    return partial(ud.estimate, client=client)
