"""The built-in nonlinear drifts in plain NumPy. Each maps (..., dim) to (..., dim)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array


def lorenz63(x: Array, sigma: float, rho: float, beta: float) -> Array:
    u, v, w = x[..., 0], x[..., 1], x[..., 2]
    return np.stack([sigma * (v - u), u * (rho - w) - v, u * v - beta * w], axis=-1)


def lorenz96(x: Array, forcing: float) -> Array:
    """(x[i+1] - x[i-2]) x[i-1] - x[i] + forcing, on a ring."""
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing


def double_well(x: Array, a: float, b: float) -> Array:
    """a x - b x^3 in each component."""
    return a * x - b * (x * x * x)


class BuiltIn(NamedTuple):
    function: Callable[..., Array]
    defaults: dict[str, float]


BUILT_IN = {
    "lorenz63": BuiltIn(lorenz63, {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}),
    "lorenz96": BuiltIn(lorenz96, {"forcing": 8.0}),
    "double-well": BuiltIn(double_well, {"a": 1.0, "b": 1.0}),
}
