"""Read dates and timestamps from cells, without guessing the order of day and month."""

import re
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from unbiased_dask._errors import InputError
from unbiased_dask._problem.calendars import DAY, GREGORIAN, SECOND, midnight
from unbiased_dask._problem.reading.table import TEXT, Column
from unbiased_dask._problem.refusals import show
from unbiased_dask._types import Integers

_MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
MONTH = {name[:n]: i for i, name in enumerate(_MONTH_NAMES, 1) for n in (3, 4, None)}
_NAME = "(?P<m>" + "|".join(MONTH) + r")\.?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
ZONE = r"z|utc|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?|(?:utc|gmt)[-+]\d|[a-z]{2,4}t|mes?z"
TIME_OF_DAY = re.compile(
    r"(?P<H>\d\d?):(?P<M>\d\d)(?::(?P<S>\d\d)(?:[.,](?P<f>\d+))?)?\s*(?P<p>[ap]m)?"
    rf"\s*(?P<z>{ZONE})?",
    re.IGNORECASE,
)
_TIME = rf"(?:(?:t|,?\s+){TIME_OF_DAY.pattern})?"
_YEAR = r"(?P<y>1[89]\d\d|2[01]\d\d)"
_MM, _DD, _HH = "(?P<m>0[1-9]|1[0-2])", r"(?P<d>0[1-9]|[12]\d|3[01])", r"(?P<H>[01]\d|2[0-4])"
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
        _YEAR + _MM + _DD,
        r"(?P<y>\d{4})[- ]?q(?P<q>[1-4])",
        r"q(?P<q>[1-4])[- ](?P<y>\d{4})",
        r"(?P<y>\d{4})-?w(?P<w>\d\d)",
        r"(?P<y>\d{4})m(?P<m>\d\d)",
    )
]
CODES = {
    name: re.compile(form)
    for name, form in {
        "%Y%m%d": _YEAR + _MM + _DD,
        "%Y%m%d%H": _YEAR + _MM + _DD + _HH,
        "%Y%m%d%H%M": _YEAR + _MM + _DD + _HH + r"(?P<M>[0-5]\d)",
        "%Y%m%d%H%M%S": _YEAR + _MM + _DD + _HH + r"(?P<M>[0-5]\d)(?P<S>[0-5]\d)",
        "%Y%m": _YEAR + _MM,
        "%Y.%m": rf"{_YEAR}\.{_MM}",
        "%y%m%d": r"(?P<y>\d\d)" + _MM + _DD,
        "%Y%j": _YEAR + r"(?P<j>(?!000)[0-2]\d\d|3[0-5]\d|36[0-6])",
    }.items()
}
"""Dates that are written as numbers, by their strptime format."""
_ISO = re.compile(r"[1-9]\d{3}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)
_EPOCH = datetime(1970, 1, 1)


class Dates(NamedTuple):
    """Instants as the wall clock showed them; each cell's zone; the order of 01/02/2024."""

    wall: Integers
    zones: NDArray[Any] | None
    day_first: bool | None


def match_date(cell: str) -> re.Match[str] | None:
    for form in _FORMS:
        if match := form.fullmatch(cell):
            return match
    return None


def code_text(cells: NDArray[Any]) -> NDArray[Any] | None:
    """Numbers spelt as CODES expects, however they were stored: 1958.1 is 1958.10."""
    if cells.dtype.kind not in "iufT":
        return None
    try:
        numbers = (np.strings.replace(cells, ",", ".") if cells.dtype == TEXT else cells).astype(
            float
        )
    except ValueError:
        return None
    if not ((numbers >= 0) & (numbers < 1e15)).all():
        return None
    if (numbers % 1 == 0).all():
        return np.strings.zfill(numbers.astype(np.int64).astype(TEXT), 6)
    if numbers.max() >= 1e4 or np.abs(numbers - numbers.round(2)).max() > 2e-4:
        return None
    return np.array([f"{number:.2f}" for number in numbers.tolist()], TEXT)


def fitting_codes(cells: NDArray[Any]) -> list[str]:
    """The CODES that all of the first numbers could be written in."""
    text = code_text(cells[:1000])
    return (
        [] if text is None else [k for k, form in CODES.items() if all(map(form.fullmatch, text))]
    )


def match_format(cell: str, time_format: str) -> dict[str, Any] | None:
    """The parts of a date that is written in a strptime format."""
    if time_format in CODES and (match := CODES[time_format].fullmatch(cell)):
        return match.groupdict()
    try:
        moment = datetime.strptime(cell, time_format)
    except ValueError:
        return None
    except re.error:
        raise InputError(
            f"time_format {show(time_format)} repeats a code; give each once."
        ) from None
    return {"moment": moment.replace(tzinfo=None), "z": moment.strftime("%z")}


def read_dates(
    column: Column,
    day_first: bool | None,
    time_format: str | None = None,
    calendar: str = GREGORIAN,
) -> Dates:
    cells = column.cells
    if cells.dtype.kind == "M":
        if np.isnat(cells).any():
            raise column.refuse(int(np.isnat(cells).argmax()), "but every row needs a time")
        return Dates(cells.astype("datetime64[us]").astype(np.int64), None, day_first)
    if time_format is None and calendar == GREGORIAN and (iso := _plain_iso(cells)) is not None:
        return Dates(iso, None, day_first)
    if time_format in fitting_codes(cells) and (coded := code_text(cells)) is not None:
        cells = coded
    if day_first is None and time_format is None:
        day_first = _settle_order(column)
    elif day_first is None and time_format and "%d" in time_format and "%m" in time_format:
        day_first = (
            None if time_format[:2] in "%Y%y" else time_format.find("%d") < time_format.find("%m")
        )
    wall, zones = np.empty(len(cells), dtype=np.int64), None
    for index, cell in enumerate(cells):
        if time_format is not None:
            parts = match_format(cell, time_format)
            if parts is None:
                raise column.refuse(
                    index, f"which is not written as {show(time_format)}; correct it or time_format"
                )
        elif match := match_date(cell):
            parts = match.groupdict()
        else:
            raise column.refuse(
                index, "which is not a date; write it as 2024-01-31 or 2024-01-31 18:30"
            )
        if index == 0 and parts.get("z"):
            zones = np.empty(len(cells), TEXT)
        if (zones is not None) != bool(parts.get("z")):
            raise column.refuse(index, "but only some times name a zone; give all or none one")
        if zones is not None:
            zones[index] = parts["z"]
        try:
            wall[index] = _instant(parts, day_first, calendar)
        except ValueError:
            cure = "correct it or day_first" if "a" in parts else "correct it"
            raise column.refuse(index, f"which is not in the calendar; {cure}") from None
    return Dates(wall, zones, day_first)


def _plain_iso(cells: NDArray[Any]) -> Integers | None:
    """The fast path: cells that are all ISO dates or timestamps with no zone, else None."""
    if not all(map(_ISO.fullmatch, cells)):
        return None
    try:
        return cells.astype("datetime64[us]").astype(np.int64)
    except ValueError:
        return None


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
                    "day_first = true or day_first = false, and otherwise time_format, as in "
                    '"%y/%m/%d"',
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


def _instant(parts: dict[str, Any], day_first: bool | None, calendar: str) -> int:
    if "moment" in parts:
        return (parts["moment"] - _EPOCH) // timedelta(microseconds=1)
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 1900 if year >= 69 else 2000
    if "a" in parts:
        day, month = int(parts["a"]), int(parts["b"])
        if not day_first:
            day, month = month, day
    elif "m" in parts:
        day, month = int(parts.get("d", 1)), MONTH.get(parts["m"].lower()) or int(parts["m"])
    elif "w" in parts:
        year, month, day = date.fromisocalendar(year, int(parts["w"]), 1).timetuple()[:3]
    else:
        day, month = 1, 3 * int(parts.get("q", 1)) - 2
    instant = midnight(year, month, day, calendar) + (int(parts.get("j", 1)) - 1) * DAY
    if not parts.get("H"):
        return instant
    hour, minute, second = int(parts["H"]), int(parts.get("M", 0)), int(parts.get("S") or 0)
    half = parts.get("p")
    if (
        minute > 59
        or second > 59
        or (hour, minute, second) > ((12, 59, 59) if half else (24, 0, 0))
    ):
        raise ValueError("no such time of day")
    if half:
        hour = hour % 12 + 12 * (half.lower() == "pm")
    fraction = int((parts.get("f") or "")[:6].ljust(6, "0"))
    return instant + ((hour * 60 + minute) * 60 + second) * SECOND + fraction
