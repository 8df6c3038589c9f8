"""What runs on a worker: unpacking the run's parcels, and the kinds of task."""

import pickle
import threading
import time
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from distributed import get_worker
from threadpoolctl import threadpool_limits

from unbiased_dask._estimators import Estimator, Job, cells_of, method_of, system_of
from unbiased_dask._types import Array

if TYPE_CHECKING:
    from unbiased_dask._filters.runner import Runner

_unpacking = threading.Lock()
# The BLAS limit is the process's, and several runs or workers may share one process.
_blas_lock = threading.Lock()
_blas_users: set["Runner"] = set()
_blas_limit = ExitStack()


def _runner(run: str) -> "Runner":
    from unbiased_dask._filters.runner import Runner, uses_blas

    parcel: Any = get_worker().plugins[f"{run}/system"]
    with _unpacking:
        if parcel.content is None:
            problem, settings = pickle.loads(parcel.blob)
            system = system_of(problem, settings.fit)
            scheme, threads = method_of(settings).scheme(settings), get_worker().state.nthreads
            runner = Runner(system, scheme, settings.key, threads)
            if uses_blas(system):
                _limit_blas(runner)
            parcel.content, parcel.on_close = runner, partial(_retire, runner)
            if parcel.closed:
                _retire(runner)
    parcel.content.compile()
    return parcel.content


def _limit_blas(runner: "Runner") -> None:
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(threadpool_limits(1, "blas"))
        _blas_users.add(runner)


def _retire(runner: "Runner") -> None:
    # Dask cannot stop a running task, so the kernel is told to.
    runner.abandon()
    with _blas_lock:
        _blas_users.discard(runner)
        if not _blas_users:
            _blas_limit.close()


def _estimator(run: str) -> Estimator:
    parcel: Any = get_worker().plugins[f"{run}/plan"]
    if parcel.content is None:
        parcel.content = pickle.loads(parcel.blob)
    return parcel.content


def warm_up(run: str) -> None:
    _runner(run)


def pilot_replicates(run: str, job: Job, first: int, count: int) -> Array:
    return _runner(run).run(job.filters, np.arange(first, first + count), job.stream, job.lenient)


def samples(run: str, ranges: list[tuple[int, int]]) -> tuple[Array, Array | None, Array]:
    return compute(_runner(run), _estimator(run), ranges)


def compute(
    runner: "Runner", estimator: Estimator, ranges: list[tuple[int, int]]
) -> tuple[Array, Array | None, Array]:
    """Values, bias terms and seconds. Samples of one cell share a call, and its time evenly."""
    indices, levels, particle_levels = np.hstack(
        [[np.arange(start, stop), *estimator.draw(start, stop)] for start, stop in ranges]
    )
    values = np.empty((len(indices), estimator.width))
    bias_terms = np.empty_like(values) if estimator.has_bias_term else None
    seconds = np.empty(len(indices))
    for cell, members in cells_of(levels, particle_levels):
        began = time.perf_counter()
        outputs = [
            runner.run(filters, indices[members], stream)
            for stream, filters in enumerate(estimator.filters(*cell))
        ]
        with np.errstate(all="ignore"):
            values[members], terms = estimator.combine(*cell, outputs)
        if bias_terms is not None:
            bias_terms[members] = terms
        seconds[members] = (time.perf_counter() - began) / len(members)
    return values, bias_terms, seconds
