"""Keeps Dask's tracebacks off the terminal: the farm reports each failure in its own words."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_log = logging.getLogger("unbiased_dask")


@contextmanager
def quiet_dask() -> Iterator[None]:
    with ExitStack() as stack:
        for name in ("distributed", "distributed.client", "tornado.general", "bokeh"):
            logger = logging.getLogger(name)
            if logger.getEffectiveLevel() > logging.DEBUG:
                stack.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL)
        yield


def quiet_loop(loop: Any) -> None:
    """Log at debug level the failures that nobody awaits, in a Tornado loop that we started.

    A broken connection leaves some behind. asyncio reports them when they are collected, which may
    be long after the run, so a logger's level for the run's duration would not do.
    """
    loop.asyncio_loop.set_exception_handler(
        lambda _, context: _log.debug(context["message"], exc_info=context.get("exception"))
    )
