"""Observations, reduced to the slope of the path Y on each interval between rows."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._problem.clock import UNITS, Clock
from unbiased_dask._problem.reading.dates import read_dates
from unbiased_dask._problem.reading.files import read_table
from unbiased_dask._problem.reading.numbers import is_number, read_numbers
from unbiased_dask._problem.reading.objects import as_cells, object_columns
from unbiased_dask._problem.reading.series import (
    REPEATED,
    as_dates,
    choose_columns,
    hold,
    put_in_order,
)
from unbiased_dask._problem.reading.table import Column, Table
from unbiased_dask._problem.refusals import choose, located, show
from unbiased_dask._problem.summary import summarise
from unbiased_dask._types import Array, Integers

KINDS = ("samples", "increments", "path", "discrete")


class Observations:
    """What the sensors saw. The path Y is taken as linear between rows.

    Give `times` (n,) and `values` (n, sensors), or one table in place of both: a pandas or xarray
    object, an array whose first column is the time, or the path of a file. NaN is a gap. A row
    (t, y) means, by `kind`:

    - "samples": a sensor read y, so Y grew by y times the time since the row before;
    - "increments": Y grew by y since the row before;
    - "path": Y(t) = y;
    - "discrete": a sensor read y at that instant.

    The filter starts at `start`: by default the first row of a path or of discrete readings, and
    otherwise one spacing before the first row.
    Dates need `time_unit`, "second" to "year", and `day_first` if they read
    like 01/02/2024. `columns` and `time_column` choose columns by name or by number from 1.
    `missing` is a marker for gaps, or a list of them. `repeated` merges rows of equal time:
    "mean", "sum", "first" or "last".

    Attributes: `edges` (n + 1,) are increasing model times from the start, and `rates`
    (n, sensors) is dY/dt between them, NaN where a sensor saw nothing. For "discrete", edges may
    be equal and `rates` holds the readings. `inputs` maps a name to the (n + 1,) values that hold
    from each edge on, `rows` (n,) numbers the row at the end of each interval as its table does,
    and `warnings` are sentences about the data.
    """

    edges: Array
    rates: Array
    sensor_names: tuple[str, ...]
    kind: str
    clock: Clock | None
    # The defaults serve an instance restored from a store that did not keep these.
    inputs: dict[str, Array] = {}  # noqa: RUF012
    rows: Integers = np.empty(0, np.int64)
    warnings: tuple[str, ...] = ()
    time_name: str = "time"

    def __init__(
        self,
        times: Any,
        values: Any = None,
        kind: str = "samples",
        *,
        start: Any = None,
        time_unit: str | None = None,
        day_first: bool | None = None,
        columns: Sequence[str | int] | str | int | None = None,
        time_column: str | int | None = None,
        inputs: Any = None,
        missing: Any = None,
        repeated: str | None = None,
    ) -> None:
        self.kind = choose("kind", kind, KINDS)
        if isinstance(time_unit, str) and time_unit.lower().removesuffix("s") in UNITS:
            time_unit = time_unit.lower().removesuffix("s")
        if time_unit is not None:
            time_unit = choose("time_unit", time_unit, UNITS)
        if repeated is not None:
            repeated = choose("repeated", repeated, REPEATED)
        if day_first not in (None, True, False):
            raise InputError(f"day_first is {show(day_first)}; give true or false.")
        self._day_first = day_first

        if values is not None and time_column is not None:
            raise InputError("time_column applies to one table; leave it out when giving values.")
        with located(str(times)) if isinstance(times, str | os.PathLike) else nullcontext():
            table = _as_table(times, values, time_column)
            time, sensors, known = choose_columns(table, time_column, columns, inputs)
            self.time_name = time.name or f"column {time.position}"
            self.sensor_names = tuple(c.name or f"y{i}" for i, c in enumerate(sensors, 1))
            stamps, readings = self._read(
                table, time, [*sensors, *known.values()], time_unit, missing
            )
            readings, levels = readings[:, : len(sensors)], readings[:, len(sensors) :]
            stamps, readings, levels, numbers = put_in_order(
                time, stamps, readings, levels, repeated, ties=self.kind == "discrete"
            )
            if self.clock is None:
                rows, begin = stamps, self._start(stamps, start)
            else:
                self.clock = self.clock.starting(self._first_instant(self.clock, stamps, start))
                rows, begin = self.clock.times(stamps), 0.0
            self._set_intervals(begin, rows, readings)
            self.rows = numbers[-len(self.rates) :]
            before = (len(self.edges) - len(rows), 0)
            self.inputs = {
                name: np.pad(hold(name, level), before, "edge")
                for name, level in zip(known, levels.T, strict=True)
            }

    def summary(self) -> str:
        """One line that says what was read."""
        return summarise(self)

    def label(self, time: float) -> float | str:
        """A model time as the data wrote it: the number itself, or an ISO date or timestamp."""
        return float(time) if self.clock is None else self.clock.label(float(time))

    def model_times(self, field: str, given: Any) -> Array:
        """(k,) model times from one or several numbers or, if the rows are dated, dates."""
        column = _option_column(field, given)
        if not _holds_dates(column):
            (times,) = read_numbers(Table([column]), [column])
            if np.isnan(times).any():
                raise column.refuse(int(np.isnan(times).argmax()), "which is no time; remove it")
            return times
        if self.clock is None:
            raise column.refuse(0, "but the observations' times are numbers; give a number")
        return self.clock.times(self._instants(self.clock, column))

    def __repr__(self) -> str:
        first, last = self.label(self.edges[0]), self.label(self.edges[-1])
        intervals, sensors = self.rates.shape
        return f"Observations({intervals} intervals from {first} to {last}, sensors={sensors})"

    def _read(
        self, table: Table, time: Column, sensors: list[Column], unit: str | None, missing: Any
    ) -> tuple[Any, Array]:
        """Times (numbers, or instants of `self.clock`) and readings, in the table's order."""
        self.clock = None
        stamps: Any
        dated = as_dates(time, unit)
        if unit is None and (dated is not None or time.cells.dtype.kind == "m"):
            raise time.refuse(
                0, 'so the model\'s unit of time is needed; set time_unit, "second" to "year"'
            )
        if unit is not None and dated is not None:
            stamps, utc, self._day_first = read_dates(dated, self._day_first)
            self.clock = Clock.fit(stamps, unit, utc)
            return stamps, np.column_stack(read_numbers(table, sensors, missing))
        if unit is not None and time.cells.dtype.kind == "m":
            stamps = time.cells / np.timedelta64(UNITS[unit], "us")
            readings = read_numbers(table, sensors, missing)
        else:
            stamps, *readings = read_numbers(table, [time, *sensors], missing, first_is_time=True)
            # They might be days or seconds from some epoch, which the unit would not convert.
            if unit is not None and not (unit == "year" and np.abs(stamps).max() < 10_000):
                raise time.refuse(
                    0,
                    "but time_unit applies to dates; remove it if these numbers are in the "
                    "model's unit, or write them as dates",
                )
        if np.isnan(stamps).any():
            raise time.refuse(
                int(np.isnan(stamps).argmax()), "but every row needs a time; fill it in"
            )
        return stamps, np.column_stack(readings)

    def _start(self, rows: Array, start: Any) -> float:
        if start is not None:
            return float(self.model_times("start", [start])[0])
        if self.kind == "discrete":
            return float(rows[0])
        if len(rows) < 2:
            raise InputError("one row has no spacing; add rows, or set start before it.")
        return float(rows[0] if self.kind == "path" else rows[0] - (rows[1] - rows[0]))

    def _first_instant(self, clock: Clock, instants: Integers, start: Any) -> int:
        if start is None:
            return clock.instant(self._start(clock.times(instants[:2]), None))
        column = _option_column("start", [start])
        if not _holds_dates(column):
            raise InputError(f"start is {show(start)} but the rows are dated; give a date.")
        return int(self._instants(clock, column)[0])

    def _instants(self, clock: Clock, column: Column) -> Integers:
        dates = read_dates(column, self._day_first)
        if dates.utc and not clock.utc:
            raise column.refuse(0, "but the observations name no time zone; leave it out")
        return dates.instants

    def _set_intervals(self, start: float, rows: Array, readings: Array) -> None:
        path, discrete = self.kind == "path", self.kind == "discrete"
        if start > rows[0] or (start == rows[0] and not (path or discrete)):
            raise InputError(
                f"start ({self.label(start)}) is not before the first row "
                f"({self.label(rows[0])}); move it earlier, or delete the rows up to it."
            )
        if path and len(rows) < 2:
            raise InputError('kind = "path" needs at least two rows; add rows, or change kind.')
        if path and start < rows[0]:
            readings = np.vstack([np.full(readings.shape[1], np.nan), readings])
        self.edges = np.concatenate([[start] if start < rows[0] or discrete else [], rows])
        with np.errstate(all="ignore"):
            spacing = np.diff(self.edges)[:, None]
            if self.kind in ("increments", "path"):
                readings = (np.diff(readings, axis=0) if path else readings) / spacing
        self.rates = np.ascontiguousarray(readings)
        bad = (
            np.isinf(self.rates) | ~np.isfinite(spacing) | ((spacing <= 0) & (not discrete))
        ).any(axis=1)
        if bad.any():
            raise InputError(
                f"the interval that ends at {self.label(self.edges[bad.argmax() + 1])} is beyond "
                "floating-point range; rescale the times or the values."
            )


def _as_table(times: Any, values: Any, time_column: str | int | None) -> Table:
    if isinstance(times, Table):
        return times
    if isinstance(times, str | os.PathLike) and values is None:
        return read_table(Path(times).expanduser())
    if isinstance(values, str):
        raise InputError(f"values is {show(values)}; give numbers, and the kind as kind=.")
    return Table(object_columns(times, values, time_column))


def _option_column(field: str, given: Any) -> Column:
    cells = np.atleast_1d(as_cells(field, given))
    if cells.ndim != 1 or not cells.size or cells.dtype.kind not in "iufMT":
        raise InputError(f"{field} is {show(given)}; give numbers or dates, at least one.")
    return Column(field, 0, cells)


def _holds_dates(column: Column) -> bool:
    return column.cells.dtype.kind == "M" or (column.is_text and not is_number(column.cells[0]))
