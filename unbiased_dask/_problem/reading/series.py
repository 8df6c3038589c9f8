"""Decide what each column of a table is: the time, a sensor, an input, or none of them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.numbers import GAPS, is_number
from unbiased_dask._problem.reading.objects import as_cells
from unbiased_dask._problem.reading.table import Column, Table, as_list, fold
from unbiased_dask._problem.reading.time_column import default_time, is_row_number
from unbiased_dask._problem.reading.time_parts import (
    complete,
    holds_clock,
    holds_dates,
    holds_zones,
    plays,
    repeats,
)
from unbiased_dask._problem.refusals import MAX_SENSORS, check_limit, listing, show


@dataclass(frozen=True)
class Keys:
    """The keys that choose columns. `dated` if dates are expected, `merged` if rows will be."""

    time_column: Any
    columns: Any
    inputs: Any
    sensor_column: Any
    missing: Any
    dated: bool
    merged: bool

    @property
    def names(self) -> tuple[str, ...]:
        inputs = self.inputs.values() if isinstance(self.inputs, Mapping) else as_list(self.inputs)
        keys = [*as_list(self.time_column), *as_list(self.columns), *inputs, self.sensor_column]
        return tuple(key for key in keys if isinstance(key, str))


@dataclass(frozen=True)
class Roles:
    """`sensors` are in the order of the rows of C. In a long table they are its column of values,
    and `labels` names the sensor of each row. An input may be one of those labels."""

    time: list[Column]
    zones: Column | None
    sensors: list[Column]
    inputs: dict[str, Column | str]
    labels: Column | None
    remarks: tuple[Column, ...] = ()


def choose_columns(table: Table, keys: Keys) -> Roles:
    labels = None if keys.sensor_column is None else table.find("sensor_column", keys.sensor_column)
    inputs = _inputs(table, keys.inputs, labels)
    wanted = as_list(keys.columns)
    if labels is not None:
        wanted = [key for key in wanted if not isinstance(key, str) or table.named(key)]
    sensors = [table.find("columns", key) for key in _as_counted(table, wanted, keys)]
    chosen = bool(sensors) or (keys.columns is not None and labels is None)
    taken = {*sensors, *inputs.values(), labels}
    free = [column for column in table.columns if column not in taken]
    time = _time_parts(table, keys, free, chosen)
    free = [column for column in free if column not in time]
    last = max(part.position for part in time)
    zones = next((c for c in free if holds_zones(c, beside_time=c.position == last + 1)), None)
    if len({*time, *sensors}) < len(time) + len(sensors):
        raise InputError(
            f"columns names a column twice, or names the time ({time[0].title}); list each "
            "sensor once, counting the table's columns from 1."
        )
    remarks: tuple[Column, ...] = ()
    if not chosen:
        sensors = [c for c in free if c is not zones and not _is_index(c, table, time[0])]
        remarks = tuple(c for c in sensors if _holds_words(c, keys.missing))
        sensors = [c for c in sensors if c not in remarks] or sensors
        _check_order(sensors)
    if not sensors:
        raise InputError("there is no sensor; give a time column and then one column per sensor.")
    check_limit(len(sensors), MAX_SENSORS, "sensors", "choose fewer with columns")
    return Roles(time, zones, sensors, inputs, labels, remarks)


def _time_parts(table: Table, keys: Keys, free: list[Column], chosen: bool) -> list[Column]:
    given = [table.find("time_column", key) for key in as_list(keys.time_column)]
    if len(given) > 1:
        return given
    anchor = (
        given[0]
        if given
        else default_time(
            table, free, chosen=chosen, dated=keys.dated, long=keys.sensor_column is not None
        )
    )
    if holds_clock(anchor):
        whole = (complete(column, free) for column in free if holds_dates(column))
        return next((parts for parts in whole if anchor in parts), [anchor])
    parts = complete(anchor, free)
    if len(parts) == 1 or not holds_clock(clock := parts[1]):
        return parts if repeats(anchor) and not (given and keys.merged) else [anchor]
    if table.separator == " " and clock.position == anchor.position + 1:
        return parts
    if given:
        return parts if repeats(anchor) and not keys.merged else given
    # The hour of a daily round says nothing about the spacing.
    return [anchor] if chosen and (clock.cells == clock.cells[0]).all() else parts


def _is_index(column: Column, table: Table, time: Column) -> bool:
    """Whether these are the numbers of the rows, which a data frame or a logger writes."""
    if column is table.columns[0] and not column.name and time.name:
        return True
    return is_row_number(column, time)


def _holds_words(column: Column, missing: Any) -> bool:
    """Whether the column has remarks, and not one number."""
    if not column.is_text or any(re.search(r"\d", cell) for cell in column.cells):
        return False
    gaps = {*GAPS, *(str(marker).strip().lower() for marker in as_list(missing))}
    return any(cell.lower() not in gaps and not is_number(cell) for cell in column.cells)


def _as_counted(table: Table, wanted: list[Any], keys: Keys) -> list[Any]:
    """Numbers that take in the time show that the user counts it as column 1, and all of it."""
    if 2 not in wanted or keys.time_column not in (None, 1) or len(table.columns) < 3:
        return wanted
    shift = int(table.row_names and keys.time_column is None)
    if table.separator == " " and holds_clock(table.columns[1]):
        shift = 1 + plays(table.columns[2], "half")
    return [key + shift if isinstance(key, int) else key for key in wanted]


def _check_order(sensors: list[Column]) -> None:
    names = [fold(column.name) for column in sensors]
    usual = [f"y{i + 1}" for i in range(len(names))]
    if names != usual and sorted(names) == sorted(usual):
        raise InputError(
            f"the sensors come in the order {listing(names)}; list them with columns in the "
            "order of the rows of C."
        )


def _inputs(table: Table, inputs: Any, labels: Column | None) -> dict[str, Column | str]:
    """Each input, by the name that formulas know it by."""
    if not isinstance(inputs, Mapping):
        listed = as_list(inputs)
        names = [
            key if isinstance(key, str) else table.find("inputs", key).name or f"u{i}"
            for i, key in enumerate(listed, 1)
        ]
        if len(set(names)) < len(names):
            raise InputError("inputs names a column twice; list each once.")
        inputs = dict(zip(names, listed, strict=True))
    found: dict[str, Column | str] = {}
    first = table.columns[0]
    for name, given in inputs.items():
        if not isinstance(name, str):
            raise InputError(f"inputs has the key {show(name)}; give each input a name.")
        if isinstance(given, str) and labels is not None and not table.named(given):
            found[name] = given
        elif isinstance(given, str | int | np.integer):
            found[name] = table.find("inputs", given)
        elif (cells := as_cells(f"the input {show(name)}", given)).shape == first.cells.shape:
            found[name] = Column(name, len(table.columns) + 1, cells, first.rows)
        else:
            raise InputError(
                f"the input {show(name)} has shape {cells.shape} but there are "
                f"{len(first.cells)} row(s); give one value for each."
            )
    return found
