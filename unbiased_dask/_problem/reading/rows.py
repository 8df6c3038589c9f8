"""From a table and the user's keys to rows of times, readings and inputs, in order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unbiased_dask._problem.reading.doubts import sentinels
from unbiased_dask._problem.reading.long import only_rows, sensors_of, widen
from unbiased_dask._problem.reading.numbers import decimal_mark, read_numbers
from unbiased_dask._problem.reading.order import Rows, check_order, put_in_order
from unbiased_dask._problem.reading.series import Keys, choose_columns
from unbiased_dask._problem.reading.table import Column, Table
from unbiased_dask._problem.reading.times import Dating, Times, check_unit, read_times


@dataclass(frozen=True)
class Series:
    """`times` are in the table's order, and `rows` in that of time."""

    times: Times
    rows: Rows
    sensor_names: list[str]
    input_names: list[str]
    warnings: list[str]


def read_series(
    table: Table,
    keys: Keys,
    dating: Dating,
    *,
    unit: str | None,
    missing: Any,
    repeated: str | None,
    ties: bool,
) -> Series:
    """`ties` keeps rows of equal time where `repeated` does not merge them."""
    roles = choose_columns(table, keys)
    names, groups = [c.name or f"y{i}" for i, c in enumerate(roles.sensors, 1)], None
    others = [c for c in table.columns if c not in roles.time and c not in roles.inputs.values()]
    if roles.labels is not None:
        names, groups = sensors_of(table, roles, keys.columns)
        roles, groups, others = only_rows(roles, groups >= 0), groups[groups >= 0], []
    times = read_times(table, roles, unit, dating, groups)
    warnings = check_order(times, others, groups, ties=ties or repeated is not None)
    check_unit(times, unit)

    numeric = [*roles.sensors, *(c for c in roles.inputs.values() if isinstance(c, Column))]
    mark = decimal_mark(table, numeric if times.clock else [times.column, *numeric])
    values = np.column_stack(read_numbers(replace(table, decimal=mark), numeric, missing))
    numbers = np.arange(1, len(values) + 1) if times.column.rows is None else times.column.rows
    rows = Rows(
        times.stamps, values[:, : len(roles.sensors)], values[:, len(roles.sensors) :], numbers
    )
    if groups is not None:
        rows = widen(rows, roles, groups, len(names))
    if roles.remarks and not warnings:
        warnings.append(
            f"{roles.remarks[0].title} holds no numbers, so it was left out. If it names each "
            "row's sensor, set sensor_column; otherwise list the sensors with columns."
        )
    warnings += sentinels([*names, *roles.inputs], [*rows.readings.T, *rows.inputs.T])
    warnings = [*table.warnings, *times.warnings, *warnings]
    sentences = [warning[0].upper() + warning[1:] for warning in warnings]
    return Series(times, put_in_order(rows, repeated), names, list(roles.inputs), sentences)
