"""Read a table or a matrix from a file, telling its format from its first bytes."""

import io
import os
from pathlib import Path

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.layout import find_columns, is_value
from unbiased_dask._problem.reading.numbers import read_numbers
from unbiased_dask._problem.reading.objects import array_columns
from unbiased_dask._problem.reading.table import Table
from unbiased_dask._problem.reading.text import split_text, to_utf8
from unbiased_dask._problem.reading.workbook import read_workbook
from unbiased_dask._problem.refusals import MAX_FILE_BYTES, check_limit, describe
from unbiased_dask._types import Array

_NPY = b"\x93NUMPY"


def find_file(folder: Path, name: str) -> Path:
    """A file named in a problem file, which may have been written on Windows."""
    path = folder / os.path.expanduser(name)
    return path if os.path.exists(path) else folder / os.path.expanduser(name.replace("\\", "/"))


def read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError("this is a folder; name a file in it.")
        check_limit(path.stat().st_size, MAX_FILE_BYTES, "bytes", "thin or split the data")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(
            f"there is no such file (looked for {path.absolute()}); correct the name."
        ) from None
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}); check its path.") from None


def read_table(
    path: Path,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    data = read_bytes(path)
    if data.startswith(_NPY):
        return Table(array_columns(_load_array(data)), decimal=decimal)
    if data.startswith(b"PK\x03\x04"):
        return Table(read_workbook(data, sheet), decimal=decimal)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or protected Excel file; save it as .xlsx or CSV.")
    data = to_utf8(data, encoding)
    rows, comments, separator = split_text(data)
    return Table(find_columns(rows, comments, separator), separator, decimal)


def read_matrix(path: Path) -> Array:
    """(rows, columns), without the labels of either; a .npy file keeps its own shape."""
    if path.suffix.lower() == ".npy":
        return _load_array(read_bytes(path))
    table = read_table(path)
    first, *rest = columns = table.columns
    unnamed_index = not first.name and all(column.name for column in rest)
    if rest and first.is_text and (unnamed_index or not any(map(is_value, first.cells))):
        columns = rest
    arrays = read_numbers(table, columns)
    for column, values in zip(columns, arrays, strict=True):
        if np.isnan(values).any():
            raise column.refuse(
                int(np.isnan(values).argmax()), "but a matrix has no gaps; write a number, or 0"
            )
    return np.column_stack(arrays)


def _load_array(data: bytes) -> Array:
    try:
        return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except Exception as error:
        raise InputError(
            f"this is not a plain .npy array ({describe(error)}); save an array of numbers with "
            "numpy.save."
        ) from None
