"""From the user's cluster options to a connected Dask client."""

from __future__ import annotations

import asyncio
import json
import logging
import math
import os
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

import dask
from distributed import Client, Scheduler, Security, comm
from distributed.comm.core import CommClosedError, FatalCommClosedError
from distributed.utils import LoopRunner, format_dashboard_link, import_term

from unbiased_dask._errors import InputError, RunError
from unbiased_dask._farm.local import local_cluster

log = logging.getLogger("unbiased_dask")

T = TypeVar("T")

_WAYS = ("client", "workers", "scheduler", "scheduler_file", "cluster")
_TLS_CURE = (
    "A scheduler with TLS needs a tls:// address, and distributed.comm.tls.ca-file, "
    ".client.cert and .client.key in Dask's configuration, from the scheduler's own authority."
)


@dataclass(frozen=True)
class ClusterOptions:
    """Where samples are computed: one of five ways, or none for the default."""

    client: Client | None = None
    workers: int | None = None
    scheduler: str | None = None
    scheduler_file: str | os.PathLike[str] | None = None
    cluster: str | os.PathLike[str] | None = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        given = [way for way in _WAYS if getattr(self, way) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each choose the cluster: give only one.")
        if self.workers is not None and not _is_positive(self.workers, Integral):
            raise InputError(f"workers must be a whole number from 1 up, not {self.workers!r}.")
        if self.timeout is not None and not _is_positive(self.timeout, Real):
            raise InputError(f"timeout must be a positive number of seconds, not {self.timeout!r}.")
        for name in ("scheduler_file", "cluster"):
            path = getattr(self, name)
            if path is not None and (
                not isinstance(path, str | os.PathLike) or Path(path).is_dir()
            ):
                raise InputError(f"{name} must be the path of a file, not {path!r}.")
        if self.client is not None:
            _check_client(self.client)
        if self.scheduler is not None and not _is_address(self.scheduler):
            raise InputError(
                f"scheduler must be an address such as tcp://host:8786, not {self.scheduler!r}."
            )
        if self.cluster is not None:
            from unbiased_dask._farm.cluster_file import read_cluster_file

            read_cluster_file(self.cluster)

    @property
    def wait_seconds(self) -> float:
        """How long to wait for a scheduler, or for a first worker."""
        if self.timeout is not None:
            return float(self.timeout)
        return 60.0 if self.cluster is None else 3600.0


@dataclass(frozen=True)
class Connection:
    """A running client, and what the farm needs to know about its cluster."""

    client: Client
    dashboard: str | None
    #: The most threads that a cluster which can grow may reach.
    max_threads: int | None = None
    #: Raises RunError if no worker is left and a batch queue's jobs keep failing to start.
    check: Callable[[], None] = lambda: None

    def start(self, call: Coroutine[Any, Any, T]) -> Future[T]:
        """Run `call` in the client's thread, where the client's methods return awaitables."""
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(call, loop.asyncio_loop)


@contextmanager
def connect(options: ClusterOptions, *, processes: bool) -> Iterator[Connection]:
    """Connect as `options` say, and on exit close whatever had to be started.

    `processes` asks for one process per core, for tasks that hold the GIL.
    """
    borrowed = options.client
    if all(getattr(options, way) is None for way in _WAYS):
        borrowed = _current_client()
    if borrowed is not None:
        yield Connection(borrowed, _remote_dashboard(borrowed), _adaptive_limit(borrowed))
        return

    with ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        if options.cluster is not None:
            from unbiased_dask._farm.batch import batch_cluster

            queue = stack.enter_context(batch_cluster(options.cluster, processes=processes))
            client = _open_client(stack, queue)
            yield Connection(
                client, _own_dashboard(queue.scheduler), queue.max_threads, queue.check
            )
        elif options.scheduler is not None or options.scheduler_file is not None:
            client = _open_client(stack, _wait_for_scheduler(options))
            yield Connection(client, _remote_dashboard(client))
        else:
            cluster = stack.enter_context(local_cluster(options.workers, processes=processes))
            yield Connection(_open_client(stack, cluster), _own_dashboard(cluster.scheduler))


def _is_positive(value: Any, kind: type) -> bool:
    return not isinstance(value, bool) and isinstance(value, kind) and 0 < value < math.inf  # type: ignore[operator]


def _is_address(address: object) -> bool:
    try:
        scheme, _ = comm.parse_address(address)  # type: ignore[arg-type]
        if scheme == "inproc":
            return True
        host, port = comm.get_address_host_port(address)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return bool(host) and 0 < port < 65536


def _check_client(client: object) -> None:
    if not isinstance(client, Client):
        raise InputError(f"client must be a distributed.Client, not {type(client).__name__}.")
    if client.status in ("closing", "closed"):
        raise InputError("client is closed: pass one that is running.")
    if client.asynchronous:
        raise InputError("client is asynchronous: pass one made with asynchronous=False.")


def _current_client() -> Client | None:
    try:
        client = Client.current()
    except ValueError:
        return None
    return client if client.status == "running" and not client.asynchronous else None


def _open_client(stack: ExitStack, target: Any) -> Client:
    try:
        client = Client(target, set_as_default=False)
    except (OSError, ImportError) as error:
        raise RunError(f"The scheduler did not accept this client: {error}") from error
    # Entering the client as a context would make it the current one.
    stack.callback(_close_client, client)
    return client


def _close_client(client: Client) -> None:
    # A scheduler that has died or frozen must not hide the outcome of the run.
    with suppress(OSError):
        client.close(timeout=5)


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Keep Dask's tracebacks off the terminal: the farm reports each failure in its own words."""
    with ExitStack() as stack:
        for name in ("distributed", "distributed.client", "tornado.general", "bokeh"):
            logger = logging.getLogger(name)
            if logger.getEffectiveLevel() > logging.DEBUG:
                stack.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL)
        yield


def _own_dashboard(scheduler: Scheduler) -> str | None:
    if find_spec("bokeh") is None:
        return None
    server: Any = scheduler.http_server
    host = scheduler.ip if server.address in ("0.0.0.0", "::") else server.address
    # The link's template may name an environment variable that is not set.
    with suppress(KeyError):
        return format_dashboard_link(host, server.port)
    return None


def _remote_dashboard(client: Client) -> str | None:
    # A scheduler does not say whether it has Bokeh, so this environment stands in for its own.
    with suppress(KeyError):
        return (find_spec("bokeh") and client.dashboard_link) or None
    return None


def _adaptive_limit(client: Client) -> int | None:
    """The most threads of a caller's adaptive cluster, where it has a maximum."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    if adaptive is None or not math.isfinite(adaptive.maximum):
        return None
    options = (getattr(client.cluster, "new_spec", None) or {}).get("options", {})
    return int(adaptive.maximum) * (options.get("nthreads") or options.get("cores") or 1)


class _NotYet(Exception):
    """Why there is no scheduler so far. Waiting may cure it."""


def _wait_for_scheduler(options: ClusterOptions) -> str:
    """The address of a scheduler that has answered.

    A Client would wait for ever for a missing file or a silent port, and reads its file only once.
    """
    deadline = time.monotonic() + options.wait_seconds
    reported, patience = None, 0.5
    # A loop in a thread of its own, since a notebook's thread is already running one.
    runner = LoopRunner(asynchronous=False)
    runner.start()
    try:
        while True:
            # Short tries report a closed port soon, and longer ones let a slow link succeed.
            patience = max(1.0, min(2 * patience, 10.0, deadline - time.monotonic()))
            try:
                return runner.run_sync(_find_scheduler, options, patience)
            except _NotYet as error:
                reason = str(error)
            if time.monotonic() >= deadline:
                raise RunError(
                    f"No scheduler after {options.wait_seconds:g} s: {reason}. "
                    "Check that it is running, or wait longer with --timeout."
                )
            if reason != reported:
                log.info("Waiting up to %g s for a scheduler: %s.", options.wait_seconds, reason)
                reported = reason
            time.sleep(0.2)
    finally:
        runner.stop()


async def _find_scheduler(options: ClusterOptions, patience: float) -> str:
    address, expected, origin = options.scheduler or "", None, ""
    if options.scheduler_file is not None:
        address, expected = _read_scheduler_file(Path(options.scheduler_file).expanduser())
        origin = f", so the scheduler file {options.scheduler_file} may be stale"
    try:
        identity = await asyncio.wait_for(_ask_identity(address, patience), patience)
    except (CommClosedError, FatalCommClosedError) as error:
        raise RunError(f"{address} refused the connection{origin}. {_TLS_CURE}") from error
    except OSError:
        raise _NotYet(f"nothing answers at {address}{origin}") from None
    except Exception as error:
        # Dask reports a mismatch of address and TLS settings, and another protocol's
        # reply, with exceptions of many types.
        raise RunError(f"Cannot talk to a scheduler at {address} ({error}). {_TLS_CURE}") from error
    if identity.get("type") in ("Worker", "Nanny"):
        raise RunError(f"{address} is a Dask worker{origin}. Give its scheduler's address.")
    if expected not in (None, identity.get("id")):
        raise _NotYet(f"another scheduler answers at {address}{origin}")
    return address


def _read_scheduler_file(path: Path) -> tuple[str, str | None]:
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise _NotYet(f"the scheduler file {path} does not exist") from None
    except OSError as error:
        raise _NotYet(f"the scheduler file {path} cannot be read ({error.strerror})") from None
    except ValueError:
        content = None
    if not isinstance(content, dict) or not _is_address(content.get("address")):
        raise _NotYet(f"the scheduler file {path} is incomplete or holds no address")
    return content["address"], content.get("id")


async def _ask_identity(address: str, patience: float) -> dict[str, Any]:
    try:
        loader = dask.config.get("distributed.client.security-loader")
        security = (loader and import_term(loader)({"address": address})) or Security()
        arguments = security.get_connection_args("client")
    except OSError as error:
        raise ValueError(f"a TLS file cannot be loaded: {error}") from error
    channel = await comm.connect(address, timeout=patience, **arguments)
    try:
        await channel.write({"op": "identity", "reply": True})
        return dict(await channel.read())
    finally:
        channel.abort()
