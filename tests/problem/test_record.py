"""Every kind of problem comes back from its record."""

import json

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_equal

from unbiased_dask._problem import (
    InverseProblem,
    NonlinearModel,
    Observations,
    Problem,
    fingerprint,
    from_record,
    to_record,
)
from unbiased_dask._problem.bounds import as_bounds
from unbiased_dask._problem.models import make_model

MOTIONS = [
    {"A": [["-k", 1], [0, "-e"]], "b": ["e", 0]},
    {"drift": ["x2", "-k*x1"]},
    {"drift": "double-well"},
    {"drift": lambda x, t, k, e: -k * x + e},
    {"F": "k"},
    {"transition": ["x1 + dt*x2", "e*x2"]},
    {"transition": lambda x, t, dt: x * dt},
]
SENSORS = [{"C": [["k", 0]]}, {"sensor": "x1*x2"}, {"sensor": lambda x, t, k: k * x[..., 0]}]
QUANTITIES = ["mean", "covariance", "x1*k", np.sin, ["variance", np.cos, "x2", np.tanh]]


@st.composite
def problems(draw):
    def one(*choices):
        return draw(st.sampled_from(choices))

    keys = {"R2": one(1, "k", ["k"]), "m0": ["k", 1], "P0": one(1, [[2, "k"], ["k", 2]])}
    keys |= {"parameters": {"k": 0.5}, "vectorised": one(True, False)}
    quantity = one(*QUANTITIES)
    if one(False, False, False, True):
        keys |= {"bounds": one(None, {"x1": (0, 1), "x2": (None, 2)}), "state_names": ["x1", "x2"]}
        forward = one("k*x1", lambda u, k: k * u[..., 0])
        return InverseProblem(forward, [1.0], **keys, quantity=quantity)
    keys |= one(*MOTIONS) | one(*SENSORS) | {"R1": one(0, ["e", 1])}
    model = make_model(**keys)
    kind = "discrete" if model.is_map else one("discrete", "samples", "increments", "path")
    times, unit = one(([1, 2, 3], None), (["2024-01-01", "2024-02-01", "2024-03-01"], "month"))
    rows = Observations(times, [1, 2, np.nan], kind, time_unit=unit, inputs={"e": [1, 2, 3]})
    target = {"times": one(None, "rows"), "quantity": quantity, "smooth": one(False, True)}
    problem = Problem(model, rows, **target)
    problem.free = as_bounds("fit", one({}, {"k": (0, None)}), model.parameters)
    return problem


def described(problem):
    found = [type(problem), problem.component_names, problem.time_labels, problem.free]
    found += [problem.at_start(field) for field in problem.model.entries]
    found += [getattr(problem.model, field) for field in problem.model.entries]
    return [*found, problem.warnings, fingerprint(problem), to_record(problem)]


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(problems())
def test_a_record_gives_the_problem_back(problem):
    meta, arrays = to_record(problem)
    meta = json.loads(json.dumps(meta, allow_nan=False))
    bare, whole = from_record(meta, arrays), from_record(meta, arrays, **problem.functions)
    assert_equal(described(bare), described(problem))
    assert set(bare.missing_functions) == set(problem.functions)
    x, known = np.array([[0.3, 0.4]]), problem.known_at(1.5)
    assert_equal(*([rule(x, known) for rule in p.rules] for p in (whole, problem)))


def test_the_states_names_decide_what_a_formula_means():
    def reading(names):
        keys = {"R1": 1, "R2": 1, "m0": [0, 1], "P0": 1, "state_names": names}
        model = NonlinearModel("double-well", sensor="u", **keys)
        return fingerprint(Problem(model, Observations([1, 2], [0, 0])))

    assert reading(["u", "v"]) != reading(["v", "u"])
