"""Real processes that skip the seconds of importing: they are forks of one that has done it."""

import multiprocessing
import os
import runpy
import signal
import sys
from multiprocessing import forkserver
from unittest import mock

# Not the global server, which has the imports of whichever test asked first.
_SERVER = forkserver.ForkServer()
_SERVER.set_forkserver_preload(["tests.farm.preloaded"])


def from_our_server():
    return mock.patch.object(forkserver, "connect_to_new_process", _SERVER.connect_to_new_process)


def _become(module: str, arguments: list[str], env: dict[str, str], log: str) -> None:
    import dask

    os.setsid()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    file = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(file, 1)
    os.dup2(file, 2)
    os.environ.clear()
    os.environ.update(env)
    dask.config.refresh(paths=[env["DASK_CONFIG"]] if "DASK_CONFIG" in env else [])
    sys.argv = [module, *arguments]
    runpy.run_module(module, run_name="__main__")


class Forked:
    """`python -m module arguments`, with as much of `subprocess.Popen` as the tests use."""

    def __init__(self, module: str, arguments: list[str], env: dict[str, str], log: str) -> None:
        context = multiprocessing.get_context("forkserver")
        self._process = context.Process(target=_become, args=(module, arguments, env, log))
        with from_our_server():
            self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill

    def poll(self) -> int | None:
        return self._process.exitcode

    def wait(self) -> int | None:
        self._process.join()
        return self.poll()
