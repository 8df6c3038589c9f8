"""The map between calendar dates and model time."""

from dataclasses import dataclass, replace

import numpy as np

from unbiased_dask._types import Array, Integers

SECOND = 1_000_000
DAY = 86_400 * SECOND
UNITS = {
    "second": SECOND,
    "minute": 60 * SECOND,
    "hour": 3_600 * SECOND,
    "day": DAY,
    "week": 7 * DAY,
    "month": 1_461 * DAY // 48,
    "year": 1_461 * DAY // 4,
}
_MONTHS = {"month": 1, "year": 12}


@dataclass(frozen=True)
class Clock:
    """Model time is the number of `unit`s since `origin`. Instants are microseconds since 1970.

    A year is 365.25 days and a month a twelfth of that, unless `month_offset` is set: then
    calendar months are counted, each beginning that many microseconds after its first day does.
    Monthly and yearly data are then evenly spaced, as their owner expects.
    """

    unit: str
    origin: int
    month_offset: int | None
    utc: bool
    whole_days: bool

    @classmethod
    def fit(cls, instants: Integers, unit: str, utc: bool) -> "Clock":
        """A clock for these rows, which reads 0 at the earliest."""
        month_offset = None
        if unit in _MONTHS:
            months = _month_of(instants)
            for boundary in (months, months + 1):
                offsets = instants - _first_of(boundary)
                if (offsets == offsets[0]).all():
                    month_offset = int(offsets[0])
                    break
        return cls(unit, int(instants.min()), month_offset, utc, not (instants % DAY).any())

    def starting(self, instant: int) -> "Clock":
        return replace(self, origin=instant)

    def times(self, instants: Integers) -> Array:
        if self.month_offset is None:
            return (instants - self.origin) / UNITS[self.unit]
        months = self._months(instants) - self._months(np.array([self.origin]))
        return months / _MONTHS[self.unit]

    def instant(self, time: float) -> int:
        if self.month_offset is None:
            instant = self.origin + round(time * UNITS[self.unit])
        else:
            months = self._months(np.array([self.origin]))[0] + time * _MONTHS[self.unit]
            whole = int(np.floor(months))
            first, following = _first_of(np.array([whole, whole + 1])).tolist()
            instant = first + round((months - whole) * (following - first)) + self.month_offset
        # Centuries in a float lose the last microseconds.
        nearest = (instant + SECOND // 2) // SECOND * SECOND
        blur = 1e-15 * (abs(self.origin) + abs(instant - self.origin))
        return nearest if abs(instant - nearest) <= blur else instant

    def label(self, time: float) -> str:
        """An ISO date, or an ISO timestamp where a date would not say enough."""
        instant = self.instant(time)
        text = str(np.datetime64(instant, "us")).removesuffix(".000000")
        if self.utc:
            return text + "Z"
        return text.removesuffix("T00:00:00") if self.whole_days else text

    def _months(self, instants: Integers) -> Array:
        shifted = instants - (self.month_offset or 0)
        months = _month_of(shifted)
        first = _first_of(months)
        return (shifted - first) / (_first_of(months + 1) - first) + months.astype(np.float64)


def _month_of(instants: Integers) -> Integers:
    return instants.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def _first_of(months: Integers) -> Integers:
    return months.astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
