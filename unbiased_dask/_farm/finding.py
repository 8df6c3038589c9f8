"""Finds a running scheduler, from its address or its file, or says why there is none."""

import asyncio
import json
import logging
import os
import time
from pathlib import Path
from typing import Any

import dask
from distributed import Security, comm
from distributed.comm.core import CommClosedError, FatalCommClosedError
from distributed.utils import LoopRunner, import_term

from unbiased_dask._errors import RunError
from unbiased_dask._farm.quiet import quiet_loop

log = logging.getLogger("unbiased_dask")

_Path = str | os.PathLike[str]
_TLS_CURE = (
    "A scheduler with TLS needs a tls:// address, and distributed.comm.tls.ca-file, "
    ".client.cert and .client.key in Dask's configuration, from the scheduler's own authority."
)


def is_address(address: object) -> bool:
    try:
        scheme, _ = comm.parse_address(address)  # type: ignore[arg-type]
        if scheme == "inproc":
            return True
        host, port = comm.get_address_host_port(address)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return bool(host) and 0 < port < 65536


class _NotYet(Exception):
    """Why there is no scheduler so far. Waiting may cure it."""


def wait_for_scheduler(address: str | None, file: _Path | None, seconds: float) -> str:
    """The address of a scheduler that has answered.

    A Client would wait for ever for a missing file or a silent port, and reads its file only once.
    """
    deadline = time.monotonic() + seconds
    reported, patience = None, 0.5
    # A loop in a thread of its own, since a notebook's thread is already running one.
    runner = LoopRunner(asynchronous=False)
    runner.start()
    quiet_loop(runner.loop)
    try:
        while True:
            # Short tries report a closed port soon, and longer ones let a slow link succeed.
            patience = max(1.0, min(2 * patience, 10.0, deadline - time.monotonic()))
            try:
                return runner.run_sync(_find_scheduler, address or "", file, patience)
            except _NotYet as error:
                reason = str(error)
            if time.monotonic() >= deadline:
                raise RunError(
                    f"No scheduler after {seconds:g} s: {reason}. "
                    "Check that it is running, or wait longer with --timeout."
                )
            if reason != reported:
                log.info("Waiting up to %g s for a scheduler: %s.", seconds, reason)
                reported = reason
            time.sleep(0.2)
    finally:
        runner.stop()


async def _find_scheduler(address: str, file: _Path | None, patience: float) -> str:
    expected, origin = None, ""
    if file is not None:
        address, expected = _read_scheduler_file(Path(file).expanduser())
        origin = f", so the scheduler file {file} may be stale"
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
    if not isinstance(content, dict) or not is_address(content.get("address")):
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
