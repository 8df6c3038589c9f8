"""What a linear system's filters tend to, from the exact filter and in the same form."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from unbiased_dask._filters import outputs
from unbiased_dask._filters.legs import legs_to
from unbiased_dask._filters.regimes import motions, sensings
from unbiased_dask._filters.system import System
from unbiased_dask._problem import LinearModel, Problem
from unbiased_dask._types import Array, Integers


@dataclass(frozen=True)
class Exact:
    """`blocks` has each one's states, means (times, size) and covariances (times, size, size)."""

    system: System
    blocks: list[tuple[Integers, Array, Array]]
    log_likelihood: Array  # (times,)
    innovations: Array  # (rows, sensors), for discrete data
    doubt: float  # the relative error that rounding may have left

    def moments(self) -> tuple[Array, Array]:
        """(times, dim) and (times, dim, dim)"""
        count, dim = len(self.system.times), self.system.dim
        means, covariances = np.zeros((count, dim)), np.zeros((count, dim, dim))
        for states, mean, covariance in self.blocks:
            means[:, states], covariances[:, states[:, None], states] = mean, covariance
        return means, covariances

    def output(self) -> Array:
        """(width,) as one filter of the system would give it."""
        if self.system.record == "innovations":
            return self.innovations.ravel()
        whole = "covariance" in self.system.problem.quantities
        blocks = [
            (states, np.hstack([mean, P.reshape(len(P), -1) if whole else np.diagonal(P, 0, 1, 2)]))
            for states, mean, P in self.blocks
        ]
        sampled = [(states, moments[None]) for states, moments in blocks]
        return outputs.from_moments(self.system, self.log_likelihood[None], sampled).ravel()


def why_no_exact(problem: Problem) -> str | None:
    """The reason, if the exact filter does not give what a run estimates."""
    model = problem.model
    if not isinstance(model, LinearModel):
        return "the model is nonlinear"
    if not all(isinstance(part, str) for part in problem.quantities):
        return "the quantity is a function of your own"
    if model.taper is not None or model.inflation:
        return "the exact filter has no localisation or inflation"
    return None


@cache
def _threads() -> Any:
    """On small matrices BLAS's threads only wait for each other."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def exact_filter(system: System, checked: bool = True) -> Exact:
    """Overflow gives values that are not finite. Unless `checked`, the doubt is left at 0."""
    # SciPy takes long to import, and most readers of a store never come here.
    from unbiased_dask._filters.exact import Course, solve

    problem, edges = system.problem, system.edges
    rows = edges[(edges < system.horizon) & (not problem.discrete)]
    legs = legs_to(system, np.union1d(system.stops, rows))
    kept, reads = np.flatnonzero(legs.outputs >= 0), legs.rows >= 0
    m0, P0 = problem.at_start("m0"), problem.at_start("P0")
    innovations = np.full_like(problem.observations.rates, np.nan)
    blocks, log_likelihood, doubt = [], np.zeros(len(kept)), 0.0
    for states, sensors in system.groups:
        moves, seen = motions(system, states), sensings(system, states, sensors)
        course = Course(
            m0[states], P0[np.ix_(states, states)], moves.A, moves.b, moves.R1, seen.H, seen.noise,
            legs.ends - legs.begins, moves.of_edge[legs.edges],
            np.where(reads, seen.of_row[legs.rows], -1), seen.y[legs.rows],
            problem.model.is_map, not problem.discrete,
        )  # fmt: skip
        with np.errstate(all="ignore"), _threads().limit(limits=1):
            found = solve(course, kept, problem.smooth and system.needs_particles, checked)
        blocks.append((states, found.mean, found.covariance))
        log_likelihood += found.log_likelihood + np.cumsum(seen.constants[legs.rows] * reads)[kept]
        doubt = max(doubt, found.doubt)
        if problem.discrete:
            innovations[np.ix_(legs.rows[reads], sensors)] = found.innovations[reads]
    innovations[np.isnan(problem.observations.rates)] = np.nan
    return Exact(system, blocks, log_likelihood, innovations, doubt)
