"""The maximum of a log-likelihood within bounds, and the curvature there.

The function takes points (n, k) and gives (n,) values, with NaN for a point at which the model
blows up. It must be repeatable, so a sampled one keeps its noise fixed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from unbiased_dask._problem.bounds import Transform
from unbiased_dask._types import Array

Likelihood = Callable[[Array], Array]

_ROUNDS = 4
_ROUGH = 3e-3  # the precision of the search in logarithms
_FIRST_STEP = 0.1  # of the search, in proportion to each parameter
_FLAT = 1e-4  # an eigenvalue of the scaled curvature below this is no curvature
_ON_BOUND = 0.2  # in scales
NARROWEST = 1e-9  # of a scale, in proportion to its parameter


@dataclass(frozen=True)
class Peak:
    """`scales` say how far each parameter alone can move until the log-likelihood falls by 1/2."""

    point: Array
    scales: Array
    converged: bool

    @property
    def is_spike(self) -> bool:
        """Whether it is so narrow that the likelihood must be growing without limit."""
        return bool((self.scales < NARROWEST * np.abs(self.point)).any())


@dataclass(frozen=True)
class Curvature:
    """`covariance` inverts it over the `moving` parameters, and is 0 in its `flat` directions."""

    moving: NDArray[np.bool_]  # neither on a bound nor without any effect
    covariance: Array
    flat: Array  # (directions, k), in scales
    saddle: bool


def maximise(f: Likelihood, start: Array, low: Array, high: Array, precision: float) -> Peak:
    """While the other parameters are far off, a noise can be driven to zero and stay there. So
    those that end on a bound get a second start, with the others where they ended.
    """
    peak = _climb(f, start, low, high, precision)
    again = np.where((peak.point == low) | (peak.point == high), start, peak.point)
    if np.array_equal(again, peak.point) or np.isnan(f(again[None])).any():
        return peak
    other = _climb(f, again, low, high, precision)
    first, second = f(np.array([peak.point, other.point]))
    return other if other.converged and second > first + 1e-3 else peak


def _climb(f: Likelihood, start: Array, low: Array, high: Array, precision: float) -> Peak:
    """To `precision` scales, by L-BFGS-B: in logarithms of the distance from a bound, and then not.

    Logarithms cross orders of magnitude in a few steps, but can neither reach a bound nor leave it.
    """
    point, scales = start, np.where(start != 0, np.abs(start), 1.0) * _FIRST_STEP
    for _ in range(_ROUNDS):
        inside = (low < point) & (point < high)
        free = Transform(np.where(inside, low, -np.inf), np.where(inside, high, np.inf))
        plain = np.isinf(free.low) & np.isinf(free.high)
        steps = np.where(plain, np.maximum(scales, _FIRST_STEP * np.abs(point)), _FIRST_STEP)
        box = np.where(plain, low, -np.inf), np.where(plain, high, np.inf)
        found = _ascend(partial(_through, f, free), free.free(point), steps, *box, _ROUGH)
        point = free.bounded(found)
        scales = _scales(f, point, scales, low, high)
        point = _ascend(
            f, point, np.where(np.isfinite(scales), scales, steps), low, high, precision
        )
        scales = _scales(f, point, scales, low, high)
        point = _snapped(f, point, scales, low, high)
        units = np.where(np.isfinite(scales), scales, steps)
        if Peak(point, scales, False).is_spike:
            break
        slopes = _slopes(f, point, 1e-3 * units, low, high)[1] * units
        held = ((point == low) & (slopes < 0)) | ((point == high) & (slopes > 0))
        if np.abs(slopes[~held]).max(initial=0) < 0.05:
            return Peak(point, scales, True)
        scales = units
    return Peak(point, scales, False)


def _through(f: Likelihood, transform: Transform, z: Array) -> Array:
    return f(transform.bounded(z))


def _slopes(f: Likelihood, x: Array, steps: Array, low: Array, high: Array) -> tuple[float, Array]:
    """The value and the gradient, by differences that stay within the bounds."""
    ahead, behind = np.minimum(x + np.diag(steps), high), np.maximum(x - np.diag(steps), low)
    points, places = np.unique(np.vstack([x, ahead, behind]), axis=0, return_inverse=True)
    values = f(points)[places.ravel()]
    up, down = values[1:].reshape(2, -1)
    # Beside a bad value, the point itself stands in.
    widths = np.diag(ahead - x) * np.isfinite(up) + np.diag(x - behind) * np.isfinite(down)
    up, down = (np.where(np.isfinite(side), side, values[0]) for side in (up, down))
    return float(values[0]), np.nan_to_num((up - down) / np.where(widths > 0, widths, np.inf))


def _ascend(
    f: Likelihood, start: Array, units: Array, low: Array, high: Array, precision: float
) -> Array:
    from scipy.optimize import minimize

    first = float(f(start[None])[0])

    def objective(z: Array) -> tuple[float, Array]:
        # A rough search takes its differences forwards, at half the cost.
        x, rough = np.clip(start + units * z, low, high), precision >= _ROUGH
        steps = (1e-6 if rough else 1e-4) * units
        value, slopes = _slopes(f, x, steps, np.where(x < high, x, low) if rough else low, high)
        loss = first - value if np.isfinite(value) else 1e30
        # Far below the start, only the logarithm of the loss counts, so a line search recovers.
        return (
            (loss, -slopes * units) if loss < 0 else (np.log1p(loss), -slopes * units / (1 + loss))
        )

    bounds = np.column_stack([(low - start) / units, (high - start) / units])
    options = {"gtol": precision, "ftol": precision**2 / 1e3, "maxiter": 120, "maxcor": 30}
    found = minimize(
        objective, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.clip(start + units * found.x, low, high) if found.fun < 0 else start


def _scales(f: Likelihood, x: Array, guesses: Array, low: Array, high: Array) -> Array:
    """Infinite for a parameter that has no effect within its bounds."""
    scales, centre = np.where(np.isfinite(guesses), guesses, 1.0), f(x[None])[0]
    towards = np.where(high - x >= x - low, 1.0, -1.0)
    room, unsettled = np.maximum(high - x, x - low), np.ones(len(x), bool)
    for _ in range(12):
        scales = np.minimum(scales, room)
        falls = np.abs(centre - f((x + np.diag(towards * scales))[unsettled]))
        factors = np.ones(len(x))
        factors[unsettled] = np.sqrt(0.5 / np.nan_to_num(falls, nan=50.0).clip(5e-5, 50.0))
        unsettled = (factors < 0.7) | ((factors > 1.4) & (scales < room))
        # A fall may grow as the fourth power, where a full correction would never settle.
        scales = scales * factors**0.75
        if not unsettled.any():
            break
    return np.where(factors > 99, np.inf, scales)


def _snapped(f: Likelihood, x: Array, scales: Array, low: Array, high: Array) -> Array:
    """Moved onto each bound that is near and just as likely."""
    for j in np.flatnonzero(np.isfinite(scales)):
        bound = low[j] if x[j] - low[j] < high[j] - x[j] else high[j]
        if 0 < abs(x[j] - bound) < _ON_BOUND * scales[j]:
            moved = np.where(np.arange(len(x)) == j, bound, x)
            here, there = f(np.array([x, moved]))
            x = moved if there > here - 1e-4 else x
    return x


def curvature(f: Likelihood, peak: Peak, step: float, low: Array, high: Array) -> Curvature:
    """By second differences of `step` scales."""
    x, size = peak.point, len(peak.point)
    room = np.minimum(x - low, high - x)
    moving = np.isfinite(peak.scales) & (room > 1e-3 * peak.scales)
    scales = peak.scales[moving]
    steps = np.minimum(step * scales, room[moving])
    axes, pairs = np.eye(size)[moving] * steps[:, None], list(combinations(range(len(steps)), 2))
    moves = np.vstack([axes, *(axes[i] + axes[j] for i, j in pairs)])
    values = f(np.vstack([x, x + moves, x - moves]))
    falls = 2 * values[0] - values[1:].reshape(2, -1).sum(axis=0)
    hessian = np.diag(falls[: len(steps)])
    for (i, j), fall in zip(pairs, falls[len(steps) :], strict=True):
        hessian[i, j] = hessian[j, i] = (fall - falls[i] - falls[j]) / 2
    eigenvalues, vectors = np.linalg.eigh(
        np.nan_to_num(hessian * np.outer(scales / steps, scales / steps))
    )
    curved = eigenvalues > max(_FLAT, step**2 / 20)
    covariance, flat = np.zeros((size, size)), np.zeros((np.count_nonzero(~curved), size))
    roots = scales[:, None] * vectors[:, curved] / np.sqrt(eigenvalues[curved])
    covariance[np.ix_(moving, moving)], flat[:, moving] = roots @ roots.T, vectors[:, ~curved].T
    saddle = bool(np.isnan(values).any() or (eigenvalues < -0.05).any())
    return Curvature(moving, covariance, flat, saddle)
