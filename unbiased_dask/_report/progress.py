"""Messages and progress on standard error: a bar on a terminal, and plain lines elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from unbiased_dask._aggregate.tables import printable

_LINE_SECONDS = 5.0

_Update = Callable[[int, int | None, float | None, float], None]


def _describe(done: int, goal: int | None, error: float | None, left: float) -> str:
    parts = [f"{done:,} samples" if goal is None else f"{done:,} of {goal:,} samples"]
    if error is not None:
        parts.append(f"error {error:.2g}")
    minutes, seconds = divmod(round(left), 60)
    return ", ".join([*parts, f"{minutes // 60}:{minutes % 60:02}:{seconds:02} left"])


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since the bar redirects it to print above itself.
        print(printable(record.getMessage()), file=sys.stderr, flush=True)


def _lines() -> _Update:
    printed = -_LINE_SECONDS

    def update(done: int, goal: int | None, error: float | None, left: float) -> None:
        nonlocal printed
        if done and (done == goal or time.monotonic() - printed > _LINE_SECONDS):
            print(_describe(done, goal, error, left), file=sys.stderr, flush=True)
            printed = time.monotonic()

    return update


def _bar(stack: ExitStack) -> _Update:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(bar_width=24), TextColumn("{task.description}")
    bar = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
    task = stack.enter_context(bar).add_task("starting", total=None)

    def update(done: int, goal: int | None, error: float | None, left: float) -> None:
        bar.update(task, completed=done, total=goal, description=_describe(done, goal, error, left))

    return update


@contextmanager
def show_progress(enabled: bool) -> Iterator[_Update]:
    if not enabled:
        yield lambda *_: None
        return
    logger, handler = logging.getLogger("unbiased_dask"), _Messages()
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeHandler, handler)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        yield _bar(stack) if sys.stderr.isatty() or "ipykernel" in sys.modules else _lines()
