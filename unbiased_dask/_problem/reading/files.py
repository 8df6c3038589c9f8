"""Read a table or a matrix from a file, telling its format from its first bytes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.formats import (
    read_netcdf,
    read_npy,
    read_parquet,
    read_workbook,
)
from unbiased_dask._problem.reading.keys import Keys
from unbiased_dask._problem.reading.layout import is_value
from unbiased_dask._problem.reading.numbers import decimal_mark, read_numbers
from unbiased_dask._problem.reading.objects import array_columns
from unbiased_dask._problem.reading.table import Table
from unbiased_dask._problem.reading.text import check_text_size, read_text, to_utf8
from unbiased_dask._problem.refusals import MAX_DATA, MAX_DIM, MAX_FILE_BYTES, check_limit
from unbiased_dask._types import Array


def find_file(folder: Path, name: str) -> Path:
    """A file named in a problem file, which may have been written on Windows."""
    path = folder / os.path.expanduser(name)
    return path if os.path.exists(path) else folder / os.path.expanduser(name.replace("\\", "/"))


def read_bytes(path: Path) -> bytes:
    with _opening(path):
        return path.read_bytes()


def read_table(path: Path, keys: Keys) -> Table:
    with _opening(path):
        if path.is_file():  # and no pipe, which can be read only once
            with path.open("rb") as file:
                start = file.read(8)
            if start.startswith(b"\x93NUMPY"):
                return Table(array_columns(read_npy(path, keys)))
            if start.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")):
                return Table(read_netcdf(path, keys))
            if start.startswith(b"PAR1\x15"):
                return Table(read_parquet(path, keys))
            if start.startswith(b"PK\x03\x04"):
                return read_workbook(path, keys)
            if start.startswith(b"\xd0\xcf\x11\xe0"):
                raise InputError("this is an old or protected Excel file; save it as .xlsx or CSV.")
            check_text_size(path, keys)
        return read_text(to_utf8(path.read_bytes(), keys.encoding), keys)


def read_matrix(path: Path, *, square: bool = True) -> Array:
    """(rows, columns), without the labels of either; a .npy file keeps its own shape.

    `square` says that one column of numbers would be taken for a diagonal.
    """
    keys = Keys(check=_check_matrix)
    if path.suffix.lower() == ".npy":
        with _opening(path):
            return read_npy(path, keys)
    table = read_table(path, keys)
    if table.warnings:
        raise InputError("the last row is not all numbers; correct it, or delete it.")
    first, *rest = columns = table.columns
    unnamed_index = not first.name and all(column.name for column in rest)
    if rest and first.is_text and (unnamed_index or not any(map(is_value, first.cells))):
        columns = rest
    places = (table.width or 0) - (columns is rest)
    if square and len(columns) == 1 < places == len(first.cells):
        raise InputError(
            f"there are {places} rows of {places} cells, but only {columns[0].title} is filled; "
            "write 0 in the empty cells of a matrix, or remove the separators from a list."
        )
    mark = decimal_mark(table, columns)
    arrays = [read_numbers(column, mark, cure="correct it") for column in columns]
    for column, values in zip(columns, arrays, strict=True):
        column.forbid(np.isnan(values), "but a matrix has no gaps; write a number, or 0")
    return np.column_stack(arrays)


def _check_matrix(head: Table, rows: int) -> None:
    # One column may hold labels.
    columns = len(head.columns) - 1
    # A list may be an inversion's data, which can be far longer than a matrix is wide.
    limit = MAX_DATA if min(rows - 1, columns) <= 1 else MAX_DIM
    check_limit(max(rows, columns), limit, "rows or columns", "shrink the model")


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        if path.is_dir():
            raise InputError("this is a folder; name a file in it.")
        check_limit(path.stat().st_size, MAX_FILE_BYTES, "bytes", "thin or split the data")
        yield
    except FileNotFoundError:
        raise InputError(
            f"there is no such file (looked for {path.absolute()}); correct the name."
        ) from None
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}); check its path.") from None
