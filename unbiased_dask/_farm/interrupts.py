"""SIGINT and SIGTERM both raise KeyboardInterrupt, but never in the middle of a save."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self


class Interrupts:
    """A context that takes over the two signals, unless the program has handlers of its own."""

    def __init__(self) -> None:
        self._holding = 0
        self._arrived = False
        self._restore = ExitStack()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._restore.callback(signal.signal, number, signal.signal(number, self._on))
        return self

    def __exit__(self, *_: object) -> None:
        self._restore.close()

    def _on(self, *_: object) -> None:
        # A second signal does not wait: the store survives a stop at any moment.
        waits = self._holding and not self._arrived
        # It is remembered either way, since Python drops an exception raised in a finaliser.
        self._arrived = True
        if not waits:
            raise KeyboardInterrupt

    @contextmanager
    def held(self) -> Iterator[None]:
        self._holding += 1
        try:
            yield
        finally:
            self._holding -= 1
        if self._arrived and not self._holding:
            raise KeyboardInterrupt
