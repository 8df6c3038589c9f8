"""A problem with every awkward feature of real data, and its exact filter by another method."""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import unbiased_dask as ud

A = np.array([[-0.5, 0.8], [-0.6, -0.3]])
C = np.array([[1.0, 0.3], [-0.2, 0.8]])
R1 = np.array([[0.36, 0.24], [0.24, 0.16]])  # of rank one
R2 = np.array([[0.26, 0.11], [0.11, 0.37]])
M0, P0, START = np.array([3.0, -2.0]), np.eye(2), 100.0

_rng = np.random.default_rng(0)
TIMES = START + np.cumsum(_rng.uniform(0.02, 0.14, 80))
READINGS = np.sin(TIMES)[:, None] * [2, 1] + _rng.standard_normal((80, 2))
READINGS[_rng.random(80) < 0.3, 1] = np.nan
READINGS[35:55] = np.nan
TARGETS = np.append(np.linspace(START + 0.3, TIMES[-1], 19), TIMES[-1] + 1.5)


def problem(readings=READINGS, **target):
    model = ud.LinearModel(A=A, C=C, R1=R1, R2=R2, m0=M0, P0=P0)
    observations = ud.Observations(TIMES, readings, kind="samples", start=START)
    return ud.Problem(model, observations, times=TARGETS, **target)


def _slope(_, state, reading):
    on, mean, P = ~np.isnan(reading), state[:2], state[2:].reshape(2, 2)
    gain = P @ C[on].T @ np.linalg.inv(R2[np.ix_(on, on)])
    riccati = A @ P + P @ A.T + R1 - gain @ C[on] @ P
    return np.append(A @ mean + gain @ (reading[on] - C[on] @ mean), riccati)


@cache
def exact():
    """Means and covariances at TARGETS, by Runge-Kutta on the filter's differential equations."""
    state, kept = np.append(M0, P0), []
    readings = np.vstack([READINGS, [np.nan, np.nan]])
    for begin, end in pairwise(np.union1d([START, *TIMES], TARGETS)):
        reading = readings[np.searchsorted(TIMES, end)]
        state = solve_ivp(_slope, (begin, end), state, args=(reading,), rtol=1e-11, atol=1e-12).y[
            :, -1
        ]
        if end in TARGETS:
            kept.append(state)
    return np.array(kept)[:, :2], np.array(kept)[:, 2:].reshape(-1, 2, 2)
