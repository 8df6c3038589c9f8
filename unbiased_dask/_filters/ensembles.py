"""Run ensemble filters from Python: the one door to the kernels."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numba
import numpy as np

from unbiased_dask._filters.cache import compile_once
from unbiased_dask._filters.drifts import PythonDrift, built_in_address
from unbiased_dask._filters.grid import Grid
from unbiased_dask._filters.kernel import Segments, Streams, run_block
from unbiased_dask._filters.specification import Filters, Scheme
from unbiased_dask._filters.step import Options
from unbiased_dask._filters.system import System
from unbiased_dask._filters.workspace import (
    COVARIANCE,
    MEAN,
    VARIANCE,
    Workspace,
    allocate,
    pack_model,
    pad_rows,
    particles_of,
)
from unbiased_dask._types import Array, Integers

FIXED_DIMENSIONS = 3  # up to here, each dimension gets a kernel of its own
BLAS_DIMENSION = 48  # from here, BLAS beats the kernel's own loops
_QUANTITIES = {"mean": MEAN, "variance": VARIANCE, "covariance": COVARIANCE}


class Abandoned(Exception):
    """The run ended while this filter was running."""


@cache
def _blas_addresses() -> tuple[int, ...]:
    routines = [("blas", "dgemm"), ("blas", "dsyrk"), ("lapack", "dgetrf"), ("lapack", "dgetrs")]
    return tuple(
        numba.extending.get_cython_function_address(f"scipy.linalg.cython_{library}", name)
        for library, name in routines
    )


def _kernel_for(arguments: tuple[Any, ...]) -> Callable[..., None]:
    def build(cache: bool) -> Any:
        signature = tuple(numba.typeof(argument) for argument in arguments)
        kernel: Any = numba.njit(cache=cache, nogil=True, error_model="numpy")(run_block)
        # The entry point skips the search for a matching signature on every call.
        return kernel, kernel.compile(signature)

    dim = len(arguments[0])
    size = f"dimension {dim}" if dim else f"dimensions above {FIXED_DIMENSIONS}"
    return compile_once(f"the filter kernel for {size}", run_block, build)[1]


@dataclass
class _BlockRun:
    """One block's filters, ready to run over some segments."""

    arguments: tuple[Any, ...]
    work: Workspace
    drift: PythonDrift | None
    stop: Integers

    def run(self, first: int, last: int, quantity: int, out: Array) -> None:
        arguments = (*self.arguments, first, last, quantity, out, self.stop)
        _kernel_for(arguments)(*arguments)
        if self.drift is not None and self.drift.error is not None:
            raise self.drift.error
        if self.stop[0]:
            raise Abandoned


class Runner:
    """Runs filters for one system and seed. Threads may share it."""

    def __init__(self, system: System, scheme: Scheme, key: tuple[int, int]) -> None:
        self.system, self.scheme = system, scheme
        self._key = (np.uint64(key[0]), np.uint64(key[1]))
        self._models = [pack_model(block, system.parameters) for block in system.blocks]
        self._signals = [
            block.signal._replace(information=pad_rows(block.signal.information))
            for block in system.blocks
        ]
        self.uses_blas = system.largest_block >= BLAS_DIMENSION
        self._blas = _blas_addresses() if self.uses_blas else (0, 0, 0, 0)
        self._stops: dict[int, Integers] = {}
        self._abandoned = self._compiled = False

    def abandon(self) -> None:
        """Make running and later filters raise `Abandoned`."""
        self._abandoned = True
        for stop in list(self._stops.values()):
            stop[0] = 1

    def compile(self) -> None:
        """Compile or load every kernel that this system needs."""
        if self._compiled:
            return
        filters, stop = Filters(Grid(self.system.times, 0), 0, 2), np.zeros(1, dtype=np.int64)
        for number in range(len(self.system.blocks)):
            run = self._prepare(number, filters, np.empty(0, dtype=np.int64), 0, stop)
            run.run(0, 0, MEAN, np.empty((0, 0, 0, 0, 0)))
        self._compiled = True

    def run(self, filters: Filters, indices: Integers, stream: int) -> Array:
        """One set of filters per index: (index, fine or coarse, whole or halves, width).

        The second and third axes have length 1 without a coarse filter or halves.
        The noise is a function of the key, the index and the stream.
        """
        system, count = self.system, len(indices)
        stop = self._stops[threading.get_ident()] = np.zeros(1, dtype=np.int64)
        if self._abandoned:
            raise Abandoned
        shape = (count, len(system.times), filters.levels, filters.splits)
        out = np.zeros((*shape, system.components))
        with np.errstate(all="ignore"):
            if callable(system.quantity):
                self._average_phi(system.quantity, filters, indices, stream, stop, out)
            else:
                for number, block in enumerate(system.blocks):
                    columns = block.states
                    if system.quantity == "covariance":
                        columns = (system.dim * columns[:, None] + columns).ravel()
                    part = np.empty((*shape, len(columns)))
                    run = self._prepare(number, filters, indices, stream, stop)
                    run.run(0, len(filters.grid.ends), _QUANTITIES[system.quantity], part)
                    out[..., columns] = part
        return np.moveaxis(out, 1, 3).reshape(count, *shape[2:], system.width)

    def _prepare(
        self, number: int, filters: Filters, indices: Integers, stream: int, stop: Integers
    ) -> _BlockRun:
        system, scheme, block = self.system, self.scheme, self.system.blocks[number]
        dim, grid = len(block.states), filters.grid
        work = allocate(dim, filters.particles, filters.levels, filters.splits, scheme.vanilla)
        drift, address = None, 0
        if callable(system.drift):
            drift = PythonDrift(system.drift, work, stop)
            address = drift.address
        elif system.drift is not None:
            address = built_in_address(system.drift)
        blas: Any = self._blas if dim >= BLAS_DIMENSION else (0, 0, 0, 0)
        options = Options(
            scheme.vanilla, scheme.stable, scheme.centred, block.taper is not None,
            float(system.inflation), system.start, address, blas,
        )  # fmt: skip
        arguments = (
            (0,) * dim if dim <= FIXED_DIMENSIONS else (),
            self._models[number],
            self._signals[number],
            options,
            work,
            Streams(self._key, np.array(indices, dtype=np.int64), stream, number),
            Segments(grid.ends.copy(), grid.steps(filters.level), grid.outputs.copy()),
        )
        return _BlockRun(arguments, work, drift, stop)

    def _average_phi(
        self, phi: Callable[[Array], Array], filters: Filters, indices: Integers, stream: int,
        stop: Integers, out: Array,
    ) -> None:  # fmt: skip
        """phi needs whole particles, so all blocks pause together at each output time."""
        blocks = self.system.blocks
        taken = np.cumsum(filters.grid.steps(filters.level))
        pauses = np.searchsorted(filters.grid.outputs, range(len(self.system.times) + 1)).tolist()
        nothing = np.empty((1, 1, filters.levels, filters.splits, 0))
        for row, index in enumerate(indices):
            runs = [
                self._prepare(number, filters, np.array([index]), stream, stop)
                for number in range(len(blocks))
            ]
            for output, (first, last) in enumerate(pairwise(pauses)):
                for run in runs:
                    run.run(first, last, MEAN, nothing)
                steps = taken[last - 1]
                for level, split in np.ndindex(filters.levels, filters.splits):
                    x = np.empty((filters.particles, self.system.dim))
                    for block, run in zip(blocks, runs, strict=True):
                        x[:, block.states] = particles_of(run.work, steps, level, split)
                    # A bounded phi could otherwise hide a filter that has blown up.
                    finite = np.isfinite(x).all()
                    out[row, output, level, split] = np.mean(phi(x), axis=0) if finite else np.nan
