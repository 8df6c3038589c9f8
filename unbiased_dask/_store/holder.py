"""Who holds a store's lock, and whether that process still runs."""

import json
import os
import secrets
import socket
from contextlib import suppress
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from pathlib import Path

import psutil

from unbiased_dask._errors import InputError, RunError

# A process outlives its writers, and a writer cannot always erase its record when it closes.
_open_tokens: set[str] = set()


@dataclass(frozen=True)
class Holder:
    host: str
    pid: int
    since: str
    pid_space: str
    process_age: float  # seconds from boot to the start of the process: pids are reused
    token: str

    @classmethod
    def claim(cls) -> "Holder":
        token = secrets.token_hex(16)
        _open_tokens.add(token)
        since = datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
        age = _process_age(psutil.Process())
        return cls(socket.gethostname(), os.getpid(), since, _pid_space(), age, token)

    def retire(self) -> None:
        _open_tokens.discard(self.token)

    @classmethod
    def parse(cls, data: bytes | None) -> "Holder | None":
        try:
            record = json.loads(data or b"")
            values = {field.name: record[field.name] for field in fields(cls)}
            values.update(pid=abs(int(record["pid"])), process_age=float(record["process_age"]))
            return cls(**values)
        except (ValueError, KeyError, TypeError):
            return None

    def record(self, beat: int = 0) -> bytes:
        return json.dumps(vars(self) | {"beat": beat}).encode()

    def alive(self) -> bool | None:
        """None when this process cannot tell."""
        if (self.host, self.pid_space) != (socket.gethostname(), _pid_space()):
            return None
        if self.pid == os.getpid():
            return self.token in _open_tokens
        try:
            process = psutil.Process(self.pid)
            same = abs(_process_age(process) - self.process_age) < 2
            return same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            return None

    def __str__(self) -> str:
        return f"pid {self.pid} on host {self.host}, since {self.since}"


def in_use(store: str, holder: Holder | None) -> InputError:
    return InputError(
        f"The store {store} is being written by {holder or 'another process'}. "
        "Wait for that run or stop it; `aggregate` works meanwhile."
    )


def lock_lost(store: str) -> RunError:
    return RunError(
        f"This run lost its lock on the store {store}, and stopped writing. "
        "If no other run has taken over, the store can be resumed with `resume`."
    )


def _process_age(process: psutil.Process) -> float:
    return process.create_time() - psutil.boot_time()


def _pid_space() -> str:
    """Containers and cloned machines can share a host name without sharing their pids."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    return ""
