"""The command line: a thin layer on the Python API. Heavy imports wait until a command runs."""

from unbiased_dask._cli.commands import main

__all__ = ["main"]
