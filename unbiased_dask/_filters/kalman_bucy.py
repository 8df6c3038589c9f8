"""The exact Kalman-Bucy filter on a path that is linear between observations.

Between two observations the filter is solved in closed form. With P = X Y^-1, the Riccati equation
is linear in (X, Y) through the Hamiltonian [[A, R1], [S, -A']], and Y' m grows by X' b dt. One
matrix exponential gives X, Y and the integral of X, so the only error is rounding.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import expm, matrix_balance

from unbiased_dask._errors import InputError
from unbiased_dask._filters.system import Block, System
from unbiased_dask._types import Array


def exact_filter(system: System) -> tuple[Array, Array]:
    """Means (times, dim) and covariances (times, dim, dim) of a linear system."""
    means = np.zeros((len(system.times), system.dim))
    covariances = np.zeros((len(system.times), system.dim, system.dim))
    for block in system.blocks:
        rows = block.states
        means[:, rows], covariances[:, rows[:, None], rows] = _filter_block(block, system.times)
    return means, covariances


def finite_filter(system: System) -> tuple[Array, Array]:
    """`exact_filter`, with an overflow refused."""
    with np.errstate(all="ignore"):
        means, covariances = exact_filter(system)
    if not (np.isfinite(means).all() and np.isfinite(covariances).all()):
        raise InputError("the exact filter overflows; check A, or ask for earlier times")
    return means, covariances


def _filter_block(block: Block, times: Array) -> tuple[Array, Array]:
    dim, signal = len(block.states), block.signal

    @lru_cache(maxsize=64)
    def generator(pattern: int) -> tuple[Array, Array, float]:
        matrix = np.zeros((3 * dim, 3 * dim))
        matrix[: 2 * dim, : 2 * dim] = block.hamiltonian(signal.information[pattern])
        matrix[2 * dim :, :dim] = np.eye(dim)
        # Balancing makes the exponential as accurate in one choice of units as in another.
        balanced, (scales, _) = matrix_balance(matrix, permute=False, separate=True)
        return balanced, scales[:, None] / scales, np.abs(np.linalg.eigvals(balanced).real).max()

    @lru_cache(maxsize=64)
    def flow(pattern: int, length: float) -> tuple[Array, Array, int]:
        balanced, scales, rate = generator(pattern)
        # Over more than a few time constants, X and Y lose the slow directions to rounding.
        pieces = max(1, math.ceil(rate * length / 4))
        matrix = expm(balanced * (length / pieces)) * scales
        return matrix[:, :dim].T.copy(), matrix[:, dim : 2 * dim].T.copy(), pieces

    stops = np.union1d(signal.edges[signal.edges < times[-1]], times)
    starts = stops[:-1]
    intervals = np.searchsorted(signal.edges, starts, side="right") - 1
    patterns = signal.run_patterns[np.searchsorted(signal.run_ends, starts, side="right")]
    rates = np.diff(signal.cumulative, axis=0) / np.diff(signal.edges)[:, None]
    wanted = np.isin(stops, times)
    mean, covariance = block.m0, block.P0
    kept = [(mean, covariance)] if wanted[0] else []
    right = np.empty((dim, dim + 1))
    for interval, pattern, length, keep in zip(
        intervals, patterns.tolist(), np.diff(stops).tolist(), wanted[1:], strict=True
    ):
        from_x, from_y, pieces = flow(pattern, length)
        for _ in range(pieces):
            moved = covariance @ from_x + from_y  # X', Y' and the integral of X', side by side
            right[:, :dim] = moved[:, :dim]
            right[:, dim] = mean + moved[:, 2 * dim :] @ rates[interval]
            solved: Any = np.linalg.solve(moved[:, dim : 2 * dim], right)
            mean, covariance = solved[:, dim], (solved[:, :dim] + solved[:, :dim].T) / 2
        if keep:
            kept.append((mean, covariance))
    return np.array([mean for mean, _ in kept]), np.array([covariance for _, covariance in kept])
