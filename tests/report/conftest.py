"""Stores for the report's tests. Most are written directly, so that their samples are known."""

import warnings
from dataclasses import asdict
from functools import cache

import numpy as np
import pytest

import unbiased_dask as ud
from tests.farm import runs
from unbiased_dask._estimators import Plan, Settings
from unbiased_dask._problem import to_record
from unbiased_dask._report.exact import affordable_value
from unbiased_dask._store import Rows, Writer

ODD_NAMES = ["<script>console.error(1)</script>", r"$\nonsense$", "_x 水位"]


@pytest.fixture(scope="session")
def make_problem():
    def make(dim=1, *, C=1.0, observations=None, **target):
        model = ud.LinearModel(-0.5, C, 1.0, 0.5, np.full(dim, 3.0), 1.0)
        if observations is None:
            values = 2 + np.random.default_rng(0).standard_normal((8, len(model.C)))
            observations = ud.Observations(np.arange(1, 9) / 4, values)
        return ud.Problem(model, observations, **target)

    return make


@pytest.fixture(scope="session")
def make_store(tmp_path_factory):
    """A run of the plain filter whose samples are the exact value, `shift` and a little noise."""

    def make(
        problem, count=200, *, shift=0.0, bias=0.0, index=None, planned=True, scheme=None, **run
    ):
        path = tmp_path_factory.mktemp("run") / "my run.zarr"
        exact = affordable_value(problem)
        centre = np.zeros(problem.value_shape) if exact is None else exact
        noise = np.random.default_rng(1).standard_normal((count, centre.size))
        index = np.arange(count) if index is None else np.array(index, dtype=np.int64)
        values = (centre.ravel() + shift + 0.1 * noise)[index]
        defaults = {
            "settings": asdict(Settings(seed=1, method="enkbf", scheme=scheme)),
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


def _odd():
    """With names that HTML and Matplotlib would each like to interpret."""
    model = ud.LinearModel(-0.5, 1.0, 1.0, 0.5, np.full(3, 3.0), 1.0, state_names=ODD_NAMES)
    values = 2 + np.random.default_rng(0).standard_normal((8, 3))
    problem = ud.Problem(model, ud.Observations(np.arange(1, 9) / 4, values))
    problem.name = "it's <img src=a>.toml"
    return problem


def _walk(wild=False, **target):
    """A map read by a nonlinear sensor, with data from that very model."""
    rng = np.random.default_rng(0)
    readings = np.exp(0.5 + np.cumsum(rng.normal(0, 0.3, 20)) / 2) + rng.normal(0, 0.2, 20)
    readings[7] += 100 * wild
    model = ud.NonlinearModel(
        transition=["x1"], sensor=["exp(x1/2)"], R1=0.09, R2="noise**2", m0=[1], P0=0.3,
        parameters={"noise": 0.2},
    )  # fmt: skip
    return ud.Problem(model, ud.Observations(np.arange(20.0), readings, "discrete"), **target)


def _decay():
    times = np.linspace(0, 3, 30)
    data = 2 * np.exp(-0.7 * times) + np.random.default_rng(0).normal(0, 0.1, 30)
    return ud.InverseProblem(
        lambda u: u[:, :1] * np.exp(-u[:, 1:] * times), data, 0.01, [1.5, 1], [0.25, 0.25],
        bounds={"u2": (0, None)},
    )  # fmt: skip


_RUNS = {
    "odd": lambda **to: ud.estimate(_odd(), scheme="stable", samples=600, **to),
    "walk": lambda **to: ud.estimate(
        _walk(times="rows", quantity=["variance", "mean"], smooth=True), rel_tol=0.01, **to
    ),
    "wild": lambda **to: ud.estimate(_walk(wild=True), method="enkbf", samples=32, **to),
    "inversion": lambda **to: ud.estimate(_decay(), method="enkbf", samples=32, **to),
    "exact fit": lambda **to: ud.fit("nile-discrete", **to),
    "sampled fit": lambda **to: ud.fit(_walk(), {"noise": (0, None)}, **to),
}


@pytest.fixture(scope="session")
def real(tmp_path_factory):
    """The store of a real run, by its name in `_RUNS`. Each is made at its first use."""

    @cache
    def store(name):
        path = tmp_path_factory.mktemp("real") / "run.zarr"
        with runs.threads() as client, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            _RUNS[name](store=path, seed=1, client=client)
        return path

    return store


@pytest.fixture(scope="session")
def odd_page(real):
    page = real("odd").with_name("page.html")
    ud.report(real("odd"), page)
    return page, real("odd"), ODD_NAMES
