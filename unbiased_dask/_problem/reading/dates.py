"""Read dates and timestamps from cells, without guessing the order of day and month."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np

from unbiased_dask._problem.clock import DAY, SECOND
from unbiased_dask._problem.reading.table import Column
from unbiased_dask._types import Integers

_MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_MONTH = {name[:n]: i for i, name in enumerate(_MONTH_NAMES, 1) for n in (3, 4, None)}
_NAME = "(?P<m>" + "|".join(_MONTH) + r")\.?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = (
    r"(?:(?:t|,?\s+)(?P<H>\d\d?):(?P<M>\d\d)(?::(?P<S>\d\d)(?:[.,](?P<f>\d+))?)?\s*(?P<p>[ap]m)?"
    r"\s*(?P<z>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE)
    for form in (
        r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
        r"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<y>\d{4}|\d\d)",
        rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?(?P<y>\d{{4}}|\d\d)",
        rf"{_WEEKDAY}{_NAME}[-/ ]{_DAY},?[-/ ](?P<y>\d{{4}})",
        r"(?P<y>\d{4})[-/](?P<m>\d\d?)",
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
        rf"{_NAME}[-/ ](?P<y>\d{{4}})",
        r"(?P<y>1[89]\d\d|2[01]\d\d)(?P<m>0[1-9]|1[0-2])(?P<d>0[1-9]|[12]\d|3[01])",
    )
]
_EPOCH = date(1970, 1, 1).toordinal()


class Dates(NamedTuple):
    """Microseconds since 1970; `utc` if the cells named a time zone; the order of 01/02/2024."""

    instants: Integers
    utc: bool
    day_first: bool | None


def match_date(cell: str) -> re.Match[str] | None:
    for form in _FORMS:
        if match := form.fullmatch(cell):
            return match
    return None


def read_dates(column: Column, day_first: bool | None) -> Dates:
    if column.cells.dtype.kind == "M":
        if np.isnat(column.cells).any():
            raise column.refuse(int(np.isnat(column.cells).argmax()), "but every row needs a time")
        return Dates(column.cells.astype("datetime64[us]").astype(np.int64), False, day_first)
    if day_first is None:
        day_first = _settle_order(column)
    instants = np.empty(len(column.cells), dtype=np.int64)
    utc = False
    for index, cell in enumerate(column.cells):
        match = match_date(cell)
        if match is None:
            raise column.refuse(
                index, "which is not a date; write it as 2024-01-31 or 2024-01-31 18:30"
            )
        if index == 0:
            utc = bool(match["z"])
        elif utc != bool(match["z"]):
            raise column.refuse(index, "but only some times name a zone; give all or none one")
        try:
            instants[index] = _instant(match.groupdict(), day_first)
        except ValueError:
            cure = "correct it or day_first" if "a" in match.re.groupindex else "correct it"
            raise column.refuse(index, f"which is not in the calendar; {cure}") from None
    return Dates(instants, utc, day_first)


def _settle_order(column: Column) -> bool | None:
    """Whether the day comes first, from a number above 12; None if no cell depends on it."""
    doubt = None
    for index, cell in enumerate(column.cells):
        if match := _FORMS[1].fullmatch(cell):
            first, second = int(match["a"]), int(match["b"])
            if len(match["y"]) == 2:
                raise column.refuse(
                    index,
                    "whose day, month and year are ambiguous; if the year is last, set "
                    "day_first = true or day_first = false, and otherwise write it in full",
                )
            if max(first, second) > 12:
                return first > 12
            if first != second and doubt is None:
                doubt = index
    if doubt is not None:
        raise column.refuse(
            doubt, "whose day and month are ambiguous; set day_first = true or day_first = false"
        )
    return None


def _instant(parts: dict[str, str], day_first: bool | None) -> int:
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 1900 if year >= 69 else 2000
    if "a" in parts:
        day, month = int(parts["a"]), int(parts["b"])
        if not day_first:
            day, month = month, day
    else:
        day, month = int(parts.get("d", 1)), _MONTH.get(parts["m"].lower()) or int(parts["m"])
    instant = (date(year, month, day).toordinal() - _EPOCH) * DAY
    if not parts["H"]:
        return instant
    hour, minute, second = int(parts["H"]), int(parts["M"]), int(parts["S"] or 0)
    latest = (12, 59, 59) if parts["p"] else (24, 0, 0)
    if minute > 59 or second > 59 or (hour, minute, second) > latest:
        raise ValueError("no such time of day")
    if parts["p"]:
        hour = hour % 12 + 12 * (parts["p"].lower() == "pm")
    if zone := parts["z"]:
        digits = zone[1:].replace(":", "").ljust(4, "0") if zone[0] in "+-" else "0000"
        minute -= (-1 if zone[0] == "-" else 1) * (60 * int(digits[:2]) + int(digits[2:]))
    fraction = int((parts["f"] or "")[:6].ljust(6, "0"))
    return instant + ((hour * 60 + minute) * 60 + second) * SECOND + fraction
