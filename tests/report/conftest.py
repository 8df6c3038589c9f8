"""Stores for the report's tests. Most are written directly, so that their samples are known."""

from dataclasses import asdict

import numpy as np
import pytest

import unbiased_dask as ud
from unbiased_dask._estimators import Plan, Settings
from unbiased_dask._problem import to_record
from unbiased_dask._report.exact import affordable_value
from unbiased_dask._store import Rows, Writer


@pytest.fixture(scope="session")
def make_problem():
    def make(dim=1, *, C=1.0, observations=None, names=None, **target):
        model = ud.LinearModel(-0.5, C, 1.0, 0.5, np.full(dim, 3.0), 1.0, state_names=names)
        if observations is None:
            values = 2 + np.random.default_rng(0).standard_normal((8, len(model.C)))
            observations = ud.Observations(np.arange(1, 9) / 4, values)
        return ud.Problem(model, observations, **target)

    return make


@pytest.fixture(scope="session")
def make_store(tmp_path_factory):
    """A run of the plain filter whose samples are the exact value, `shift` and a little noise."""

    def make(problem, count=200, *, shift=0.0, bias=0.0, index=None, planned=True, **run):
        path = tmp_path_factory.mktemp("run") / "my run.zarr"
        exact = affordable_value(problem)
        centre = np.zeros(problem.value_shape) if exact is None else exact
        noise = np.random.default_rng(1).standard_normal((count, centre.size))
        index = np.arange(count) if index is None else np.array(index, dtype=np.int64)
        values = (centre.ravel() + shift + 0.1 * noise)[index]
        defaults = {
            "settings": asdict(Settings(seed=1, method="enkbf")),
            "requested": count,
            "tol": None,
            "pilot_tol": None,
            "finished": len(index) == count,
            "history": [],
        }
        with Writer.create(
            path, run=defaults | run, problem=to_record(problem), value_shape=problem.value_shape,
            component_names=problem.component_names, bias_term=False,
            time_labels=None if problem.times is None else problem.time_labels,
        ) as writer:  # fmt: skip
            if planned:
                writer.save_part("plan", *Plan(3, 3, 25, 3, 0, 400.0, bias=bias).to_part())
            if len(index):
                ones = np.ones(len(index), dtype=np.int64)
                writer.add(Rows(index, values, 3 * ones, 0 * ones, 400 * ones, 1e-3 * ones))
        return path

    return make


@pytest.fixture(scope="session")
def odd_page(make_problem, tmp_path_factory):
    """The page of a real run, with names that HTML and Matplotlib would each like to interpret."""
    folder = tmp_path_factory.mktemp("odd")
    names = ["<script>console.error(1)</script>", r"$\nonsense$", "_x 水位"]
    problem = make_problem(3, names=names)
    problem.name = "it's <img src=a>.toml"
    ud.estimate(problem, store=folder / "run.zarr", samples=600, seed=1, workers=1)
    ud.report(folder / "run.zarr", folder / "page.html")
    return folder / "page.html", folder / "run.zarr", names
