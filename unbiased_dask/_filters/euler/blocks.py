"""A problem as the Euler kernel reads it: independent blocks, observed in information form.

Over a step the data enter only through b = integral of C' R2^-1 dY and S = integral of
C' R2^-1 C dt, taken over the sensors that are on. So gaps, uneven times and any number of sensors
all look alike to a filter. Times count from the filter's start.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._filters.regimes import MAX_BYTES, covariance_root
from unbiased_dask._filters.system import System
from unbiased_dask._types import Array, Integers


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
    m0: Array
    noise_root: Array
    prior_root: Array
    taper: Array | None
    signal: Signal


def build_blocks(system: System) -> list[Block]:
    model, observations = system.problem.model, system.problem.observations
    edges = np.append(system.edges, 2 * max(system.edges[-1], system.times[-1]))
    A = np.zeros((model.dim, model.dim)) if model.A is None else model.A
    blocks = []
    for states, sensors in system.groups:
        square = np.ix_(states, states)
        C, R2 = model.C[np.ix_(sensors, states)], model.R2[np.ix_(sensors, sensors)]
        blocks.append(
            Block(
                states=states,
                A=A[square],
                m0=model.m0[states],
                noise_root=covariance_root(model.R1[square]),
                prior_root=covariance_root(model.P0[square]),
                taper=None if model.taper is None else model.taper[square],
                signal=_signal(edges, observations.rates[:, sensors], C, R2),
            )
        )
    return blocks


def _signal(edges: Array, rates: Array, C: Array, R2: Array) -> Signal:
    dim = C.shape[1]
    rates = np.vstack([rates, np.full(len(C), np.nan)])
    seen = ~np.isnan(rates)
    firsts = np.flatnonzero(np.append(True, (seen[1:] != seen[:-1]).any(axis=1)))
    masks, run_patterns = np.unique(seen[firsts], axis=0, return_inverse=True)
    if len(masks) * dim * dim * 8 > MAX_BYTES:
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
