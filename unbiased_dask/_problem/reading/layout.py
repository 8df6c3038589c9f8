"""Find the header and the data among the rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.dates import match_date
from unbiased_dask._problem.reading.numbers import GAPS, is_number
from unbiased_dask._problem.reading.table import TEXT, Column, names_time
from unbiased_dask._problem.refusals import MAX_CELLS, MAX_ROWS, check_limit

Row = tuple[int, list[str]]
"""A line number and that line's cells."""

HEAD_ROWS = 1_000
_UNIT = re.compile(r"\[.*\]|\(.*\)|[-=: ]*")


def is_value(cell: str) -> bool:
    return is_number(cell) or match_date(cell) is not None


def find_columns(
    rows: Iterable[Row], comments: Sequence[Row] = (), separator: str | None = None
) -> list[Column]:
    """Text columns, without titles, empty rows or the columns that spare separators make.

    `separator` is None for a sheet, whose rows may stop short at their last filled cell.
    """
    filled = (row for row in rows if any(row[1]))
    head = list(islice(filled, HEAD_ROWS))
    first = _first_data_row(head)
    widths = Counter(_width(cells) for _, cells in head[first:])
    above = [row for row in comments if row[0] < head[first][0]]
    names = _header(head[:first], max(widths), separator)
    if names is None:
        fitting = [row for row in above if _width(row[1]) == max(widths)]
        names = _header(fitting, max(widths), " ")
    if names is not None:
        width = len(names) if separator else max(len(names), *widths)
    elif separator:
        usual = Counter(len(cells) for _, cells in head[first:]).most_common(1)[0][0]
        width = min(usual, max(widths))
    else:
        width = max(widths)
    names = (names or []) + [""] * (width - len(names or []))

    numbers, blocks = [], []
    for block in _blocks(chain(head[first:], filled), width, pad=separator is None):
        numbers.append(np.array([number for number, _ in block]))
        blocks.append(np.array([cells for _, cells in block], dtype=TEXT))
    lines = np.concatenate(numbers)
    columns = [
        Column(name, i + 1, np.concatenate([block[:, i] for block in blocks]), lines)
        for i, name in enumerate(names)
    ]
    used = [i for i, column in enumerate(columns) if column.name or (column.cells != "").any()]
    # With no header, an empty column between others is a sensor that never saw anything.
    return [columns[i] for i in used] if any(names) else columns[used[0] : used[-1] + 1]


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _first_data_row(head: list[Row]) -> int:
    """Where the data start. A damaged first row counts as data, to be refused and not skipped."""
    sample = [[i for i, cell in enumerate(cells[:50]) if is_value(cell)] for _, cells in head[-40:]]
    counts = Counter(chain.from_iterable(sample))
    if not counts:
        raise InputError("there is no row of numbers; check that this is the right file.")
    key, *others = sorted(i for i, count in counts.items() if 2 * count >= max(counts.values()))

    def leading(index: int) -> str:
        return "".join(head[index][1][key : key + 1])

    def rest(index: int) -> list[str]:
        cells = head[index][1]
        return [cells[i] for i in others if i < len(cells) and cells[i]]

    def is_damaged(index: int) -> bool:
        cell, cells = leading(index), rest(index)
        if not cells or not all(is_value(c) or c.lower() in GAPS for c in cells):
            return False
        # Sensors may be named by numbers: "time,400,500", or a data frame's ",0,1,2".
        numbered = not cell and cells == [str(i) for i in range(len(cells))]
        return not (numbered or names_time(cell))

    keyed = [index for index in range(len(head)) if is_value(leading(index))]
    # A title can start with a date, so look for a row that goes on with numbers or gaps.
    whole = (i for i in keyed if any(is_value(c) or c.lower() in GAPS for c in rest(i)))
    first = next(whole, keyed[0])
    while first and (is_value(leading(first - 1)) or is_damaged(first - 1)):
        first -= 1
    for number, cells in head[: max(0, first - 1)]:
        if others and len(cells) > others[-1] and all(is_value(cells[i]) for i in (key, *others)):
            raise InputError(f"row {number} holds data above the header; remove one of them.")
    return first


def _header(rows: Sequence[Row], width: int, separator: str | None) -> list[str] | None:
    """The names in the last row above the data that is no title and no row of units."""
    for number, cells in reversed(rows):
        names = [" ".join(cell.split()) for cell in cells[: _width(cells)]]
        if all(_UNIT.fullmatch(name) for name in names[1:]) and (len(names) > 1 or width > 1):
            continue
        if separator == " " and len(names) != width:
            return None
        if separator and len(cells) < width and len(rows) == 1:
            raise InputError(
                f"row {number} has {len(cells)} names but the rows below have {width} cells; "
                "name every column, use semicolons between numbers with decimal commas, or "
                "start the line with # if it is a title."
            )
        return names + [""] * (min(width, len(cells)) - len(names))
    return None


def _blocks(rows: Iterator[Row], width: int, *, pad: bool) -> Iterator[list[Row]]:
    """Rows of exactly `width` cells, a few at a time, since Python strings are bulky."""
    count = 0
    while block := list(islice(rows, max(1, 20_000 // width))):
        count += len(block)
        check_limit(count, MAX_ROWS, "rows", "thin or split the data")
        check_limit(count * width, MAX_CELLS, "cells", "thin or split the data")
        for number, cells in block:
            if len(cells) == width:
                continue
            if any(cells[width:]) or (len(cells) < width and not pad):
                raise InputError(
                    f"row {number} has {len(cells)} cell(s) where the table has {width} columns; "
                    "give every row one cell per column (NA for a gap), or start the line with # "
                    "if it is a note."
                )
            cells[:] = cells[:width] + [""] * (width - len(cells))
        yield block
