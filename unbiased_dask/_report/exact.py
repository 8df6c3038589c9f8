"""The exact filter to show beside a run: its value and its path, where seconds give them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._filters.kalman_bucy import exact_filter, finite_filter
from unbiased_dask._filters.system import Block, build_system
from unbiased_dask._problem import LinearModel, Problem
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


def why_no_exact(problem: Problem) -> str | None:
    """The reason, if the exact filter does not give what the run estimates."""
    model = problem.model
    if not isinstance(model, LinearModel):
        return "the drift is nonlinear"
    if callable(problem.quantity):
        return "the quantity is a function of your own"
    if model.taper is not None or model.inflation:
        return "the exact filter has no localisation or inflation"
    return None


def affordable_value(problem: Problem, most_seconds: float = _MOST_SECONDS) -> Array | None:
    """What the run estimates, in its shape."""
    rows = np.searchsorted(problem.observations.edges, problem.output_times[-1])
    numbers = len(problem.output_times) * problem.model.dim**2
    if why_no_exact(problem) or rows * _STEP_SECONDS > most_seconds or numbers > _MOST_NUMBERS:
        return None
    system = build_system(problem)
    if not _affordable(system.blocks, system.times, most_seconds):
        return None
    try:
        means, covariances = finite_filter(system)
    except InputError:
        return None
    if problem.quantity == "variance":
        return np.diagonal(covariances, axis1=1, axis2=2).reshape(problem.value_shape)
    return (means if problem.quantity == "mean" else covariances).reshape(problem.value_shape)


def affordable_path(problem: Problem, readouts: Array) -> ExactPath | None:
    """Of `readouts` (k, dim) times the state. Only the blocks that they read are filtered."""
    system = build_system(problem)
    times = np.linspace(0, system.times[-1], _PATH_POINTS)
    blocks = [block for block in system.blocks if readouts[:, block.states].any()]
    if not _affordable(blocks, times, _MOST_SECONDS):
        return None
    mean = np.zeros((len(times), len(readouts)))
    covariance = np.zeros((len(times), len(readouts), len(readouts)))
    for block in blocks:
        size, weights = len(block.states), readouts[:, block.states]
        alone = (replace(block, states=np.arange(size)),)
        means, covariances = exact_filter(replace(system, blocks=alone, dim=size, times=times))
        mean += means @ weights.T
        covariance += weights @ covariances @ weights.T
    return ExactPath(system.start + times, mean, covariance)


def _affordable(blocks: Sequence[Block], times: Array, most_seconds: float) -> bool:
    """Judged by counting, not by the clock, so that a store always gives the same page."""
    seconds = 0.0
    for block in blocks:
        edges = block.signal.edges
        lengths = np.diff(np.union1d(edges[edges < times[-1]], times))
        step = _STEP_SECONDS * (1 + (len(block.states) / 30) ** 3)
        # Each new length of step or pattern of sensors takes a matrix exponential.
        exponentials = len(np.unique(lengths)) + len(block.signal.information)
        seconds += step * (len(lengths) + 10 * exponentials)
        if seconds > most_seconds:
            return False
        # A stiff filter splits its steps, into pieces of four time constants.
        rate = np.abs(np.linalg.eigvals(block.hamiltonian(block.fullest_information)).real).max()
        seconds += step * rate * times[-1] / 4
    return seconds <= most_seconds
