"""Stores as each release wrote them. Never write `formats/` again: add a folder for a new version.

Beside each store lies what `aggregate --json` printed for it at the time.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr

import unbiased_dask as ud
from tests.farm.runs import values
from unbiased_dask._store import FORMAT_VERSION, Writer

STORES = sorted((Path(__file__).parent / "formats").glob("*/*.zarr"))
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(params=STORES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def released(request, tmp_path):
    store = shutil.copytree(request.param, tmp_path / "run.zarr")
    return store, json.loads(request.param.with_suffix(".json").read_text())


def test_every_format_is_kept():
    kept = {(s.parent.name, zarr.open_group(s, mode="r").attrs["format_version"]) for s in STORES}
    assert kept == {(str(version), version) for version in range(1, FORMAT_VERSION + 1)}


def test_it_opens_whole(released):
    store, then = released
    now = ud.aggregate(store).to_dict()
    assert set(then) <= set(now)
    for key in ("samples", "requested", "complete", "cost", "seed", "components", "times"):
        assert now[key] == then[key]
    for key in ("estimate", "std_error"):
        np.testing.assert_allclose(now[key], then[key], rtol=1e-10)
    np.testing.assert_allclose(xarray.open_zarr(store).value.mean("sample"), then["estimate"])


def test_opening_it_to_write_rewrites_nothing(released):
    store, _ = released
    before = {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}
    with Writer.open(store) as writer:
        assert writer.repairs == []
    assert {path: path.read_bytes() for path in store.rglob("*") if path.is_file()} == before


def test_resuming_computes_the_same_samples(released, client):
    store, then = released
    format_version = zarr.open_group(store, mode="r").attrs["format_version"]
    before = zarr.open_array(store, path="value", mode="r")[:]
    zarr.open_array(store, path="done", mode="r+")[1:] = False
    phi = (lambda x: x[:, 0] * x[:, 1]) if then["components"] == ["phi1"] else None
    assert ud.resume(store, samples=then["samples"] + 5, phi=phi, client=client).complete
    assert zarr.open_group(store, mode="r").attrs["format_version"] == format_version
    after = zarr.open_array(store, path="value", mode="r")[:]
    # Another processor may round differently.
    np.testing.assert_allclose(after[:-5], before, rtol=1e-7, atol=1e-9)


def test_format_1_takes_a_relative_tolerance(tmp_path, client):
    store = shutil.copytree(Path(__file__).parent / "formats/1/tuned-dates.zarr", tmp_path / "run")
    before, then = values(store), ud.aggregate(store)
    assert then.spread is None
    loose = ud.resume(store, rel_tol=1, client=client)
    reached = (loose.std_error / loose.spread).max()
    tight = ud.resume(store, rel_tol=0.8 * reached, client=client)
    assert tight.complete and tight.samples > loose.samples >= then.samples
    assert (tight.std_error <= 0.8 * reached * tight.spread).all()
    assert values(store)[: len(before)] == before
    assert zarr.open_group(store, mode="r").attrs["format_version"] == 1
    assert ud.aggregate(store).to_dict() == tight.to_dict()
