"""The workers that a cluster has now: how many threads, how much memory, and which version."""

import logging
import time
from collections.abc import Callable
from typing import Any

from unbiased_dask._errors import RunError
from unbiased_dask._farm.clusters import Connection
from unbiased_dask._farm.worker import version

_log = logging.getLogger("unbiased_dask")
_REFRESH_SECONDS = 1.0


def wrong_version(address: str, found: str) -> RunError:
    return RunError(
        f"the worker at {address} has version {found} of unbiased-dask and this driver has "
        f"{version()}; install the same version on every worker"
    )


def lost_scheduler() -> RunError:
    return RunError("the scheduler has gone or stopped answering; start it again, and resume")


def _probe() -> Callable[[], tuple[str, int]]:
    # A nested function travels by value, so it also runs where the package is missing.
    def probe() -> tuple[str, int]:
        from distributed.system import MEMORY_LIMIT

        try:
            from unbiased_dask._farm.worker import version
        except ImportError:
            return "none", MEMORY_LIMIT
        return version(), MEMORY_LIMIT

    return probe


class Membership:
    def __init__(self, connection: Connection, wait_seconds: float) -> None:
        self._connection, self._client = connection, connection.client
        self._wait_seconds = wait_seconds
        self._machine_memory: dict[str, int] = {}
        self._refreshed = -_REFRESH_SECONDS
        self._alone_since: float | None = None
        self._silent_since: float | None = None
        self._scheduler_id: str | None = None
        self.threads = 0
        self.memory = 0  # bytes, of the smallest worker

    def refresh(self, doing: str = "") -> None:
        """Check new workers. Raises once there has been no worker or no answer for too long."""
        now = time.monotonic()
        if now - self._refreshed < (_REFRESH_SECONDS if self.threads else 0.1):
            return
        self._refreshed = now
        identity = self._identity()
        if identity is None:
            self._silent_since = self._silent_since or now
            if time.monotonic() - self._silent_since > self._wait_seconds:
                raise lost_scheduler()
            return
        self._silent_since, self._scheduler_id = None, self._scheduler_id or identity["id"]
        if identity["id"] != self._scheduler_id:
            raise lost_scheduler()
        workers = identity["workers"]
        self.threads = sum(worker["nthreads"] for worker in workers.values())
        if not workers:
            self._wait(now, doing)
            return
        self._alone_since = None
        self._check([address for address in workers if address not in self._machine_memory])
        limits = (w["memory_limit"] or self._machine_memory.get(a) for a, w in workers.items())
        self.memory = min(filter(None, limits), default=self.memory)

    def _identity(self) -> dict[str, Any] | None:
        scheduler = self._client.scheduler
        if self._client.status != "running" or scheduler is None:
            raise lost_scheduler()
        try:
            return self._client.sync(scheduler.identity, n_workers=-1, callback_timeout=2)
        except OSError:
            return None

    def _check(self, addresses: list[str]) -> None:
        if not addresses:
            return
        try:
            found = self._client.run(
                _probe(), workers=addresses, on_error="ignore", callback_timeout=5
            )
        except (OSError, KeyError):
            return  # a worker left or is busy importing; every task checks the version too
        for address, (theirs, memory) in found.items():
            if theirs != version():
                raise wrong_version(address, theirs)
            self._machine_memory[address] = memory

    def _wait(self, now: float, doing: str) -> None:
        self._connection.check()
        if self._alone_since is None:
            self._alone_since = now
            _log.info(f"Waiting up to {self._wait_seconds:g} s for a worker")
        if now - self._alone_since > self._wait_seconds:
            raise RunError(
                f"the cluster has had no workers for {self._wait_seconds:g} s{doing}; start some, "
                "or wait longer with --timeout"
            )
