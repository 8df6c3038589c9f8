"""Choose the columns that hold the time, or refuse where several could."""

import re
from collections.abc import Sequence

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.dates import fitting_codes
from unbiased_dask._problem.reading.numbers import as_floats
from unbiased_dask._problem.reading.table import Column, Table, bare, names_time
from unbiased_dask._problem.reading.time_parts import (
    complete,
    holds_clock,
    holds_dates,
    plays,
    repeats,
    whole_numbers,
)
from unbiased_dask._problem.refusals import listing

_COUNTER = re.compile(
    r"(row|record|obs|sample|line)[ _]?(no|nr|id|number|names)\.?|row|record|id|idx|n[or]\.?|#|"
    r"unnamed: 0"
)
# These may also be the time of a model in steps, or what was measured.
_MAYBE_COUNTER = ("n", "i", "index", "obs", "sample", "line")


def is_row_number(column: Column, time: Column) -> bool:
    """Whether the column, by its name and its cells, is no sensor but counts the rows."""
    name = bare(column.name)
    named = _COUNTER.fullmatch(name) or (name in _MAYBE_COUNTER and column.position < time.position)
    values = whole_numbers(column) if named else None
    return values is not None and len(values) > 1 and bool((np.abs(np.diff(values)) == 1).all())


def default_time(
    table: Table, free: Sequence[Column], *, chosen: bool, dated: bool, long: bool
) -> Column:
    """The first column, unless it is no time and another plainly is.

    `free` are the columns that no key claims, `chosen` says that a key lists the sensors, and
    `dated` that the keys expect dates. The rows of a `long` table may be in any order.
    """
    first = table.columns[0]
    others = [column for column in free if column is not first]
    if holds_dates(first) or (names_time(first.name, surely=True) and not holds_clock(first)):
        return first
    named = [c for c in others if names_time(c.name, surely=True) and not holds_clock(c)]
    dates = [c for c in others if holds_dates(c)]
    coded = [c for c in others if dated and fitting_codes(c.cells)]
    years = [c for c in free if plays(c, "year") and repeats(c) and len(complete(c, free)) > 1]
    if years and not (dates or (named and not names_time(first.name))):
        return years[0]
    # "Year" or "day" is the time as long as it can be, but "step" only counts.
    can_be = _advances(first) and (
        not dated or plays(first, "year") or bool(fitting_codes(first.cells))
    )
    if names_time(first.name) and not holds_clock(first):
        if bare(first.name).startswith("step") and chosen and (named or dates):
            raise _undecided(first, [*named, *dates])
        return first if can_be or len(dates or named) != 1 else (dates or named)[0]
    if len(named) == 1 and (holds_dates(named[0]) or not dates):
        return named[0]
    values = whole_numbers(first)
    index = values is not None and not first.name and any(c.name for c in others)
    counter = values is not None and bool(_COUNTER.fullmatch(bare(first.name)))
    counts = (
        values is not None
        and len(values) > 1
        and values[0] in (0, 1)
        and bool((np.diff(values) == 1).all())
    )
    if can_be and not (index or counter or counts):
        return first
    timed = [c for c in others if names_time(c.name) and (long or _advances(c))]
    if found := dates or named or coded or ([] if _advances(first) else timed):
        if len(found) > 1:
            raise _undecided(first, found)
        return found[0]
    if long and not _advances(first):
        raise InputError("no column is plainly the time; name it with time_column.")
    if not (index or counter or counts) or len(others) + chosen < 2:
        return first
    if index and names_time(others[0].name):
        return others[0]
    likely = bare(first.name) in _MAYBE_COUNTER and timed and bare(timed[0].name) == "t"
    if len(timed) == 1 and (index or counter or likely):
        return timed[0]
    # Where every other column is a sensor, a wrong choice leaves one more than C has rows.
    rivals = timed or [
        c for c in others if len(c.cells) > 3 and _advances(c) and as_floats(c) is not None
    ]
    if rivals and (counter or (counts and chosen)):
        raise _undecided(first, rivals)
    if index and len(table.columns) > 2 and values is not None and values[0] <= 1:
        raise InputError(
            "the first column has no name and may only number the rows; name the column of "
            f"times with time_column (the others are {listing(c.name for c in table.columns[1:])})."
        )
    return first


def _advances(column: Column) -> bool:
    """Whether the cells could be times. Those that are not plain numbers get the benefit."""
    values = as_floats(column)
    if values is None:
        return not column.is_text or bool(re.match(r"[-+\u2212.,]?\d[^:]*$", column.cells[0]))
    steps = np.diff(values)
    ordered = (steps >= 0).all() or (steps <= 0).all()
    return bool(ordered and (steps.any() or not len(steps)))


def _undecided(first: Column, rivals: Sequence[Column]) -> InputError:
    rivals = list(dict.fromkeys(rivals))[:3]
    keys = " or ".join(f"time_column = {column.key}" for column in rivals)
    return InputError(
        f"{first.title} may not be the time, since {rivals[0].title} could be; set {keys}, or "
        f"time_column = {first.position} if the first column is the time after all."
    )
