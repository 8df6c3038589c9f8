"""Compile each kernel once per machine.

Numba's own cache has no lock, and misses edits to callees in other files. So the cache folder is
named after a hash of all the kernels' source, and one process at a time reads or fills it.
"""

import contextlib
import hashlib
import logging
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core import event

_log = logging.getLogger("unbiased_dask")
_thread_lock = threading.Lock()
_functions: dict[tuple[Any, ...], Any] = {}


@cache
def _folder() -> Path | None:
    """The cache folder, or None where none can be written."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    name = hashlib.sha256(sources + numba.__version__.encode()).hexdigest()[:16]
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    try:
        folder = (Path(root) if root else Path.home() / ".cache") / "unbiased-dask" / name
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


class _Announcer(event.Listener):
    def __init__(self, function: Callable[..., Any], message: str) -> None:
        self._name, self._unsaid = function.__qualname__, [message]

    def on_start(self, started: Any) -> None:
        if self._unsaid and started.data["qualname"] == self._name:
            _log.info(self._unsaid.pop())

    def on_end(self, _: Any) -> None:
        """Only the start is announced."""


@contextlib.contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        with FileLock(folder / "lock"):
            yield
    finally:
        config.CACHE_DIR = before


def compile_once(what: str, function: Callable[..., Any], build: Callable[[bool], Any]) -> Any:
    """`build(cache)`, which compiles `function`, for the first caller in this process."""
    with _thread_lock:
        if (function, what) not in _functions:
            _functions[function, what] = _build(what, function, build)
        return _functions[function, what]


def _build(what: str, function: Callable[..., Any], build: Callable[[bool], Any]) -> Any:
    folder = _folder()
    if folder is not None:
        message = f"Compiling {what}; this happens once on each machine"
        # A full disk must not stop a run, which can do without the cache.
        with (
            contextlib.suppress(OSError),
            event.install_listener("numba:run_pass", _Announcer(function, message)),
            _caching_in(folder),
        ):
            with contextlib.suppress(Exception):
                return build(True)
            # A damaged cache file fails in any number of ways. Other errors come again.
            for path in folder.rglob("*.nb[ic]"):
                path.unlink()
            return build(True)
    _log.info(f"Compiling {what}; set NUMBA_CACHE_DIR to a writable folder to keep the result")
    return build(False)
