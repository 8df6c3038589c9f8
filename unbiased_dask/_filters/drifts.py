"""Nonlinear drifts as the C functions that the kernel calls.

Each fills out[state, :columns] from x[state, :columns], where rows are `stride` apart.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cfunc, types

from unbiased_dask._filters.cache import compile_once
from unbiased_dask._filters.simd import LANES, Pointer, at, load, store
from unbiased_dask._filters.workspace import Workspace
from unbiased_dask._types import Array, Integers

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.void(_DOUBLES, _DOUBLES, *[types.int64] * 3, types.float64, _DOUBLES)
_CALLBACK = ctypes.CFUNCTYPE(
    None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 3, ctypes.c_double, ctypes.c_void_p
)


def _lorenz63(
    state: Pointer, out: Pointer, stride: int, dim: int, columns: int, time: float, given: Pointer
) -> None:
    sigma, rho, beta = given[0], given[1], given[2]
    for i in range(0, columns, LANES):
        x, y, z = load(state, i), load(state, stride + i), load(state, 2 * stride + i)
        store(out, i, sigma * (y - x))
        store(out, stride + i, x * (rho - z) - y)
        store(out, 2 * stride + i, x * y - beta * z)


def _lorenz96(
    state: Pointer, out: Pointer, stride: int, dim: int, columns: int, time: float, given: Pointer
) -> None:
    for k in range(dim):
        here, ahead = at(state, k * stride), at(state, (k + 1) % dim * stride)
        behind, further = at(state, (k - 1) % dim * stride), at(state, (k - 2) % dim * stride)
        for i in range(0, columns, LANES):
            advection = (load(ahead, i) - load(further, i)) * load(behind, i)
            store(out, k * stride + i, advection - load(here, i) + given[0])


def _double_well(
    state: Pointer, out: Pointer, stride: int, dim: int, columns: int, time: float, given: Pointer
) -> None:
    for k in range(dim):
        for i in range(k * stride, k * stride + columns, LANES):
            x = load(state, i)
            store(out, i, x * (given[0] - given[1] * x * x))


_BUILT_IN = {"lorenz63": _lorenz63, "lorenz96": _lorenz96, "double-well": _double_well}


def built_in_address(name: str) -> int:
    function = _BUILT_IN[name]
    compiled = compile_once(
        f"the {name} drift",
        function,
        lambda cache: cfunc(_SIGNATURE, cache=cache, error_model="numpy")(function),
    )
    return int(compiled.address)


class PythonDrift:
    """A user's drift(x, t), called from the kernel that runs on `work`.

    An exception cannot cross the kernel, so it is kept in `error` and the kernel is stopped.
    """

    def __init__(self, drift: Callable[[Array, float], Any], work: Workspace, stop: Integers):
        self.error: BaseException | None = None
        dim, origin, memory = len(work.reached), work.ensembles.ctypes.data, work.ensembles.ravel()
        states = work.spare[: dim * work.stride].reshape(dim, -1)

        def evaluate(
            _: int, out: int, stride: int, __: int, columns: int, time: float, ___: int
        ) -> None:
            if self.error is not None:
                return
            try:
                x = states[:, :columns].T.copy()
                velocity = np.asarray(drift(x, time))
                if velocity.shape != x.shape:
                    raise ValueError(f"the drift returned shape {velocity.shape} for {x.shape}")
                view = np.ndarray(x.shape, float, memory, out - origin, (8, 8 * stride))
                view[...] = velocity
            except BaseException as error:
                self.error = error
                stop[0] = 1

        self._callback = _CALLBACK(evaluate)
        self.address = int(ctypes.cast(self._callback, ctypes.c_void_p).value or 0)
