"""Read the times that a user types for `start` or a target, as the rows' times were read."""

from dataclasses import replace
from typing import Any

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._problem.calendars import GREGORIAN, month_of
from unbiased_dask._problem.clock import Clock
from unbiased_dask._problem.reading.dates import code_text, fitting_codes, match_format, read_dates
from unbiased_dask._problem.reading.numbers import decimal_mark, is_number, read_numbers
from unbiased_dask._problem.reading.objects import as_cells
from unbiased_dask._problem.reading.table import TEXT, Column, Table
from unbiased_dask._problem.reading.times import Dating
from unbiased_dask._problem.reading.zones import read_offsets
from unbiased_dask._problem.refusals import show
from unbiased_dask._types import Array, Integers


def model_times(field: str, given: Any, clock: Clock | None, dating: Dating, edges: Array) -> Array:
    column = _column(field, given)
    if _holds_dates(column, dating):
        if clock is None:
            raise column.refuse(0, "but the observations' times are numbers; give a number")
        return clock.times(_instants(column, clock, dating))
    times = read_numbers(column, decimal_mark(Table([column]), [column]), cure="correct it")
    column.forbid(np.isnan(times), "which is no time; remove it")
    return times if clock is None else _elapsed(column, times, clock, dating, edges)


def start_instant(given: Any, clock: Clock, dating: Dating) -> int:
    column = _column("start", [given])
    if not _holds_dates(column, dating):
        raise InputError(f"start is {show(given)} but the rows are dated; give a date.")
    return int(_instants(column, clock, dating)[0])


def _column(field: str, given: Any) -> Column:
    cells = np.atleast_1d(as_cells(field, given))
    if cells.ndim != 1 or not cells.size or cells.dtype.kind not in "iufMTO":
        raise InputError(f"{field} is {show(given)}; give numbers or dates, at least one.")
    return Column(field, 0, cells.astype(TEXT) if cells.dtype.kind == "O" else cells)


def _holds_dates(column: Column, dating: Dating) -> bool:
    if not column.is_text:
        return column.cells.dtype.kind == "M"
    return not is_number(column.cells[0]) or _in_format(column, dating)


def _in_format(column: Column, dating: Dating) -> bool:
    form = dating.time_format
    return form is not None and column.is_text and all(match_format(c, form) for c in column.cells)


def _instants(column: Column, clock: Clock, dating: Dating) -> Integers:
    if clock.calendar != GREGORIAN and not column.is_text:
        column = column.holding(column.cells.astype("datetime64[us]").astype(TEXT))
    form = dating.time_format if _in_format(column, dating) else None
    wall, names, _ = read_dates(column, dating.day_first, form, clock.calendar)
    changes, offsets = np.array(dating.changes, np.int64), np.array(dating.offsets, np.int64)
    if names is not None:
        if not (clock.utc or dating.on_wall):
            raise column.refuse(0, "but the observations name no time zone; leave it out")
        instants = wall - read_offsets(column, wall, names, dating.zone)[0]
        if dating.on_wall:
            return instants + offsets[np.searchsorted(changes[1:], instants, "right")]
        return instants
    if dating.on_wall or not (dating.local or dating.zone):
        return wall
    if dating.zone is None:
        return wall - offsets[np.searchsorted((changes + offsets)[1:], wall, "right")]
    shifts, doubts = read_offsets(column, wall, None, dating.zone)
    if doubts:
        raise InputError(
            f"{column.name} holds a time that the clocks showed twice; write every time there "
            "with its offset, as in 2024-11-03T01:30-05:00."
        )
    return wall - shifts


def _elapsed(column: Column, numbers: Array, clock: Clock, dating: Dating, edges: Array) -> Array:
    """Numbers beside dated rows count units since the start, unless they look like dates."""
    # A row at midnight on 1 January may be in the old year in UTC.
    offset = dating.offsets[-1] if clock.utc and dating.offsets else 0
    first, last = clock.year(edges[0], offset), clock.year(edges[-1], offset)
    codes = [c for c in fitting_codes(numbers) if c.startswith("%Y%m") or c == dating.time_format]
    years, long_unit, whole = numbers, clock.unit in ("month", "year"), not (numbers % 1).any()
    if codes:
        coded = column.holding(np.asarray(code_text(numbers, codes[0])))
        years = np.floor(1970 + month_of(read_dates(coded, None, codes[0])[0], GREGORIAN) / 12)
    near = ((years >= first) & (years <= 2 * last - first + 1)).all() and (whole or long_unit)
    far_off = bool(numbers.min() > (3 if near else 10) * edges[-1])
    calendar = near or (far_off and long_unit and years.max() < 3000)
    if not calendar or years.min() < 1000 or (numbers == edges[-1]).all():
        return numbers
    if codes and far_off:
        return clock.times(_instants(coded, clock, replace(dating, time_format=codes[0])))
    # With one row a year, a year is the name of its row.
    per_year = {"year": 1, "month": 12}.get(clock.unit, 0) * (clock.month_offset is not None)
    yearly = per_year and not (np.diff(edges[1:]).round(9) % per_year).any()
    if far_off and whole and yearly:
        return edges[-1] + (numbers - last) * per_year
    cure = f'write a date in quotes, such as "{int(years[0])}-01-01"'
    if not (far_off and long_unit):
        cure += f', or "{clock.label(numbers[0])}" for that many {clock.unit}s'
    raise column.refuse(
        0, f"which may be a date or a number of {clock.unit}s since the start; {cure}"
    )
