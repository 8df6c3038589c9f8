"""Compiling, in fresh processes. A built-in drift stands in for the kernel, which takes longer."""

import os
import subprocess
import sys

SCRIPT = """
import logging, sys
from unbiased_dask._filters.drifts import built_in_address

logging.basicConfig(level=logging.INFO, stream=sys.stdout)
assert built_in_address("lorenz63")
"""


def outputs(folder, count):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    processes = [
        subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE)
        for _ in range(count)
    ]
    printed = [process.communicate()[0].decode() for process in processes]
    assert [process.returncode for process in processes] == [0] * count
    return printed


def test_of_processes_that_start_together_one_compiles_and_says_so(tmp_path):
    assert sum("Compiling the lorenz63 drift" in text for text in outputs(tmp_path, 3)) == 1


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert "set NUMBA_CACHE_DIR" in outputs(tmp_path / "file" / "cache", 1)[0]


def test_a_damaged_cache_is_replaced(tmp_path):
    outputs(tmp_path, 1)
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(b"cut")
    assert "Compiling" in outputs(tmp_path, 1)[0]
    assert "Compiling" not in outputs(tmp_path, 1)[0]
