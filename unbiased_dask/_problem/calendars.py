"""The Gregorian calendar, and those of climate models, whose years are all alike.

An instant is a number of microseconds since the calendar's own 1 January 1970, and a month is
counted from that January.
"""

from datetime import date

import numpy as np

from unbiased_dask._types import Integers

SECOND = 1_000_000
DAY = 86_400 * SECOND
GREGORIAN = "standard"
_DAYS_BEFORE = {
    "noleap": np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]),
    "all_leap": np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]),
    "360_day": np.arange(13) * 30,
}
MODEL_CALENDARS = tuple(_DAYS_BEFORE)
_EPOCH = date(1970, 1, 1).toordinal()


def year_length(calendar: str) -> int:
    return 1_461 * DAY // 4 if calendar == GREGORIAN else int(_DAYS_BEFORE[calendar][12]) * DAY


def midnight(year: int, month: int, day: int, calendar: str) -> int:
    """The instant at which a day begins. Raises ValueError if the calendar lacks it."""
    if calendar == GREGORIAN:
        return (date(year, month, day).toordinal() - _EPOCH) * DAY
    before = _DAYS_BEFORE[calendar]
    if not (1 <= month <= 12 and 1 <= day <= before[month] - before[month - 1]):
        raise ValueError("no such day")
    return int((year - 1970) * before[12] + before[month - 1] + day - 1) * DAY


def month_of(instants: Integers, calendar: str) -> Integers:
    if calendar == GREGORIAN:
        return instants.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
    years, rest = np.divmod(instants, year_length(calendar))
    return 12 * years + np.searchsorted(_DAYS_BEFORE[calendar] * DAY, rest, "right") - 1


def first_of(months: Integers, calendar: str) -> Integers:
    if calendar == GREGORIAN:
        return months.astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
    return months // 12 * year_length(calendar) + _DAYS_BEFORE[calendar][months % 12] * DAY


def timestamp(instant: int, calendar: str) -> str:
    """As 2024-02-30T18:30:00.000000."""
    if calendar == GREGORIAN:
        return str(np.datetime64(instant, "us"))
    month = month_of(np.array([instant]), calendar)
    day, rest = divmod(instant - int(first_of(month, calendar)[0]), DAY)
    return f"{month.astype('datetime64[M]')[0]}-{day + 1:02}{str(np.datetime64(rest, 'us'))[10:]}"
