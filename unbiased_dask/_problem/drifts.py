"""The built-in drifts, as formulas in the states x1, x2, ..."""

from collections.abc import Callable
from typing import NamedTuple

from unbiased_dask._errors import InputError


def _lorenz63(dim: int) -> list[str]:
    if dim != 3:
        raise InputError(f"lorenz63 has 3 components, not {dim}; give m0 as a list of 3.")
    return ["sigma*(x2 - x1)", "x1*(rho - x3) - x2", "x1*x2 - beta*x3"]


def _lorenz96(dim: int) -> list[str]:
    if dim < 4:
        raise InputError(f"lorenz96 needs at least 4 components, not {dim}; list them all in m0.")
    x = [f"x{i + 1}" for i in range(dim)]
    return [f"({x[(i + 1) % dim]} - {x[i - 2]})*{x[i - 1]} - {x[i]} + forcing" for i in range(dim)]


def _double_well(dim: int) -> list[str]:
    return [f"{x}*(a - b*{x}*{x})" for x in (f"x{i + 1}" for i in range(dim))]


class BuiltIn(NamedTuple):
    formulas: Callable[[int], list[str]]
    defaults: dict[str, float]


BUILT_IN = {
    "lorenz63": BuiltIn(_lorenz63, {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}),
    "lorenz96": BuiltIn(_lorenz96, {"forcing": 8.0}),
    "double-well": BuiltIn(_double_well, {"a": 1.0, "b": 1.0}),
}
