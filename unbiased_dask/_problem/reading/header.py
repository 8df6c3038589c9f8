"""Tell the row of names from the titles, comments and rows of units above the data."""

import re
from collections.abc import Collection, Sequence

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.dates import match_date
from unbiased_dask._problem.reading.keys import Keys
from unbiased_dask._problem.reading.numbers import is_number
from unbiased_dask._problem.reading.table import Row, bare, filled_width, fold, names_time

_BRACKETED = re.compile(r"\[.*\]|\(.*\)|[-=: ]*")
_UNIT = re.compile(
    r".*[/%°^].*|\d+[sdn]|(?i:deg.*|utc|ts|rn|avg|smp|tot|no\.?|units?|y+-m+.*|h+:m+.*)|"
    r"(?i:(sec|second|minute|hour|day|year|volt|meter|metre)s)|sec|min|hr|yr|mo|dy|mn|"
    r"[kcmµnh]?(s|m|g|l|L|V|W|Pa|Hz|bar)|m[23²³]|[hdKC]|pp[mb]|ft|cfs|" + _BRACKETED.pattern
)
_TIME = re.compile(r"t|time|date|date[ _/]?time|timestamp|zeit|datum|fecha")
_NEARBY = 4


def find_header(
    rows: Sequence[Row],
    comments: Sequence[Row],
    widths: Collection[int],
    separator: str | None,
    keys: Keys,
) -> list[str] | None:
    """The names, from the rows and comments above the data. `widths` are the counts that fit.

    That is the last row, unless another has the names that the keys ask for, names the time, or
    is followed by what look like units. Which row it is never changes where the data start.
    """
    width = max(widths) if separator != " " else min(widths)
    if keys.header_row is not None:
        return _given(keys.header_row, [*rows, *comments], widths, separator)
    rows = [(number, cells) for number, cells in rows if not _is_ornament(cells, width)]
    if separator not in (None, " ") and len(rows) == 1 and len(rows[0][1]) < min(widths):
        number, cells = rows[0]
        raise InputError(
            f"row {number} has {len(cells)} names but the rows below have {width} cells; "
            "name every column, use semicolons between numbers with decimal commas, or "
            "start the line with # if it is a title."
        )
    asked = keys.names
    found: list[tuple[list[str], bool]] = []
    for distance, (_, cells) in enumerate(reversed(rows)):
        names = _fitted(cells, widths, separator)
        if distance == 0 and separator != " ":
            names = _tidy(cells) + [""] * (min(width, len(cells)) - filled_width(cells))
        elif names and distance and not asked & set(map(fold, names)):
            values = any(is_number(name) or match_date(name) for name in names)
            if values or distance >= _NEARBY or not (found or _has_time(names)):
                continue
        if names:
            found.append((names, True))
    plain = bool(found)
    for _, cells in reversed(comments):
        names = _fitted(cells, widths, separator)
        if names and not _is_ornament(names, width):
            telling = _has_time(names) or asked & set(map(fold, names))
            if telling or not (plain or len(names) != filled_width(cells)):
                found.append((names, False))

    def rank(candidate: tuple[list[str], bool]) -> tuple[int, ...]:
        names, plain = candidate
        filled = [name for name in names if name]
        timed = _has_time(names) or (names_time(names[0]) and not _UNIT.fullmatch(names[0]))
        units = not timed and 2 * sum(bool(_UNIT.fullmatch(name)) for name in filled) > len(filled)
        wanted = len(asked & set(map(fold, names)))
        return wanted, not units, plain, timed, len(set(filled)) == len(filled)

    return max(found, key=rank)[0] if found else None


def _given(
    header_row: int, rows: Sequence[Row], widths: Collection[int], separator: str | None
) -> list[str] | None:
    if header_row == 0:
        return None
    cells = dict(rows).get(header_row, [])
    names = _fitted(cells, widths, separator)
    aligned = separator is None or (separator != " " and len(cells) >= min(widths))
    if names is None and aligned and any(cells):
        names = _tidy(cells) + [""] * (max(widths) - filled_width(cells))
    if names is None:
        raise InputError(
            f"header_row is {header_row}, but that row has {filled_width(cells)} name(s) for "
            f"{max(widths)} columns; count the rows as an editor does, or give 0 for no header."
        )
    return names


def _fitted(cells: list[str], widths: Collection[int], separator: str | None) -> list[str] | None:
    """A name for each column, if the row can be read so, as "Columns: time (s) flow" can."""
    names = _tidy(cells)
    spaced = separator == " " or len(names) == 1
    words = re.findall(r"[^\s,]+(?: [(\[].*?[)\]])?", " ".join(names)) if spaced else names
    unlabelled = [re.sub(r"^\w[\w ]*:\s*", "", word) for word in words[:1]] + words[1:]
    readings = (names, [name for name in unlabelled if name], words)
    if re.match(r"(?i)(columns?|fields|variables):", "".join(names[:1])):
        readings = (readings[1], names, words)
    for reading in readings:
        # One column of several may go without a name.
        if len(reading) in widths and reading.count("") <= (len(reading) > 2):
            return reading
    return None


def _tidy(cells: list[str]) -> list[str]:
    return [" ".join(cell.split()) for cell in cells[: filled_width(cells)]]


def _is_ornament(cells: list[str], width: int) -> bool:
    """A title in one cell, a rule, or units in brackets."""
    names = _tidy(cells)
    return all(_BRACKETED.fullmatch(name) for name in names[1:]) and (len(names) > 1 or width > 1)


def _has_time(names: list[str]) -> bool:
    return any(_TIME.fullmatch(bare(name)) for name in names)
