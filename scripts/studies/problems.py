"""Problems derived from the presets, for the studies and the tests."""

from collections.abc import Callable
from typing import Any

import numpy as np

import unbiased_dask as ud

Estimate = Callable[..., ud.Result]


def in_other_units(
    problem: ud.Problem, time: float = 1.0, scale: float = 1.0, shift: float = 0.0
) -> ud.Problem:
    """The same problem with t' = time * t and x' = scale * x + shift. A shift needs A = 0."""
    m, observations = problem.model, problem.observations
    if shift and m.A.any():
        raise ValueError("a linear model with a drift has no shifted twin")
    readings = scale * observations.rates + shift * m.C.sum(axis=1)
    model = ud.LinearModel(
        A=m.A / time,
        C=m.C,
        R1=m.R1 * scale**2 / time,
        R2=m.R2 * scale**2 * time,
        m0=m.m0 * scale + shift,
        P0=m.P0 * scale**2,
    )
    edges = observations.edges * time
    return ud.Problem(model, ud.Observations(edges[1:], readings, start=edges[0]))


def retargeted(problem: ud.Problem, **target: Any) -> ud.Problem:
    return ud.Problem(problem.model, problem.observations, **target)


def scores(result: ud.Result, exact: np.ndarray) -> np.ndarray:
    """The error of each component, in standard errors."""
    return (result.estimate - exact) / result.std_error


def listed(values: np.ndarray, form: str) -> str:
    return ", ".join(format(value, form) for value in np.ravel(values))
