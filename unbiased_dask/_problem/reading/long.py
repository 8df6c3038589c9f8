"""Long tables: one reading a row, with a column that names its sensor."""

from dataclasses import replace
from typing import Any

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.numbers import is_number
from unbiased_dask._problem.reading.order import Rows
from unbiased_dask._problem.reading.series import Roles
from unbiased_dask._problem.reading.table import TEXT, Column, Table, as_list, bare, fold
from unbiased_dask._problem.reading.time_parts import as_text
from unbiased_dask._problem.refusals import (
    MAX_SENSORS,
    check_limit,
    check_size,
    listing,
    show,
    suggest,
)
from unbiased_dask._types import Array, Integers


def value_column(roles: Roles) -> Column:
    """The one column of readings, among those that no key has another use for."""
    found = roles.sensors
    if len(found) > 1:
        found = [c for c in found if not c.is_text or any(map(is_number, c.cells[:1000]))]
        found = [c for c in found if bare(c.name) == "value"] or found
    if len(found) != 1:
        raise InputError(
            "a long table has one column of readings; add its name to columns, from "
            f"{listing(column.name or column.key for column in found or roles.sensors)}."
        )
    return found[0]


def sensors_of(table: Table, roles: Roles, columns: Any) -> tuple[list[str], Integers]:
    """The sensors' names, and each row's place among them and then the inputs; -1 for neither."""
    assert roles.labels is not None
    spellings, spelt = np.unique(as_text(roles.labels), return_inverse=True)
    # "Inlet" and "inlet" are one sensor, as they would name one column.
    keys = np.array([fold(name) for name in spellings.tolist()], TEXT)
    distinct, kinds = np.unique(keys, return_inverse=True)
    _, firsts, which = np.unique(kinds[spelt], return_index=True, return_inverse=True)
    if (empty := np.isin(distinct, ["", "nan"])).any():
        raise roles.labels.refuse(int(firsts[empty][0]), "but every row needs a sensor; fill it in")
    names = spellings[spelt[firsts]].tolist()
    folded = {key: i for i, key in enumerate(distinct.tolist())}

    def place(field: str, name: str) -> int:
        if fold(name) not in folded:
            raise InputError(
                f"{field} names {show(name)}, which is neither a column nor one of the sensors; "
                + suggest(name, names[:MAX_SENSORS])
            )
        return folded[fold(name)]

    inputs = [place("inputs", key) for key in roles.inputs.values() if isinstance(key, str)]
    asked = [key for key in as_list(columns) if isinstance(key, str) and not table.named(key)]
    sensors = [place("columns", key) for key in asked]
    if not asked:
        sensors = [i for i in np.argsort(firsts).tolist() if i not in inputs]
        check_limit(len(sensors), MAX_SENSORS, "sensors", "choose fewer with columns")
        if sensors != sorted(sensors):
            raise InputError(
                f"the sensors first appear in the order {listing(names[i] for i in sensors)}; list "
                "them with columns in the order of the rows of C."
            )
    if not sensors or len({*sensors, *inputs}) < len(sensors) + len(inputs):
        raise InputError("columns and inputs must leave a sensor, and name each only once.")
    check_limit(len(sensors), MAX_SENSORS, "sensors", "choose fewer with columns")
    places = np.full(len(names), -1)
    places[[*sensors, *inputs]] = np.arange(len(sensors) + len(inputs))
    return [names[i] for i in sensors], places[which]


def only_rows(roles: Roles, keep: Any) -> Roles:
    """Without the rows of the sensors that nobody asked for, which need not even be numbers."""

    def cut(column: Any) -> Any:
        if not isinstance(column, Column):
            return column
        rows = np.flatnonzero(keep) + 1 if column.rows is None else column.rows[keep]
        return replace(column, cells=column.cells[keep], rows=rows)

    return Roles(
        [cut(part) for part in roles.time],
        cut(roles.zones),
        [cut(value_column(roles))],
        {name: cut(source) for name, source in roles.inputs.items()},
        cut(roles.labels),
    )


def widen(rows: Rows, roles: Roles, groups: Integers, sensors: int) -> Rows:
    """One row for each time, and more where a sensor has several readings at it.

    `rows.inputs` are those of `roles.inputs` that are columns.
    """
    order = np.lexsort((groups, rows.stamps))
    stamps, groups = rows.stamps[order], groups[order]
    new_time = np.concatenate([[True], np.diff(stamps) != 0])
    new_run = new_time | np.concatenate([[True], np.diff(groups) != 0])
    index = np.arange(len(order))
    turn = index - np.maximum.accumulate(np.where(new_run, index, 0))
    depths = np.maximum.reduceat(turn, np.flatnonzero(new_time)) + 1
    target = (np.cumsum(depths) - depths)[np.cumsum(new_time) - 1] + turn
    count, width = int(depths.sum()), int(groups.max()) + 1
    check_size(count, width + 1)
    wide = np.full((count, width), np.nan)
    wide[target, groups] = rows.readings[order, 0]
    numbers = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(numbers, target, rows.numbers[order])

    labelled, listed = iter(wide.T[sensors:]), iter(rows.inputs[order].T)
    inputs = np.empty((count, len(roles.inputs)))
    for k, (name, source) in enumerate(roles.inputs.items()):
        inputs[:, k] = (
            next(labelled)
            if isinstance(source, str)
            else _shared(name, next(listed), target, numbers)
        )
    return Rows(np.repeat(stamps[new_time], depths), wide[:, :sensors], inputs, numbers)


def _shared(name: str, values: Array, target: Integers, numbers: Integers) -> Array:
    low, high = np.full((2, len(numbers)), np.nan)
    np.fmin.at(low, target, values)
    np.fmax.at(high, target, values)
    if (low < high).any():
        raise InputError(
            f"the input {show(name)} differs between the sensors at the time of row "
            f"{numbers[(low < high).argmax()]}; give each sensor's input a column of its own."
        )
    return low
