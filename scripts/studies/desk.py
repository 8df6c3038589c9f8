"""What a study works with: one client for all its runs, and the share of the work to do."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from dask.system import CPU_COUNT
from distributed import Client
from threadpoolctl import threadpool_limits

import unbiased_dask as ud
from unbiased_dask._farm.clusters import ClusterOptions, connect


@dataclass(frozen=True)
class Desk:
    client: Client
    effort: float = 1.0

    def estimate(self, problem: Any, **options: Any) -> ud.Result:
        return ud.estimate(problem, client=self.client, **options)

    def fit(self, problem: Any, free: Any = None, **options: Any) -> Any:
        return ud.fit(problem, free, client=self.client, **options)

    def count(self, full: float, fewest: int = 2) -> int:
        return max(fewest, round(full * self.effort))

    def seeds(self, full: int) -> range:
        return range(1, self.count(full) + 1)

    def tol(self, full: float) -> float:
        return full / self.effort**0.5

    def map(self, action: Callable[["Desk", Any], Any], items: Sequence[Any]) -> list[Any]:
        """action(desk, item) for each, with a process and a desk per core.

        A short run is mostly its driver's Python, which threads cannot share out.
        """
        shares = min(CPU_COUNT, len(items))
        results: list[Any] = [None] * len(items)
        futures = [
            _processes().submit(_work, action, items[k::shares], self.effort) for k in range(shares)
        ]
        for k, future in enumerate(futures):
            results[k::shares] = future.result()
        return results


@contextmanager
def open_desk(effort: float, threads: int | None = None) -> Iterator[Desk]:
    """The worker is in this process. A run that warns counts like any other."""
    with (
        threadpool_limits(1),
        warnings.catch_warnings(action="ignore", category=UserWarning),
        connect(ClusterOptions(workers=threads), processes=False) as connection,
    ):
        yield Desk(connection.client, effort)


@cache
def _processes() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(CPU_COUNT, multiprocessing.get_context("spawn"))


def _work(action: Callable[[Desk, Any], Any], items: Sequence[Any], effort: float) -> list[Any]:
    with open_desk(effort, threads=1) as desk:
        return [action(desk, item) for item in items]
