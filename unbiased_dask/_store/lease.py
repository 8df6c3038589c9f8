"""The writer's lock where no operating system can give one: a record that must be renewed."""

import threading
import time
from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass

from unbiased_dask._errors import RunError
from unbiased_dask._store.files import Files, Lock
from unbiased_dask._store.holder import Holder, in_use, lock_lost

LEASE_SECONDS = 30.0
_BEATS_PER_LEASE = 10


@dataclass(frozen=True)
class LockState:
    holder: Holder | None
    version: str | None  # None if there is no lock file
    age: float = 0.0  # seconds since it was written, at least, by the server's own clock


class LeasedFiles(Files):
    lease: "Lease | None" = None

    @abstractmethod
    def lock_state(self) -> LockState:
        """Read the lock file."""

    @abstractmethod
    def swap_lock(self, version: str | None, record: bytes) -> str | None:
        """Write the lock file if it is still at `version`. Returns the new version if so."""

    def lock(self) -> Lock:
        self.lease = Lease(self)
        return self.lease

    def guard(self) -> None:
        """Call before every change, since a long flush can outlast a lease."""
        if self.lease is not None:
            self.lease.confirm_if_stale()


class Lease(Lock):
    def __init__(self, files: LeasedFiles) -> None:
        self._files = files
        self._holder = Holder.claim()
        self._mutex = threading.Lock()
        self._stop = threading.Event()
        self._version: str | None = None
        self._beat = 0
        self._lost = False
        self._reachable = True
        self._renewed = (0.0, 0.0)
        try:
            self._acquire()
        except BaseException:
            self._holder.retire()
            raise
        threading.Thread(target=self._heartbeat, name="store lease", daemon=True).start()

    def _acquire(self) -> None:
        first = state = self._files.lock_state()
        began = time.monotonic()
        while True:
            holder = state.holder
            alive = holder.alive() if holder else False
            if alive is False or max(state.age, time.monotonic() - began) > LEASE_SECONDS:
                if self._swap(state.version):
                    return
                raise in_use(self._files.name, self._files.lock_state().holder)
            if alive or state.version != first.version:
                raise in_use(self._files.name, holder)
            # Only a heartbeat, or its absence, tells whether a writer on another host lives.
            time.sleep(LEASE_SECONDS / _BEATS_PER_LEASE / 4)
            state = self._files.lock_state()

    def _swap(self, version: str | None) -> bool:
        now = (time.monotonic(), time.time())
        # The beat makes every record, and so its version, differ from the last.
        self._beat += 1
        new = self._files.swap_lock(version, self._holder.record(self._beat))
        if new is None:
            # A request whose answer was lost may have been carried out all the same.
            state = self._files.lock_state()
            if state.holder != self._holder:
                return False
            new = self._files.swap_lock(state.version, self._holder.record(self._beat))
            if new is None:
                return False
        self._version, self._renewed = new, now
        return True

    def confirm(self) -> None:
        with self._mutex:
            if not self._lost:
                self._reachable = False
                self._lost = not self._swap(self._version)
                self._reachable = True
            if self._lost:
                raise lock_lost(self._files.name)

    def confirm_if_stale(self) -> None:
        if self._lost or self._age() > LEASE_SECONDS / 3:
            self.confirm()

    def _age(self) -> float:
        # The monotonic clock stands still while a machine sleeps, and the other can be set back.
        return max(time.monotonic() - self._renewed[0], time.time() - self._renewed[1])

    def _heartbeat(self) -> None:
        period = LEASE_SECONDS / _BEATS_PER_LEASE
        while not self._stop.wait(period) and not self._lost:
            # The writer meets the same failure at its next write, and reports it there.
            with suppress(OSError, RunError):
                if self._age() > period / 2:
                    self.confirm()

    def release(self) -> None:
        self._stop.set()
        self._holder.retire()
        # A lease runs out by itself, so a failing server is not worth another wait.
        if self._mutex.acquire(timeout=LEASE_SECONDS / _BEATS_PER_LEASE):
            try:
                if self._reachable and not self._lost:
                    with suppress(OSError):
                        self._files.swap_lock(self._version, b"{}")
            finally:
                self._mutex.release()
        self._lost = True
