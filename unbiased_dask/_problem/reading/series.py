"""Choose the time and sensor columns of a table, read them, and put the rows in order."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._errors import InputError
from ..._types import Array
from ..refusals import MAX_SENSORS, check_limit, listing, show, suggest
from .dates import match_date
from .numbers import GAPS, is_number
from .table import TEXT, Column, Table, names_time

REPEATED = ("first", "last", "mean", "sum")


def choose_columns(
    table: Table, time_column: str | int | None, columns: Any
) -> tuple[Column, list[Column]]:
    """The time column and the sensors' columns, the latter in the order of the rows of C."""
    time = _default_time(table.columns) if time_column is None else None
    time = time or _find(table.columns, "time_column", time_column)
    if columns is None:
        sensors = [column for column in table.columns if column is not time]
        if sensors and sensors[0] is table.columns[0] and not sensors[0].name and time.name:
            del sensors[0]  # the row numbers that a data frame puts first
        names = [_fold(column.name) for column in sensors]
        usual = [f"y{i + 1}" for i in range(len(names))]
        if names != usual and sorted(names) == sorted(usual):
            raise InputError(
                f"the sensors come in the order {listing(names)}; list them with columns in the "
                "order of the rows of C."
            )
    else:
        wanted = [columns] if np.ndim(columns) == 0 else list(columns)
        sensors = [_find(table.columns, "columns", name) for name in wanted]
        if len({id(column) for column in (time, *sensors)}) <= len(sensors):
            raise InputError(
                f"columns names a column twice, or names the time ({time.title}); list each "
                "sensor once, counting the table's columns from 1."
            )
    if not sensors:
        raise InputError("there is no sensor; give a time column and then one column per sensor.")
    check_limit(len(sensors), MAX_SENSORS, "sensors", "choose fewer with columns")
    return time, sensors


def as_dates(column: Column, time_unit: str | None) -> Column | None:
    """The column ready for `read_dates`, or None if its times are plain numbers."""
    cells = column.cells
    if cells.dtype.kind == "M":
        return column
    if cells.dtype.kind in "iuf" and ((cells > 18e6) & (cells < 22e6) & (cells % 1 == 0)).all():
        column = Column(column.name, column.position, cells.astype(int).astype(TEXT), column.rows)
    if not column.is_text:
        return None
    for index in np.flatnonzero(np.strings.str_len(column.cells) <= 4)[:1000]:
        if column.cells[index].lower() in GAPS:
            raise column.refuse(index, "but every row needs a time; fill it in or delete the row")
    first = column.cells[0]
    if not is_number(first):
        if match_date(first) is None:
            raise column.refuse(
                0,
                "which is neither a number nor a date such as 2024-01-31; correct it, start "
                "the line with # if it is no data, or name the column of times with time_column",
            )
        return column
    if not all(map(match_date, column.cells)):
        return None
    if time_unit is None:
        raise column.refuse(
            0,
            "which may be a number or a date; set time_unit for dates, or subtract a constant "
            "from numbers",
        )
    return column


def put_in_order(
    column: Column, times: NDArray[Any], values: Array, repeated: str | None
) -> tuple[NDArray[Any], Array]:
    """Strictly increasing times (n,) with their values (n, sensors)."""
    steps = np.diff(times)
    newest_first = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    if repeated is None and (steps == 0).any():
        index = int((steps == 0).argmax())
        raise column.refuse(
            index + 1,
            f"which repeats the time of row {column.row(index)}; delete one row, or set "
            'repeated = "mean", "sum", "first" or "last"',
        )
    against = steps > 0 if newest_first else steps < 0
    if against.any():
        index = int(against.argmax())
        raise column.refuse(
            index + 1,
            f"which is out of order after row {column.row(index)}; sort the rows by time, or "
            "name the column of times with time_column",
        )
    if repeated is not None and (steps == 0).any():
        starts = np.flatnonzero(np.concatenate([[True], steps != 0]))
        times, values = times[starts], _merge(values, starts, repeated)
    return (times[::-1], values[::-1]) if newest_first else (times, values)


def _merge(values: Array, starts: NDArray[np.intp], how: str) -> Array:
    """One row for each run of rows, from the readings that each sensor has in it."""
    seen = ~np.isnan(values)
    counts = np.add.reduceat(seen, starts, dtype=np.int64)
    if how in ("mean", "sum"):
        merged = np.add.reduceat(np.where(seen, values, 0), starts)
        merged = merged / np.maximum(counts, 1) if how == "mean" else merged
    else:
        pick, absent = (np.minimum, len(values) - 1) if how == "first" else (np.maximum, 0)
        rows = pick.reduceat(np.where(seen, np.arange(len(values))[:, None], absent), starts)
        merged = np.take_along_axis(values, rows, axis=0)
    return np.where(counts > 0, merged, np.nan)


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _default_time(columns: Sequence[Column]) -> Column:
    """The first column, unless its name is not a time's and another's clearly is."""
    first, *others = columns
    if names_time(first.name):
        return first
    named = [column for column in others if names_time(column.name, surely=True)]
    if not first.name and any(column.name for column in others) and _is_integer(first):
        # A data frame's index, which may hold times or may only number the rows.
        dated = [column for column in others if column.cells.dtype.kind == "M"]
        if named or dated:
            return (named or dated)[0]
        if len(others) > 1 and names_time(others[0].name):
            return others[0]
        if len(others) > 1 and int(first.cells[0]) <= 1:
            raise InputError(
                "the first column has no name and may only number the rows; name the column of "
                f"times with time_column (the others are {listing(c.name for c in others)})."
            )
    return named[0] if len(named) == 1 else first


def _is_integer(column: Column) -> bool:
    if column.is_text:
        return bool(np.strings.isdecimal(column.cells).all())
    return column.cells.dtype.kind in "iu"


def _find(columns: Sequence[Column], field: str, wanted: Any) -> Column:
    if isinstance(wanted, int | np.integer) and not isinstance(wanted, bool):
        if not 1 <= wanted <= len(columns):
            raise InputError(
                f"{field} asks for column {wanted}; count the columns from 1 to {len(columns)}."
            )
        return columns[wanted - 1]
    if not isinstance(wanted, str):
        raise InputError(f"{field} holds {show(wanted)}; give a column's name or its number.")
    found = [column for column in columns if column.name == wanted]
    found = found or [column for column in columns if _fold(column.name) == _fold(wanted)]
    if len(found) == 1:
        return found[0]
    names = [column.name for column in columns if column.name]
    if found or not names:
        cause = "several columns have that name" if found else "there is no header"
        raise InputError(f"{field} names {show(wanted)}, but {cause}; give its number, from 1.")
    hint = "" if wanted.isascii() else " (set encoding if the file's names look garbled)"
    raise InputError(
        f"{field} names {show(wanted)}, which is not a column{hint}; {suggest(wanted, names)}"
    )
