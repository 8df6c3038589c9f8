"""Choose the time and sensor columns of a table, read them, and put the rows in order."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.dates import match_date
from unbiased_dask._problem.reading.numbers import GAPS, is_number
from unbiased_dask._problem.reading.objects import as_cells
from unbiased_dask._problem.reading.table import TEXT, Column, Table, names_time
from unbiased_dask._problem.refusals import MAX_SENSORS, check_limit, listing, show, suggest
from unbiased_dask._types import Array, Integers

REPEATED = ("first", "last", "mean", "sum")


def choose_columns(
    table: Table, time_column: str | int | None, columns: Any, inputs: Any
) -> tuple[Column, list[Column], dict[str, Column]]:
    """The time column and the sensors' columns, the latter in the order of the rows of C."""
    time = _default_time(table.columns) if time_column is None else None
    time = time or _find(table.columns, "time_column", time_column)
    known = _inputs(table, inputs)
    if columns is None:
        taken = {id(column) for column in (time, *known.values())}
        sensors = [column for column in table.columns if id(column) not in taken]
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
    return time, sensors, known


def _inputs(table: Table, inputs: Any) -> dict[str, Column]:
    """Each input's column, by the name that formulas know it by."""
    if inputs is None:
        return {}
    if not isinstance(inputs, Mapping):
        listed = list(inputs) if isinstance(inputs, list | tuple | np.ndarray) else [inputs]
        names = [
            key if isinstance(key, str) else _find(table.columns, "inputs", key).name or f"u{i}"
            for i, key in enumerate(listed, 1)
        ]
        if len(set(names)) < len(names):
            raise InputError("inputs names a column twice; list each once.")
        inputs = dict(zip(names, listed, strict=True))
    found, first = {}, table.columns[0]
    for name, given in inputs.items():
        if not isinstance(name, str):
            raise InputError(f"inputs has the key {show(name)}; give each input a name.")
        if isinstance(given, str | int | np.integer):
            found[name] = _find(table.columns, "inputs", given)
            continue
        cells = as_cells(f"the input {show(name)}", given)
        if cells.shape != first.cells.shape:
            raise InputError(
                f"the input {show(name)} has shape {cells.shape} but there are "
                f"{len(first.cells)} row(s); give one value for each."
            )
        found[name] = Column(name, len(table.columns) + 1, cells, first.rows)
    return found


def hold(name: str, values: Array) -> Array:
    """An input with each gap filled by the value before it, and leading gaps by the first."""
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"the input {show(name)} is wholly empty; fill it in, or leave it out.")
    return values[np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))]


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
    column: Column,
    times: NDArray[Any],
    values: Array,
    inputs: Array,
    repeated: str | None,
    *,
    ties: bool,
) -> tuple[NDArray[Any], Array, Array, Integers]:
    """Times in order with their readings, inputs and row numbers. `ties` keeps equal times."""
    rows = np.arange(1, len(times) + 1) if column.rows is None else column.rows
    steps = np.diff(times)
    newest_first = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    if repeated is None and not ties and (steps == 0).any():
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
        # An input is a level that holds for a while, and levels do not add up.
        inputs, rows = _merge(inputs, starts, repeated.replace("sum", "mean")), rows[starts]
    order = slice(None, None, -1 if newest_first else 1)
    return times[order], values[order], inputs[order], rows[order]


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
