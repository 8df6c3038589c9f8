"""A problem in the form that the filters read: independent blocks, observed in information form.

Over a step the data enter only through b = integral of C' R2^-1 dY and S = integral of
C' R2^-1 C dt, taken over the sensors that are on. So gaps, uneven times and any number of sensors
all look alike to a filter. Times count from the filter's start.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._problem import LinearModel, Problem
from unbiased_dask._types import Array, Integers

MAX_PATTERN_BYTES = 4 * 2**30


class Signal(NamedTuple):
    """One block's observations. A run is a stretch of time with one pattern of working sensors."""

    edges: Array  # (intervals + 1,); the last interval is unobserved, and covers any forecast
    cumulative: Array  # (intervals + 1, dim): b from the start to each edge
    run_ends: Array  # (runs,)
    run_patterns: Integers  # (runs,)
    information: Array  # (patterns, dim, dim): S per unit time


@dataclass(frozen=True)
class Block:
    """States that interact with no others. `A` is zero when the drift is nonlinear."""

    states: Integers
    A: Array
    R1: Array
    m0: Array
    P0: Array
    noise_root: Array
    prior_root: Array
    taper: Array | None
    signal: Signal

    @property
    def fullest_information(self) -> Array:
        """S of the pattern of sensors that sees most, and so makes the filter fastest."""
        information = self.signal.information
        return information[np.trace(information, axis1=1, axis2=2).argmax()]

    def hamiltonian(self, information: Array) -> Array:
        """Its eigenvalues are, up to sign, the rates at which the settled filter forgets."""
        return np.block([[self.A, self.R1], [information, -self.A.T]])


@dataclass(frozen=True)
class System:
    blocks: tuple[Block, ...]
    dim: int
    start: float
    times: Array  # of the outputs
    spacing: float  # the median time between observations
    inflation: float
    drift: str | Callable[[Array, float], Array] | None
    parameters: Array
    drift_rate: float  # how fast a nonlinear drift acts near the prior; 0 for a linear one
    quantity: str | Callable[[Array], Array]
    components: int

    @property
    def width(self) -> int:
        """How many numbers one sample holds."""
        return len(self.times) * self.components

    @property
    def largest_block(self) -> int:
        return max(len(block.states) for block in self.blocks)


def build_system(problem: Problem) -> System:
    model, observations = problem.model, problem.observations
    start = float(observations.edges[0])
    times = problem.output_times - start
    edges = observations.edges - start
    edges = np.append(edges, 2 * max(edges[-1], times[-1]))
    linear = isinstance(model, LinearModel)
    A = model.A if isinstance(model, LinearModel) else np.zeros((model.dim, model.dim))
    blocks = []
    for states, sensors in _independent_groups(problem, A if linear else A + 1):
        square = np.ix_(states, states)
        C, R2 = model.C[np.ix_(sensors, states)], model.R2[np.ix_(sensors, sensors)]
        blocks.append(
            Block(
                states=states,
                A=A[square],
                R1=model.R1[square],
                m0=model.m0[states],
                P0=model.P0[square],
                noise_root=_root(model.R1[square]),
                prior_root=_root(model.P0[square]),
                taper=None if model.taper is None else model.taper[square],
                signal=_signal(edges, observations.rates[:, sensors], C, R2),
            )
        )
    return System(
        blocks=tuple(blocks),
        dim=model.dim,
        start=start,
        times=times,
        spacing=float(np.median(np.diff(observations.edges))),
        inflation=model.inflation,
        drift=None if isinstance(model, LinearModel) else model.drift,
        parameters=np.array(list(getattr(model, "parameters", {}).values()), dtype=float),
        drift_rate=0.0 if linear else _drift_rate(problem, blocks[0].prior_root),
        quantity=problem.quantity,
        components=len(problem.component_names),
    )


def _independent_groups(problem: Problem, A: Array) -> list[tuple[Integers, Integers]]:
    """The states and sensors of each connected part of the model."""
    model = problem.model
    among_states = (A != 0) | (A.T != 0) | (model.R1 != 0) | (model.P0 != 0)
    linked = np.block([[among_states, model.C.T != 0], [model.C != 0, model.R2 != 0]])
    free = np.ones(len(linked), dtype=bool)
    groups = []
    for first in range(model.dim):
        members, frontier = [], np.array([first] if free[first] else [], dtype=np.int64)
        while len(frontier):
            free[frontier] = False
            members.append(frontier)
            frontier = np.flatnonzero(linked[frontier].any(axis=0) & free)
        if members:
            group = np.sort(np.concatenate(members))
            groups.append((group[group < model.dim], group[group >= model.dim] - model.dim))
    return groups


def _drift_rate(problem: Problem, prior_root: Array) -> float:
    """The largest eigenvalue of the drift's Jacobian, over a few draws from the prior."""
    model, start = problem.model, float(problem.observations.edges[0])
    spread = np.sqrt(np.diag(model.P0) + np.diag(model.R1) * (problem.output_times[-1] - start))
    nudges = np.maximum(1e-6 * spread, 1e-9 * np.abs(model.m0))
    nudges[nudges == 0] = 1e-9
    rate = 0.0
    for normal in np.random.default_rng(0).standard_normal(
        (8 if model.dim < 200 else 1, model.dim)
    ):
        x = model.m0 + prior_root @ normal
        drifts = np.asarray(model.evaluate_drift(np.vstack([x, x + np.diag(nudges)]), start))
        jacobian = (drifts[1:] - drifts[0]) / nudges[:, None]
        if np.isfinite(jacobian).all():
            rate = max(rate, float(np.abs(np.linalg.eigvals(jacobian)).max()))
    return rate


def _root(covariance: Array) -> Array:
    """L with L L' = covariance: triangular, which halves the work, unless it is singular."""
    try:
        return np.linalg.cholesky(covariance).astype(float)
    except np.linalg.LinAlgError:
        spread = np.sqrt(np.diag(covariance))
        unit = np.where(spread > 0, spread, 1.0)
        values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
        return spread[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def _signal(edges: Array, rates: Array, C: Array, R2: Array) -> Signal:
    dim = C.shape[1]
    rates = np.vstack([rates, np.full(len(C), np.nan)])
    seen = ~np.isnan(rates)
    firsts = np.flatnonzero(np.append(True, (seen[1:] != seen[:-1]).any(axis=1)))
    masks, run_patterns = np.unique(seen[firsts], axis=0, return_inverse=True)
    if len(masks) * dim * dim * 8 > MAX_PATTERN_BYTES:
        raise InputError(
            f"the observations have {len(masks):,} patterns of missing sensors, too many to keep "
            f"for {dim} coupled states; filter a shorter stretch of the data"
        )
    patterns = np.repeat(run_patterns, np.diff(firsts, append=len(rates)))
    by_pattern = np.split(np.argsort(patterns), np.cumsum(np.bincount(patterns))[:-1])
    information = np.empty((len(masks), dim, dim))
    cumulative = np.zeros((len(edges), dim))
    for pattern, (on, rows) in enumerate(zip(masks, by_pattern, strict=True)):
        weights = np.linalg.solve(R2[np.ix_(on, on)], C[on])
        product = C[on].T @ weights
        information[pattern] = (product + product.T) / 2
        cumulative[rows + 1] = rates[np.ix_(rows, on)] @ weights
    cumulative[1:] *= np.diff(edges)[:, None]
    np.cumsum(cumulative, axis=0, out=cumulative)
    run_ends = np.append(edges[firsts[1:]], np.inf)
    return Signal(edges, cumulative, run_ends, run_patterns.astype(np.int64), information)
