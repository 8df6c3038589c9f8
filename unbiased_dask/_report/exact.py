"""The exact filter to show beside a run: its value and its path, where seconds give them."""

from dataclasses import dataclass

import numpy as np

from unbiased_dask._filters.reference import exact_filter, why_no_exact
from unbiased_dask._filters.system import System
from unbiased_dask._problem import Problem
from unbiased_dask._types import Array

_MOST_SECONDS = 5.0
_STEP_SECONDS = 25e-6
_MOST_NUMBERS = 2**25
_PATH_POINTS = 401


@dataclass(frozen=True)
class ExactPath:
    """The filter's law of k readouts, each a linear function of the state."""

    times: Array  # (n,)
    mean: Array  # (n, k)
    covariance: Array  # (n, k, k)


def affordable_value(problem: Problem, most_seconds: float = _MOST_SECONDS) -> Array | None:
    """What the run estimates, in its shape."""
    system = System(problem)
    if why_no_exact(problem) or not _affordable(system, most_seconds):
        return None
    exact = exact_filter(system)
    value = exact.output()
    usable = np.isfinite(value).all() and exact.doubt < 1e-6
    return value.reshape(problem.value_shape) if usable else None


def affordable_path(problem: Problem, readouts: Array) -> ExactPath | None:
    """Of `readouts` (k, dim) times the state."""
    times = np.linspace(problem.observations.edges[0], problem.output_times[-1], _PATH_POINTS)
    system = System(problem.asking(("covariance",), times, problem.smooth))
    if problem.model.is_map or not _affordable(system, _MOST_SECONDS):
        return None
    means, covariances = exact_filter(system, checked=False).moments()
    return ExactPath(times, means @ readouts.T, readouts @ covariances @ readouts.T)


def _affordable(system: System, most_seconds: float) -> bool:
    """Judged by counting, not by the clock, so that a store always gives the same page."""
    legs = np.searchsorted(system.edges, system.horizon) + len(system.times)
    steps = sum(1 + (len(states) / 20) ** 3 for states, _ in system.groups) * legs
    return (
        steps * _STEP_SECONDS < most_seconds and len(system.times) * system.dim**2 < _MOST_NUMBERS
    )
