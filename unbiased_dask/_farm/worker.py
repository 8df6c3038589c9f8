"""What runs on a worker: the run's data, kept in plugins, and the two kinds of task."""

import hashlib
import pickle
import threading
import time
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from distributed import WorkerPlugin, get_worker
from threadpoolctl import threadpool_limits

import unbiased_dask
from unbiased_dask._estimators import Estimator, Job, cells_of, method_of
from unbiased_dask._types import Array

if TYPE_CHECKING:
    from unbiased_dask._filters.ensembles import Runner


class WrongVersion(Exception):
    """The arguments are the worker's address and its version."""


@cache
def _source_hash() -> str:
    package = Path(__file__).parent.parent
    paths = sorted(
        path for part in ("_filters", "_estimators") for path in package.glob(f"{part}/*.py")
    )
    # Reading as text makes line endings alike on every system.
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    return hashlib.sha256(source.encode()).hexdigest()[:8]


def version() -> str:
    """The release, and a hash of the code that decides a sample's value."""
    return f"{unbiased_dask.__version__}+{_source_hash()}"


class Shipment(WorkerPlugin):
    """Bytes that every worker gets once, late joiners too, and unpacks at its first task."""

    _lock: ClassVar = threading.Lock()
    _blas_users: ClassVar[set[int]] = set()
    _blas_limit: ClassVar = ExitStack()

    def __init__(self, blob: bytes, driver_version: str) -> None:
        self._blob, self._driver_version = blob, driver_version
        self._content: Any = None
        self._runner: Runner | None = None

    def content(self) -> Any:
        if version() != self._driver_version:
            raise WrongVersion(get_worker().address, version())
        if self._content is None:
            self._content = pickle.loads(self._blob)
        return self._content

    def runner(self) -> "Runner":
        """For the shipment of a system and its settings."""
        system, settings = self.content()
        from unbiased_dask._filters.ensembles import Runner

        with self._lock:
            if self._runner is None:
                self._runner = Runner(system, method_of(settings).scheme(settings), settings.key)
                if self._runner.uses_blas:
                    # The limit is the process's, and several runs or workers may share one.
                    if not self._blas_users:
                        self._blas_limit.enter_context(threadpool_limits(1, "blas"))
                    self._blas_users.add(id(self))
        self._runner.compile()
        return self._runner

    def teardown(self, worker: Any) -> None:
        # Dask cannot stop a running task, so the kernel is told to.
        if self._runner is not None:
            self._runner.abandon()
        with self._lock:
            self._blas_users.discard(id(self))
            if not self._blas_users:
                self._blas_limit.close()


def _shipment(name: str) -> Any:
    return get_worker().plugins[name]


def warm_up(run: str) -> None:
    _shipment(f"{run}-system").runner()


def pilot_replicates(run: str, job: Job, first: int, count: int) -> Array:
    runner = _shipment(f"{run}-system").runner()
    return runner.run(job.filters, np.arange(first, first + count), job.stream)


def samples(run: str, ranges: list[tuple[int, int]]) -> tuple[Array, Array | None, Array]:
    return compute(_shipment(f"{run}-system").runner(), _shipment(f"{run}-plan").content(), ranges)


def compute(
    runner: "Runner", estimator: Estimator, ranges: list[tuple[int, int]]
) -> tuple[Array, Array | None, Array]:
    """Values, bias terms and seconds. Samples of one cell share a call, and its time evenly."""
    indices, levels, particle_levels = np.hstack(
        [[np.arange(start, stop), *estimator.draw(start, stop)] for start, stop in ranges]
    )
    values = np.empty((len(indices), runner.system.width))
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
