"""The workers that a cluster has now: how many threads, how much memory, and which version."""

import asyncio
import logging
import time
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from unbiased_dask._errors import RunError
from unbiased_dask._farm import portable
from unbiased_dask._farm.clusters import Connection
from unbiased_dask._farm.version import version
from unbiased_dask._problem.refusals import describe

_log = logging.getLogger("unbiased_dask")
POLL_SECONDS = 0.2
_SURVEY_SECONDS = 1.0
_SURVEY_RATE = 200  # workers a second: a survey describes each one, so large ones are rarer
_PROBE_SECONDS = 3.0
_SILENCE_SECONDS = 10.0  # that a busy scheduler is allowed, however short the user's timeout
_STALL_SECONDS = 30.0


def wrong_version(address: str, found: str | None) -> RunError:
    has = "cannot import" if found is None else f"has version {found} of"
    return RunError(
        f"the worker at {address} {has} unbiased-dask, and this driver has version {version()}; "
        "install the same version on every worker"
    )


def lost_scheduler(error: BaseException | None = None) -> RunError:
    said = "" if error is None else f" ({describe(error)})"
    return RunError(
        f"the scheduler has gone or stopped answering{said}; start it again, and resume"
    )


def _workers_named(addresses: set[str]) -> str:
    first = min(addresses)
    others = f" and {len(addresses) - 1} more" if len(addresses) > 1 else ""
    return f"The worker at {first}{others}"


@dataclass
class _Survey:
    scheduler_id: str
    workers: dict[str, dict[str, Any]]
    probes: dict[str, tuple[str | None, int]] = field(default_factory=dict)
    interrupted: list[Any] = field(default_factory=list)


class Membership:
    """Asks in the background, so that a frozen scheduler or worker never holds the driver up."""

    def __init__(self, connection: Connection, wait_seconds: float) -> None:
        self._connection, self._client = connection, connection.client
        self._wait_seconds = wait_seconds
        self._survey: futures.Future[_Survey] | None = None
        self._scheduler_id: str | None = None
        self._machine_memory: dict[str, int] = {}
        self._heard: dict[str, tuple[float, float]] = {}  # each worker's last heartbeat, and when
        self._looked = time.monotonic()
        self._clock = self._answered = self._due = 0.0
        self._answers = 0
        self._failure: BaseException | None = None  # of the last survey
        self._alone_since: float | None = None
        self.silent = False  # whether the scheduler's answer is overdue
        self.threads = 0
        self.memory = 0  # bytes, of the smallest worker
        self.interrupted: list[Any] = []  # keys of tasks whose worker left; the pool empties it

    def refresh(self, doing: str = "") -> None:
        """Check new workers. Raises once there has been no worker or no answer for too long."""
        now = time.monotonic()
        # Time in which the driver was suspended or busy is not held against the cluster.
        self._clock += min(now - self._looked, 1.0)
        self._looked = now
        if self._client.status != "running":
            raise lost_scheduler()
        if self._survey is not None and self._survey.done():
            survey, self._survey = self._survey, None
            self._failure = OSError("cancelled") if survey.cancelled() else survey.exception()
            if self._failure is None:
                self._take(survey.result())
            elif not isinstance(self._failure, OSError):  # which is how Dask reports a broken link
                raise RunError(
                    f"asking the scheduler for its workers raised {describe(self._failure)}; "
                    "check that it has the same version of distributed as this driver"
                ) from self._failure
            pause = min(max(_SURVEY_SECONDS, len(self._heard) / _SURVEY_RATE), _SILENCE_SECONDS / 4)
            self._due = self._clock + (pause if self.threads else 0.0)
        elif self._survey is None and self._clock >= self._due:
            self._survey = self._connection.start(self._ask(set(self._heard)))
        self._mind_silence()
        if self._alone_since is not None and self._clock - self._alone_since > self._wait_seconds:
            raise RunError(
                f"the cluster has had no workers for {self._wait_seconds:g} s{doing}; start some, "
                "or wait longer with --timeout"
            )

    def settle(self) -> None:
        """Wait for the scheduler's next answer."""
        before, self._due = self._answers, 0.0
        while True:
            self.refresh()
            if self._answers != before:
                return
            if self._survey is None:
                time.sleep(POLL_SECONDS)
            else:
                futures.wait([self._survey], POLL_SECONDS)

    async def _ask(self, known: set[str]) -> _Survey:
        scheduler: Any = self._client.scheduler
        if scheduler is None:
            raise OSError("the client is reconnecting")
        identity = await scheduler.identity(n_workers=-1)
        survey = _Survey(identity["id"], identity["workers"])
        if unchecked := [a for a in survey.workers if a not in self._machine_memory]:
            # A worker may have left or be busy importing. Every task checks the version too.
            with suppress(OSError):
                asking = self._client.run(portable.probe, workers=unchecked, on_error="ignore")
                survey.probes = await asyncio.wait_for(asking, _PROBE_SECONDS)
        gone = (scheduler.events(topic=address) for address in known - set(survey.workers))
        for events in await asyncio.gather(*gone):
            for _, event in events:
                survey.interrupted += event.get("processing-tasks", ())
        return survey

    def _take(self, survey: _Survey) -> None:
        # A client reconnects by itself to a new scheduler, which has none of the run's parcels.
        self._scheduler_id = self._scheduler_id or survey.scheduler_id
        if survey.scheduler_id != self._scheduler_id:
            raise lost_scheduler()
        self._answered, self.silent = self._clock, False
        self._answers += 1
        self.interrupted += survey.interrupted
        for address, (theirs, memory) in survey.probes.items():
            if theirs != version():
                raise wrong_version(address, theirs)
            self._machine_memory[address] = memory
        workers = survey.workers
        self.threads = sum(worker["nthreads"] for worker in workers.values())
        limits = (w["memory_limit"] or self._machine_memory.get(a) for a, w in workers.items())
        self.memory = min(filter(None, limits), default=self.memory)
        if self._answers > 1:
            self._announce(set(self._heard), set(workers))
        self._heard = {address: self._hear(address, worker) for address, worker in workers.items()}
        if workers:
            self._alone_since = None
            return
        self._connection.check()
        if self._alone_since is None:
            self._alone_since = self._clock
            _log.info(f"Waiting up to {self._wait_seconds:g} s for a worker")

    def _announce(self, before: set[str], now: set[str]) -> None:
        for addresses, change in ((before - now, "left"), (now - before, "joined")):
            if addresses:
                _log.info(f"{_workers_named(addresses)} {change}; threads now: {self.threads}")

    def _hear(self, address: str, worker: dict[str, Any]) -> tuple[float, float]:
        """Report, once, a worker that has stalled. Only its scheduler can give up on it."""
        paused = worker["status"] == "paused"
        beat, when = self._heard.get(address, (worker["last_seen"], self._clock))
        if worker["last_seen"] != beat and not paused:
            return worker["last_seen"], self._clock
        if self._clock - when < _STALL_SECONDS:
            return beat, when
        state = "paused for lack of memory" if paused else "silent"
        _log.warning(
            f"The worker at {address} has been {state} for {_STALL_SECONDS:g} s. "
            "Its samples wait until it recovers or ends"
        )
        return beat, float("inf")

    def _mind_silence(self) -> None:
        silence, limit = self._clock - self._answered, max(self._wait_seconds, _SILENCE_SECONDS)
        if silence > limit:
            self.silent = True
            raise lost_scheduler(self._failure)
        if silence > _SILENCE_SECONDS / 2 and not self.silent:
            self.silent = True
            _log.warning(f"The scheduler does not answer; waiting up to {limit:g} s")
