"""`python either.py PROBLEM RUNS` does some runs on one core, and prints their results as JSON.

RUNS is a JSON list of `estimate`'s keywords. The package is whichever is first on PYTHONPATH,
today's or the released one, so this file imports only what both have.
"""

import json
import sys
import time
import warnings

import numpy as np

import unbiased_dask as ud
from unbiased_dask._farm.clusters import ClusterOptions, connect


def lorenz63(state, t):
    x, y, z = state.T
    return np.column_stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


DRIFTS = {"NumPy": lorenz63, "formulas": ["10*(y - x)", "x*(28 - z) - y", "x*y - 8/3*z"]}


def inversion(count):
    """Three unknowns under a nonlinear forward. More data are each noisier, to tell as much."""
    places, R2 = np.linspace(0, 1, count), np.full(count, count * 1e-3)

    def forward(u):
        return u[:, :1] + u[:, 1:2] * places + np.exp(u[:, 2:] / 2) * places**2

    data = np.random.default_rng(1).normal(forward(np.array([[0.5, -0.5, 0.5]]))[0], R2**0.5)
    return ud.InverseProblem(forward, data, R2, np.zeros(3), 1)


def load(name):
    """A preset, "lorenz63 as" one of DRIFTS, or an inversion of so many "data"."""
    if name.endswith(" data"):
        return inversion(int(name.split()[0]))
    preset, _, form = name.partition(" as ")
    problem = ud.load_problem(preset)
    if not form:
        return problem
    m = problem.model
    model = ud.NonlinearModel(DRIFTS[form], m.C, m.R1, m.R2, m.m0, m.P0, state_names=m.state_names)
    return ud.Problem(model, problem.observations, times=problem.output_times)


problem, results = load(sys.argv[1]), []
warnings.simplefilter("ignore", UserWarning)
with connect(ClusterOptions(workers=1), processes=False) as connection:
    for options in json.loads(sys.argv[2]):
        began = time.process_time()
        result = ud.estimate(problem, client=connection.client, **options)
        own = {"whole_cpu_seconds": time.process_time() - began, "package": ud.__file__}
        results.append(result.to_dict() | own)
json.dump(results, sys.stdout)
