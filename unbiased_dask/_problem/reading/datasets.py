"""Read .npy, NetCDF and Parquet files, whose size is known before their contents."""

import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.objects import object_columns, xarray_columns
from unbiased_dask._problem.reading.sizes import check_names
from unbiased_dask._problem.reading.table import Column, Hints
from unbiased_dask._problem.refusals import check_size, describe
from unbiased_dask._types import Array


def read_npy(path: Path, hints: Hints) -> Array:
    cure = "save an array of numbers with numpy.save"
    with _reading("a plain .npy array", cure), path.open("rb") as file:
        npy = np.lib.format
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        rows, *rest = shape or (1,)
        width = math.prod(rest) * len(dtype.names or " ")
        check_size(rows, width)
        check_names([""] * min(width, 100_000), rows, hints)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def read_netcdf(path: Path, hints: Hints) -> list[Column]:
    netcdf, xarray = (_extra("netcdf", name) for name in ("netCDF4", "xarray"))
    with _reading("a readable NetCDF file", "fetch or write it again"):
        # xarray reads every coordinate on opening, however long it is.
        with netcdf.Dataset(path.absolute()) as raw:
            check_size(max(map(len, raw.dimensions.values()), default=0), 1)
        options = {"engine": "netcdf4", "decode_timedelta": False, "decode_coords": "all"}
        try:
            data = xarray.open_dataset(path.absolute(), **options)
        except ValueError:
            # "Months since" and the like have no dates, so these times stay numbers.
            data = xarray.open_dataset(path.absolute(), decode_times=False, **options)
        with data:
            return xarray_columns(data, hints)


def read_parquet(path: Path, hints: Hints) -> list[Column]:
    parquet = _extra("parquet", "pyarrow.parquet")
    with _reading("a readable Parquet file", "fetch or write it again"), path.open("rb") as stream:
        file = parquet.ParquetFile(stream)
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        check_names(file.schema_arrow.names, file.metadata.num_rows, hints)
        table = file.read()
        if table.schema.pandas_metadata and find_spec("pandas"):
            return object_columns(table.to_pandas(), None, hints)
        # NumPy has no zones, and would hide that the times are in UTC.
        columns = {
            name: cells.to_pylist() if getattr(cells.type, "tz", None) else np.asarray(cells)
            for name, cells in zip(table.column_names, table.columns, strict=True)
        }
        return object_columns(columns, None, hints)


def _extra(extra: str, module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this format needs {module.partition('.')[0]}; run pip install "
            f"'unbiased-dask[{extra}]', or save the data as CSV."
        ) from None


@contextmanager
def _reading(what: str, cure: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"this is not {what} ({describe(error)}); {cure}.") from None
