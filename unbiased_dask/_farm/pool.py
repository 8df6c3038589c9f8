"""Runs tasks on a Dask client: a bounded number at a time, each until it succeeds or is blamed."""

import logging
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import count
from typing import Any, Self, TypeVar

from distributed import Future, KilledWorker

from unbiased_dask._errors import RunError
from unbiased_dask._farm.clusters import Connection
from unbiased_dask._farm.membership import Membership, lost_scheduler, wrong_version
from unbiased_dask._farm.tasks import Task, WarmUp
from unbiased_dask._farm.worker import Shipment, WrongVersion, version

_log = logging.getLogger("unbiased_dask")
_TRIES_ALONE = 2
_POLL_SECONDS = 0.2

T = TypeVar("T", bound=Task)


class Pool:
    """A context that leaves the cluster as it found it."""

    def __init__(self, connection: Connection, wait_seconds: float) -> None:
        self._connection, self._client = connection, connection.client
        self.workers = Membership(connection, wait_seconds)
        self._name = f"unbiased-{uuid.uuid4().hex}"
        self._numbers = count()
        self._plugins: list[str] = []
        self._flying: dict[Future, tuple[Any, int]] = {}  # each task, and its failures so far
        self._landed: queue.SimpleQueue[Future] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        self.workers.refresh()
        return self

    def __exit__(self, *_: object) -> None:
        # Whatever ended the run matters more than a cluster that cannot be tidied.
        with suppress(Exception):
            for future in self._flying:
                future.release()
            for name in self._plugins if self._client.status == "running" else []:
                remove = self._client._unregister_worker_plugin
                self._client.sync(remove, name=name, nanny=False, callback_timeout=3)

    def ship(self, what: str, blob: bytes) -> None:
        """Send bytes once to every worker, present or future."""
        self._plugins.append(f"{self._name}-{what}")
        try:
            self._client.register_plugin(Shipment(blob, version()), name=self._plugins[-1])
        except OSError:
            # The scheduler has the plugin even if a worker died while it was being sent.
            self.workers.refresh()
        except ImportError as error:
            raise RunError(f"unbiased-dask is not installed across the cluster: {error}") from error

    def warm_up(self) -> None:
        """Wait for a first worker to be ready."""
        tasks, began = iter([WarmUp()]), time.monotonic()
        # A worker in this process announces its compiling itself.
        quiet = str(self._client.scheduler and self._client.scheduler.address).startswith("inproc")
        for _ in self.run(lambda: next(tasks, None)):
            if not self.workers.threads:
                began = time.monotonic()
            elif not quiet and time.monotonic() - began > 3:
                _log.info("Workers are compiling kernels; this happens once on each machine")
                quiet = True

    def run(self, next_task: Callable[[], T | None]) -> Iterator[list[tuple[T, Any]]]:
        """Yields the tasks that have finished with their results, several times a second.

        It ends when `next_task` gives None and all have finished. A failed task runs again alone,
        because a dying worker takes innocent tasks with it, and is split until one sample is left.
        """
        suspects: deque[tuple[T, int]] = deque()
        alone = False
        while True:
            if not self._flying:
                alone = bool(suspects)
                if alone:
                    self._submit(*suspects.popleft())
            while not (alone or suspects) and len(self._flying) < self._most_in_flight():
                if (task := next_task()) is None:
                    break
                self._submit(task, 0)
            if not self._flying:
                return
            finished = []
            for future in self._wait():
                task, failures = self._flying[future]
                try:
                    finished.append((task, future.result(timeout=10)))
                except TimeoutError:
                    # Its worker died before the result was fetched, so Dask computes it again.
                    future.add_done_callback(self._landed.put)
                    continue
                except (Exception, CancelledError) as error:
                    if finished:
                        yield finished
                        finished = []
                    suspects.extendleft(reversed(self._retries(task, failures + alone, error)))
                del self._flying[future]
                future.release()
            yield finished
            waiting = next(iter(self._flying.values()), None)
            self.workers.refresh("" if waiting is None else f", with {waiting[0]} still to do")

    def _most_in_flight(self) -> int:
        # The backlog keeps workers fed between replies, and tells an adaptive cluster to grow.
        return 2 * max(self.workers.threads, self._connection.max_threads or 0) + 2

    def _submit(self, task: Task, failures: int) -> None:
        function, *arguments = task.call()
        number = next(self._numbers)
        # One prefix lets the scheduler learn the tasks' duration and queue them as a group.
        key = (f"{function.__name__}-{self._name.split('-')[1]}", number)
        try:
            future = self._client.submit(
                _apply, _Call(function, self._name, *arguments), key=key, priority=-number
            )
        except Exception as error:
            if self._client.status == "running":
                raise
            raise lost_scheduler() from error
        self._flying[future] = task, failures
        future.add_done_callback(self._landed.put)

    def _wait(self) -> list[Future]:
        landed = []
        with suppress(queue.Empty):
            landed.append(self._landed.get(timeout=_POLL_SECONDS))
            while len(landed) < 64:
                landed.append(self._landed.get_nowait())
        return landed

    def _retries(self, task: T, failures: int, error: BaseException) -> list[tuple[T, int]]:
        if isinstance(error, WrongVersion):
            raise wrong_version(*error.args)
        if self._client.status != "running":
            raise lost_scheduler() from error
        pieces = task.split()
        if len(pieces) > 1:
            return [(piece, 0) for piece in pieces] if failures else [(task, 0)]
        if failures < _TRIES_ALONE:
            return [(task, failures)]
        cause = (
            "killed its worker, by a crash or by running out of memory"
            if isinstance(error, KilledWorker)
            else f"raised {type(error).__name__}: {error}"
        )
        raise RunError(
            f"{task} failed each time it ran: it {cause}. Skipping it would bias the estimate, "
            "so the run stops; mend the cause, and resume"
        ) from error


class _Call:
    """A function and its arguments, opaque to Dask, which would search tuples for task keys."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments


def _apply(call: _Call) -> Any:
    return call.function(*call.arguments)
