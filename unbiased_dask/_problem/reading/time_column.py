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
    r"(row|record|obs|sample|line)[ _]?(no|nr|id|number|names?)?\.?|"
    r"id|idx|index|n[or]?\.?|i|#|unnamed: 0"
)


def numbers_rows(column: Column, *, by_ones: bool = False) -> bool:
    """Whether the column only counts: from 0 or 1, or from anywhere under a counter's name.

    Such a counter may skip, unless `by_ones`.
    """
    values = whole_numbers(column)
    if values is None or len(values) < 2 or names_time(column.name):
        return False
    steps = np.diff(values)
    if named_as_counter(column) and not by_ones:
        return bool((steps > 0).all() or (steps < 0).all())
    return bool((by_ones or values[0] in (0, 1)) and (steps == 1).all())


def named_as_counter(column: Column) -> bool:
    return bool(_COUNTER.fullmatch(bare(column.name)))


def default_time(table: Table, free: Sequence[Column], *, chosen: bool, dated: bool) -> Column:
    """The first column, unless it is no time and another plainly is.

    `free` are the columns that no key claims, `chosen` says that a key lists the sensors, and
    `dated` that the keys expect dates.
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
    counts = numbers_rows(first)
    index = not first.name and any(c.name for c in others) and whole_numbers(first) is not None
    if can_be and not (counts or index):
        return first
    timed = [c for c in others if names_time(c.name) and _advances(c)]
    if found := dates or named or coded:
        if len(found) > 1:
            raise _undecided(first, found)
        return found[0]
    if not (counts or index):
        return first
    plainly = index or named_as_counter(first)
    if len(others) + chosen < 2:
        return first
    if index and names_time(others[0].name):
        return others[0]
    if len(timed) == 1 and plainly:
        return timed[0]
    rivals = timed or [c for c in others if (chosen or plainly) and _advances(c)]
    if rivals and counts:
        raise _undecided(first, rivals)
    if index and len(table.columns) > 2 and int(float(first.cells[0])) <= 1:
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
