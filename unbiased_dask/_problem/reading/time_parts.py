"""Times that are spread over columns: a date and a time of day, or a year, a month and a day."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.dates import MONTH, TIME_OF_DAY, ZONE, match_date
from unbiased_dask._problem.reading.numbers import as_floats, as_text, is_number, read_numbers
from unbiased_dask._problem.reading.table import TEXT, Column, bare
from unbiased_dask._types import Integers

# The names of each part, and its highest value.
_PARTS = {
    "year": ("year|yr|yy|yyyy|jahr", 9999),
    "month": ("month|mon|mo|mm|monat", 12),
    "quarter": ("quarter|qtr", 4),
    "week": ("week|wk|kw", 53),
    "yearday": ("doy|yday|jday|day.?of.?year", 366),
    "day": ("day|dy|dd|da|tag", 31),
    "hour": ("hour|hr|hh|hhmm|stunde", 2400),
    "minute": ("minute|min|mn|mm|mi", 59),
    "second": ("second|sec|ss", 60),
}
_AFTER = {
    "year": ("month", "quarter", "yearday", "week"),
    "month": ("day",),
    **dict.fromkeys(("day", "yearday", "date"), ("hour", "clock")),
    "hour": ("minute",),
    "minute": ("second",),
}
_ZONE_NAME = re.compile(r"tz(_cd|id)?|(time.?)?zone|utc.?offset")
_ANY_ZONE = re.compile(rf"(?i:{ZONE})|[A-Za-z]+/[A-Za-z_/-]+")
_PLAIN_ZONE = re.compile(r"UTC|GMT|[A-Z]{1,2}[SDE]T|MES?Z|[-+]\d\d:\d\d|[-+]0\d[03]0")


def holds_dates(column: Column) -> bool:
    first = column.cells[0]
    if column.is_text:
        return not is_number(first) and match_date(first) is not None
    return column.cells.dtype.kind in "MO"


def holds_clock(column: Column) -> bool:
    """Whether the cells are times of day. One at midnight may have been left out."""
    cells = [cell for cell in column.cells[:20] if cell] if column.is_text else []
    return bool(cells) and all(map(TIME_OF_DAY.fullmatch, cells))


def find_zones(free: Sequence[Column], time: Sequence[Column]) -> Column | None:
    """The column that names each row's zone: by its name, or plainly so and beside the time."""
    beside = max(part.position for part in time) + 1
    for column in free:
        named = _ZONE_NAME.fullmatch(bare(column.name))
        if column.is_text and (named or column.position == beside):
            form = _ANY_ZONE if named else _PLAIN_ZONE
            if all(map(form.fullmatch, set(column.cells[:1000]))):
                return column
    return None


def complete(anchor: Column, free: Sequence[Column]) -> list[Column]:
    """A column of years or dates, and those that go on from it, known by their names or cells."""
    role = "date" if _holds_days(anchor) else "year" if plays(anchor, "year") else ""
    parts = [anchor]
    while found := {
        c: r for r in _AFTER.get(role, ())[::-1] for c in free if c not in parts and plays(c, r)
    }:
        # The nearest, and of two the one on the right.
        column = min(found, key=lambda c: abs(c.position - parts[-1].position - 0.25))
        role = found[column]
        # "min" and "mm" are also what a weather station measures.
        if role in ("minute", "second") and column.position != parts[-1].position + 1:
            break
        parts.append(column)
    following = [c for c in free if c.position == parts[-1].position + 1]
    return parts + [c for c in following if role == "clock" and plays(c, "half")]


def plays(column: Column, role: str) -> bool:
    if role in ("date", "clock"):
        return _holds_days(column) if role == "date" else holds_clock(column)
    if role == "half":
        return column.is_text and {cell.lower() for cell in column.cells[:100]} <= {"am", "pm"}
    names, highest = _PARTS[role]
    if not re.fullmatch(names, bare(column.name)):
        return False
    # A damaged cell further down is to be refused, and must not change what the column is.
    values = as_floats(_numbered(column.head(2)))
    return values is not None and bool(
        ((values >= 0) & (values <= highest) & (values % 1 == 0)).all()
    )


def join(parts: Sequence[Column], time_format: str | None) -> Column:
    """One column of dates in text. With a format, that is the cells with spaces between."""
    if len(parts) == 1:
        return parts[0]
    whole = replace(parts[0], name=" ".join(part.name for part in parts if part.name))
    if time_format is not None:
        return whole.holding(_glue([as_text(part) for part in parts], " "))
    roles = _roles(parts)
    if "date" not in roles and "year" not in roles:
        raise InputError(
            "time_column has no date and no year; list that first, or set time_format."
        )
    numbers = {role: _part(role, column) for role, column in roles.items() if role in _PARTS}
    texts = [_days(roles["date"]) if "date" in roles else _calendar_days(roles, numbers)]
    if "hour" in roles:
        clock = [numbers[role] for role in ("hour", "minute", "second") if role in roles]
        # One column may hold them all, as 2130 and 213000 do.
        while "minute" not in roles and len(clock) < 3 and clock[0].max() >= 100:
            clock[:1] = np.divmod(clock[0], 100)
        texts.append(_glue([_padded(part, 2) for part in clock], ":") + ":00" * (3 - len(clock)))
    texts += [as_text(roles[role]) for role in ("clock", "half") if role in roles]
    return whole.holding(np.strings.strip(_glue(texts, " ")))


def _roles(parts: Sequence[Column]) -> dict[str, Column]:
    """What each column is: by its cells, by its name, or else by its place in the list."""
    roles: dict[str, Column] = {}
    last = ""
    for part in parts:
        usual = _AFTER.get(last, ("year",))[:1]
        possible = [r for r in (*usual, "date", "clock", "half", *_PARTS) if r not in roles]
        last = next((r for r in possible if plays(part, r)), (*usual, last)[0])
        if last in roles or (last == "year" and "date" in roles):
            raise InputError(
                f"time_column lists {part.title}, which is no further part of a date; list a date "
                "and a time of day, or year, month, day, hour and so on, or set time_format."
            )
        roles[last] = part
    return roles


def _calendar_days(roles: dict[str, Column], numbers: dict[str, Integers]) -> NDArray[Any]:
    year = numbers["year"]
    year = np.where(year < 100, year + np.where(year >= 69, 1900, 2000), year)
    if "week" in roles:
        return _padded(year, 4) + "-W" + _padded(numbers["week"], 2)
    if "quarter" in roles:
        return _padded(year, 4) + "Q" + _padded(numbers["quarter"], 1)
    if "yearday" in roles:
        years = (year - 1970).astype("datetime64[Y]")
        days = years.astype("datetime64[D]") + (numbers["yearday"] - 1)
        roles["yearday"].forbid(
            days.astype(years.dtype) != years, "which is not in the year; correct it"
        )
        return days.astype(TEXT)
    month, day = (numbers.get(role, np.ones_like(year)) for role in ("month", "day"))
    unnamed = "month" in roles and "day" not in roles and not plays(roles["month"], "month")
    if unnamed and (month.max() > 12 or (month.max() == 4 and np.ptp(year))):
        raise InputError(
            f"{roles['month'].title} does not look like months; name it month, quarter, week or "
            "doy (the day of the year) in the header."
        )
    return _glue([_padded(year, 4), _padded(month, 2), _padded(day, 2)], "-")


def _part(role: str, column: Column) -> Integers:
    column = _numbered(column)
    if (values := as_floats(column)) is None:
        values = read_numbers(column, ".", cure="correct it")
    wrong = ~(np.abs(values) < 1e9) | (values % 1 != 0)
    column.forbid(wrong, f"but the {role} is a whole number; fill it in or correct it")
    return values.astype(np.int64)


def _numbered(column: Column) -> Column:
    """With the names of months as their numbers."""
    if not column.is_text or column.cells[0].lower() not in MONTH:
        return column
    return column.holding(np.array([str(MONTH.get(c.lower(), c)) for c in column.cells], TEXT))


def _holds_days(column: Column) -> bool:
    """Whether the cells are dates with no time of day."""
    cells = _days(column.head(20))
    match = match_date(cells[0])
    parts = match.groupdict() if match else {}
    return ("a" in parts or "d" in parts) and ":" not in "".join(cells)


def _days(column: Column) -> NDArray[Any]:
    cells = column.cells
    if cells.dtype.kind == "M":
        cells = cells.astype("datetime64[s]")
    text = np.strings.replace(as_text(column.holding(cells)), "T00:00:00", "")
    return np.strings.replace(text, " 00:00:00", "")


def _padded(numbers: Integers, digits: int) -> NDArray[Any]:
    return np.strings.zfill(numbers.astype(TEXT), digits)


def _glue(texts: Sequence[NDArray[Any]], between: str) -> NDArray[Any]:
    return reduce(lambda left, right: left + between + right, texts)
