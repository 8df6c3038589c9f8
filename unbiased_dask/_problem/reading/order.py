"""Put rows in order of time, and find out why a time comes twice before advising anything."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unbiased_dask._errors import InputError
from unbiased_dask._problem.calendars import DAY
from unbiased_dask._problem.reading.dates import fitting_codes
from unbiased_dask._problem.reading.table import Column, bare
from unbiased_dask._problem.reading.time_parts import holds_clock, holds_dates, whole_numbers
from unbiased_dask._problem.reading.times import Times
from unbiased_dask._problem.reading.zones import HOUR, clock_change
from unbiased_dask._problem.refusals import listing, show
from unbiased_dask._types import Array, Integers

REPEATED = ("first", "last", "mean", "sum")
_LABEL = re.compile(
    r"(sensor|station|site|variable|parameter|channel|series|device)([ _]?(id|name|no|code))?"
)
_REPLICATE = re.compile(r"(rep|replicate|repeat|trial|run)s?([ _]?(id|no))?")


@dataclass(frozen=True)
class Rows:
    """`stamps` and `numbers` are (n,), `readings` (n, sensors) and `inputs` (n, inputs)."""

    stamps: NDArray[Any]
    readings: Array
    inputs: Array
    numbers: Integers


def check_order(
    times: Times, others: list[Column], groups: Integers | None, *, ties: bool
) -> list[str]:
    """Refuse rows out of order, and equal times unless `ties`. Returns warnings.

    `others` are the columns that might tell rows of equal time apart. A long table, whose
    `groups` number each row's sensor, may be in any order.
    """
    column, stamps = times.column, times.stamps
    order = np.arange(len(stamps)) if groups is None else np.lexsort((stamps, groups))
    steps = np.diff(stamps[order])
    equal = steps == 0 if groups is None else (steps == 0) & (np.diff(groups[order]) == 0)
    newest_first = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    against = (steps > 0 if newest_first else steps < 0) & (groups is None)
    if not (equal | against).any():
        return _mixed(others) if groups is None else []
    refused = against.any() or not ties
    at = int((against if ties and refused else equal | against).argmax())
    before, index = int(order[at]), int(order[at + 1])
    fault = "repeats the time of" if equal[at] else "is out of order after"
    fault = f"which {fault} row {column.row(before)}"
    cure = _told_apart(times, others, groups) or _changed_clocks(times, before, index)
    if not refused:
        return [f"{column.where(index)}, {fault}{cure}."] if cure else []
    if cure is None and equal[at]:
        cure = '; delete one row, or set repeated = "mean", "sum", "first" or "last"'
    elif cure is None and times.clock and 80 * 365 * DAY < abs(steps[at]) < 101 * 365 * DAY:
        cure = "; write the years with four digits, or else sort the rows by time"
    raise column.refuse(
        index,
        fault + (cure or "; sort the rows by time, or name the column of times with time_column"),
    )


def put_in_order(rows: Rows, repeated: str | None) -> Rows:
    """From rows that run oldest or newest first."""
    stamps, readings, inputs, numbers = rows.stamps, rows.readings, rows.inputs, rows.numbers
    starts = np.flatnonzero(np.concatenate([[True], np.diff(stamps) != 0]))
    if repeated is not None and len(starts) < len(stamps):
        stamps, numbers, readings = (
            stamps[starts],
            numbers[starts],
            _merge(readings, starts, repeated),
        )
        # An input is a level that holds for a while, and levels do not add up.
        inputs = _merge(inputs, starts, repeated.replace("sum", "mean"))
    order = slice(None, None, -1 if stamps[0] > stamps[-1] else 1)
    return Rows(stamps[order], readings[order], inputs[order], numbers[order])


def hold(name: str, values: Array) -> Array:
    """An input with each gap filled by the value before it, and leading gaps by the first."""
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"the input {show(name)} is wholly empty; fill it in, or leave it out.")
    return values[np.maximum.accumulate(np.where(known, np.arange(len(known)), known.argmax()))]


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


def _changed_clocks(times: Times, before: int, index: int) -> str | None:
    stamps = times.stamps
    if not times.naive or abs(stamps[index] - stamps[before]) >= HOUR:
        return None
    place = clock_change(int(stamps[index]), back=True)
    # Rows that are doubled all along are not the clocks' doing.
    elsewhere = stamps[np.abs(stamps - stamps[index]) > HOUR]
    if place is None or 2 * len(np.unique(elsewhere)) <= len(elsewhere) > 0:
        return None
    return (
        f', in the hour when clocks go back; name the place, as in time_zone = "{place}", or set '
        '"UTC" if these clocks do not change'
    )


def _told_apart(times: Times, others: list[Column], groups: Integers | None) -> str | None:
    """The cure, if most times come several times because another column completes them."""
    key = _refined(
        np.zeros(len(times.stamps), np.int64) if groups is None else groups, times.stamps
    )
    count = len(key)
    if key.max() + 1 > 0.75 * count:
        return None
    others = [c for c in others[:50] if not _REPLICATE.fullmatch(bare(c.name))]

    def separates(key: Integers) -> bool:
        return bool(key.max() + 1 > 0.9 * count)

    labels = [
        column
        for column in others
        if groups is None
        and len(others) > 1
        and _may_label(column)
        and separates(_refined(key, column.cells))
    ]
    labels.sort(key=lambda c: (not _LABEL.fullmatch(bare(c.name)), whole_numbers(c) is not None))
    parts = list(times.parts)
    for column in others if times.clock or 1000 <= times.stamps[0] < 3000 else []:
        values = whole_numbers(column)
        fits = holds_clock(column) or (
            values is not None and 0 <= values.min() <= values.max() <= 2400
        )
        if (
            fits
            and column.position == parts[-1].position + 1
            and len(parts) < 6
            and not separates(key)
        ):
            key = _refined(key, column.cells)
            parts.append(column)
    cures = []
    named = labels and _LABEL.fullmatch(bare(labels[0].name))
    if separates(key) and not named and len(parts) - len(times.parts) < len(others):
        listed = ", ".join(part.key for part in parts)
        cures.append(f"if it is part of the time, set time_column = [{listed}]")
    if labels:
        cures.append(_long_cure(labels[0]))
    if not cures and groups is None:
        if clocks := [column for column in others if holds_clock(column)]:
            return (
                f", though {clocks[0].title} has the time of day; write the days as dates, and "
                "list both columns in time_column"
            )
        dates = [column for column in others if holds_dates(column) or fitting_codes(column.cells)]
        if dates and separates(_refined(key, dates[0].cells)):
            return f"; if {dates[0].title} holds the times, set time_column = {dates[0].key}"
        if count > 2 and len(others) > 1 and not np.ptp(times.stamps):
            return ", as every row does; name the column of times with time_column"
    if not cures:
        return None
    return f", though {(labels or parts[-1:])[0].title} tells such rows apart; " + "; ".join(cures)


def _mixed(others: list[Column]) -> list[str]:
    """A long table shows no equal times if its sensors are read in turn."""
    for column in others:
        if _LABEL.fullmatch(bare(column.name)) and _may_label(column):
            return [
                f"The rows are read as one series though {column.title} varies; "
                f"{_long_cure(column)}."
            ]
    return []


def _long_cure(column: Column) -> str:
    names = listing(str(name) for name in np.unique(column.cells)[:13])
    return (
        f"if it names each row's sensor, set sensor_column = {column.key} and list in columns "
        f"those that you want of {names}"
    )


def _may_label(column: Column) -> bool:
    words = (
        column.is_text
        and not holds_clock(column)
        and re.search(r"[^\d\s.,eE+-]|^[eE]", column.cells[0])
    )
    if not words and whole_numbers(column) is None:
        return False
    return 1 < len(np.unique(column.cells)) <= max(len(column.cells) / 2, 2 * bool(words))


def _refined(key: Integers, cells: NDArray[Any]) -> Integers:
    """A number from 0 for each distinct pair of key and cell."""
    codes = np.unique(cells, return_inverse=True)[1]
    return np.unique(key * (codes.max() + 1) + codes, return_inverse=True)[1]
