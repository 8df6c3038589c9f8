"""Read numbers from cells, whichever decimal mark and digit grouping they use."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.table import Column, Table
from unbiased_dask._problem.refusals import show
from unbiased_dask._types import Array

GAPS = ("", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "null", "none", "nat")

_MINUS = "\N{MINUS SIGN}"
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019"
_OTHER = {".": ",", ",": "."}


def _number(mark: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACERS}]\d{{3}})+)"
    return re.compile(
        rf"[-+{_MINUS}]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+{_MINUS}]?\d+)?"
    )


_NUMBER = {mark: _number(mark) for mark in ".,"}
_PLAIN = {
    mark: str.maketrans(mark + _MINUS + "dD", ".-ee", _OTHER[mark] + _SPACERS) for mark in ".,"
}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values()) or (
        cell.lower().lstrip("+-") in ("inf", "infinity")
    )


def read_numbers(
    table: Table, columns: Sequence[Column], missing: Any = None, *, first_is_time: bool = False
) -> list[Array]:
    """Each column as floats, with NaN for gaps and, except in times, for markers in `missing`."""
    mark = table.decimal or _decimal_mark([c for c in columns if c.is_text], table.separator)
    arrays: list[Array] = []
    for column in columns:
        words, markers = _markers(None if first_is_time and not arrays else missing, mark)
        if column.is_text:
            values = _from_text(column, mark, words)
        elif column.cells.dtype.kind in "biuf":
            values = column.cells.astype(np.float64)
            if column.cells.dtype.kind == "f":
                # A float32 file holds the marker as float32 rounded it.
                with np.errstate(over="ignore"):
                    values[np.isin(column.cells, np.array(markers, column.cells.dtype))] = np.nan
        else:
            raise column.refuse(0, "which is not a real number; choose the sensors with columns")
        values[np.isin(values, markers)] = np.nan
        if np.isinf(values).any():
            raise column.refuse(
                int(np.isinf(values).argmax()),
                "which is infinite; correct it, or leave the cell empty if it is a gap",
            )
        arrays.append(values)
    return arrays


def _markers(missing: Any, mark: str) -> tuple[set[str], list[float]]:
    """The words and the numbers that stand for a gap."""
    words, numbers = set(GAPS), []
    if missing is None:
        return words, []
    for marker in missing if isinstance(missing, list | tuple | set | np.ndarray) else [missing]:
        if isinstance(marker, str):
            word = marker.strip().lower()
            words.add(word)
            if _NUMBER[mark].fullmatch(word):
                numbers.append(float(word.translate(_PLAIN[mark])))
        elif isinstance(marker, int | float | np.integer | np.floating):
            numbers.append(float(marker))
        else:
            raise InputError(f"missing holds {show(marker)}; give a number, a word, or a list.")
    return words, numbers


def _from_text(column: Column, mark: str, gaps: set[str]) -> Array:
    cells = column.cells
    values = np.empty(len(cells))
    pattern, plain = _NUMBER[mark], _PLAIN[mark]
    for first in range(0, len(cells), 4096):
        block = cells[first : first + 4096]
        quick = _plain_block(block, mark)
        if quick is not None and not np.isinf(quick).any():
            values[first : first + len(block)] = quick
            continue
        for index, cell in enumerate(block.tolist(), first):
            if cell.lower() in gaps:
                values[index] = np.nan
            elif pattern.fullmatch(cell):
                values[index] = float(cell.translate(plain))
            elif _NUMBER[_OTHER[mark]].fullmatch(cell):
                raise column.refuse(
                    index, f"but the decimal mark is {mark!r}; correct the cell or decimal"
                )
            elif is_number(cell):
                values[index] = -np.inf if cell.startswith("-") else np.inf
            else:
                raise column.refuse(
                    index,
                    "which is not a number; correct it or, in observations, name it as a gap "
                    "with missing or leave the column out with columns",
                )
    return values


def _plain_block(cells: NDArray[Any], mark: str) -> Array | None:
    """The fast path: cells that are all empty or ungrouped numbers, else None."""
    if _contains(cells, "_").any() or (mark == "," and _contains(cells, ".").any()):
        return None
    cells = np.strings.replace(cells, ",", ".") if mark == "," else cells.copy()
    cells[cells == ""] = "nan"
    try:
        with np.errstate(over="ignore"):
            return cells.astype(np.float64)
    except ValueError:
        return None


def _contains(cells: NDArray[Any], text: str) -> NDArray[np.bool_]:
    return np.strings.find(cells, text) >= 0


def _decimal_mark(columns: Sequence[Column], separator: str | None) -> str:
    """The mark that some cell proves, as 0,5 does and 1,234 does not."""
    proofs: dict[str, str] = {}
    doubts: dict[str, tuple[Column, int]] = {}
    for mark, other in _OTHER.items():
        for column in columns:
            if mark in proofs:
                break
            for index in np.flatnonzero(_contains(column.cells, mark)):
                cell = column.cells[index]
                if _NUMBER[mark].fullmatch(cell):
                    if not _NUMBER[other].fullmatch(cell):
                        proofs[mark] = column.where(int(index))
                        break
                    doubts.setdefault(mark, (column, int(index)))
    if len(proofs) == 2:
        raise InputError(
            f"{proofs['.']} but {proofs[',']}; use one decimal mark in the whole table."
        )
    if proofs:
        return next(iter(proofs))
    doubt = doubts.get(",")
    if doubt is None and "." in doubts:
        # A point is a decimal point unless something hints otherwise: the semicolons of the
        # locales that group with points, or 963 beside 1.120.
        cells = doubts["."][0].cells
        hundreds = np.strings.isdigit(cells) & (np.strings.str_len(cells) == 3)
        if separator == ";" or hundreds.any():
            doubt = doubts["."]
    if doubt is not None:
        raise doubt[0].refuse(
            doubt[1],
            'where the mark may be decimal or may group thousands; set decimal = "." or '
            'decimal = "," under [observations], or write that number with one more decimal',
        )
    return "."
