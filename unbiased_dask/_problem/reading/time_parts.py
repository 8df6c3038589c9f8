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
from unbiased_dask._problem.reading.numbers import GAPS, as_floats, is_number
from unbiased_dask._problem.reading.table import TEXT, Column, bare

# The names of each part, and its highest value.
_PARTS = {
    "year": ("year|yr|yy|yyyy|jahr", 9999),
    "month": ("month|mon|mo|mm|monat", 12),
    "quarter": ("quarter|qtr", 4),
    "yearday": ("doy|yday|jday|day.?of.?year", 366),
    "day": ("day|dy|dd|da|tag", 31),
    "hour": ("hour|hr|hh|hhmm|stunde", 2400),
    "minute": ("minute|min|mn|mm|mi", 59),
    "second": ("second|sec|ss", 60),
}
_AFTER = {
    "year": ("month", "quarter", "yearday"),
    "month": ("day",),
    **dict.fromkeys(("day", "yearday", "date"), ("hour", "clock")),
    "hour": ("minute",),
    "minute": ("second",),
}
_ZONE_NAME = re.compile(r"tz(_cd|id)?|(time.?)?zone|utc.?offset")


def holds_dates(column: Column) -> bool:
    first = column.cells[0]
    if column.is_text:
        return not is_number(first) and match_date(first) is not None
    return column.cells.dtype.kind in "MO"


def holds_clock(column: Column) -> bool:
    """Whether the cells are times of day. One at midnight may have been left out."""
    cells = [cell for cell in column.cells[:20] if cell] if column.is_text else []
    return bool(cells) and all(map(TIME_OF_DAY.fullmatch, cells))


def holds_zones(column: Column, *, beside_time: bool) -> bool:
    if not column.is_text:
        return False
    named = _ZONE_NAME.fullmatch(bare(column.name))
    form = (
        rf"(?i:{ZONE})|[A-Za-z]+/[A-Za-z_/-]+"
        if named
        else r"UTC|GMT|[A-Z]{1,2}[SDE]T|MES?Z|[-+]\d\d:\d\d"
    )
    return bool(named or beside_time) and all(
        re.fullmatch(form, c) for c in set(column.cells[:1000])
    )


def whole_numbers(column: Column) -> NDArray[np.int64] | None:
    for part in (replace(column, cells=column.cells[:100]), column):
        values = as_floats(part)
        if values is None or not (np.abs(values) < 1e15).all() or (values % 1).any():
            return None
    return np.asarray(values).astype(np.int64)


def repeats(column: Column) -> bool:
    return bool((column.cells[1:] == column.cells[:-1]).any())


def complete(anchor: Column, free: Sequence[Column]) -> list[Column]:
    """A column of years or dates, and those that go on from it, known by their names or cells."""
    role = "date" if _holds_days(anchor) else "year" if plays(anchor, "year") else ""
    parts = [anchor]
    while found := [
        (r, c) for r in _AFTER.get(role, ()) for c in free if c not in parts and plays(c, r)
    ]:
        role, column = min(
            found,
            key=lambda pair: (
                (pair[1].position - parts[-1].position) ** 2
                - (pair[1].position > parts[-1].position)
            ),
        )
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
    values = as_floats(_numbered(replace(column, cells=column.cells[:2])))
    return values is not None and bool(
        ((values >= 0) & (values <= highest) & (values % 1 == 0)).all()
    )


def join(parts: Sequence[Column], time_format: str | None) -> Column:
    """One column of dates in text. With a format, that is the cells with spaces between."""
    if len(parts) == 1:
        return parts[0]
    name = " ".join(part.name for part in parts if part.name)
    if time_format is not None:
        return replace(parts[0], name=name, cells=_glue([as_text(part) for part in parts], " "))
    roles = _roles(parts)
    if "date" in roles:
        day = _days(roles["date"])
    elif "year" in roles:
        day = _calendar_days(roles)
    else:
        raise InputError(
            "time_column has no date and no year; list that first, or set time_format."
        )
    clock = [as_text(roles[role]) for role in ("clock", "half") if role in roles]
    if "hour" in roles:
        hour, minute, second = (_part(roles, role, 0) for role in ("hour", "minute", "second"))
        if "minute" not in roles and hour.max() >= 100:
            hour, minute = np.divmod(hour, 100)
        clock.insert(0, _glue([_padded(part, 2) for part in (hour, minute, second)], ":"))
    return replace(parts[0], name=name, cells=np.strings.strip(_glue([day, *clock], " ")))


def as_text(column: Column) -> NDArray[Any]:
    if column.is_text:
        return column.cells
    whole = whole_numbers(column)
    return (column.cells if whole is None else whole).astype(TEXT)


def _roles(parts: Sequence[Column]) -> dict[str, Column]:
    """What each column is: by its cells, by its name, or else by its place in the list."""
    roles: dict[str, Column] = {}
    last = ""
    for part in parts:
        usual = _AFTER.get(last, ("year",))[:1]
        known = (
            r
            for r in (*usual, "date", "clock", "half", *_PARTS)
            if r not in roles and plays(part, r)
        )
        last = next(known, usual[0])
        if last in roles or (last == "year" and "date" in roles):
            raise InputError(
                f"time_column lists {part.title}, which is no further part of a date; list a date "
                "and a time of day, or year, month, day, hour and so on, or set time_format."
            )
        roles[last] = part
    return roles


def _calendar_days(roles: dict[str, Column]) -> NDArray[Any]:
    year, month, day = (_part(roles, role, 1) for role in ("year", "month", "day"))
    year = np.where(year < 100, year + np.where(year >= 69, 1900, 2000), year)
    if "quarter" in roles:
        month = 3 * _part(roles, "quarter", 1) - 2
    elif "yearday" in roles:
        years = (year - 1970).astype("datetime64[Y]")
        days = years.astype("datetime64[D]") + (_part(roles, "yearday", 1) - 1)
        if (beyond := days.astype("datetime64[Y]") != years).any():
            raise roles["yearday"].refuse(
                int(beyond.argmax()), "which is not in the year; correct it"
            )
        return days.astype(TEXT)
    unnamed = "month" in roles and "day" not in roles and not plays(roles["month"], "month")
    if unnamed and (month.max() > 12 or (month.max() == 4 and np.ptp(year))):
        raise InputError(
            f"{roles['month'].title} does not look like months; name it month, quarter or doy "
            "(the day of the year) in the header."
        )
    return _glue([_padded(year, 4), _padded(month, 2), _padded(day, 2)], "-")


def _part(roles: dict[str, Column], role: str, default: int) -> NDArray[np.int64]:
    if role not in roles:
        return np.full(len(next(iter(roles.values())).cells), default)
    column = _numbered(roles[role])
    values = whole_numbers(column)
    if values is None:
        whole = (re.fullmatch(r"\d{1,9}(\.0*)?(e0)?", str(cell)) for cell in column.cells)
        index = next((i for i, match in enumerate(whole) if not match), 0)
        cure = "fill it in" if str(column.cells[index]).lower() in GAPS else "correct it"
        raise roles[role].refuse(index, f"but the {role} is a whole number; {cure}")
    return values


def _numbered(column: Column) -> Column:
    """With the names of months as their numbers."""
    if not column.is_text or column.cells[0].lower() not in MONTH:
        return column
    return replace(
        column, cells=np.array([str(MONTH.get(c.lower(), c)) for c in column.cells], TEXT)
    )


def _holds_days(column: Column) -> bool:
    """Whether the cells are dates with no time of day."""
    cells = _days(replace(column, cells=column.cells[:20]))
    match = match_date(cells[0])
    return (
        match is not None
        and ":" not in "".join(cells)
        and bool({"a", "d"} & set(match.groupdict()))
    )


def _days(column: Column) -> NDArray[Any]:
    cells = column.cells
    if cells.dtype.kind == "M":
        cells = cells.astype("datetime64[s]")
    text = np.strings.replace(as_text(replace(column, cells=cells)), "T00:00:00", "")
    return np.strings.replace(text, " 00:00:00", "")


def _padded(numbers: NDArray[np.int64], digits: int) -> NDArray[Any]:
    return np.strings.zfill(numbers.astype(TEXT), digits)


def _glue(texts: Sequence[NDArray[Any]], between: str) -> NDArray[Any]:
    return reduce(lambda left, right: left + between + right, texts)
