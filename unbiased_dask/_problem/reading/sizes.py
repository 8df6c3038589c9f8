"""Refuse a text file that is past a limit before reading it, in little time and memory."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.layout import HEAD_ROWS
from unbiased_dask._problem.reading.table import Column, Hints, Table
from unbiased_dask._problem.reading.text import codec_of, read_text, to_utf8
from unbiased_dask._problem.refusals import LimitError, check_size

_BLOCK = 1 << 20
_LONGEST_ROW = 4 * _BLOCK


@contextmanager
def preview() -> Iterator[None]:
    """Only a limit is refused inside. Any other fault is left to the reading of the whole."""
    try:
        yield
    except LimitError:
        raise
    except InputError:
        pass


def check_names(names: list[str], rows: int, hints: Hints) -> None:
    """Check the limits for a table of which only the columns' names are known yet."""
    with preview():
        if names:
            columns = [Column(name, i, np.zeros(1)) for i, name in enumerate(names, 1)]
            hints.check(Table(columns), rows)


def check_text_size(path: Path, hints: Hints) -> None:
    """Lay out the first rows, and count the others without splitting them."""
    if path.stat().st_size <= _LONGEST_ROW:
        return
    with path.open("rb") as file:
        start = file.read(_LONGEST_ROW)
    codec = codec_of(start, hints.encoding)
    unit = _code_unit(start, codec)
    characters = np.frombuffer(start, unit)
    newline = ord("\n" if (characters == ord("\n")).any() else "\r")
    ends = np.flatnonzero(characters == newline)
    if not len(ends) and 0 not in characters:
        raise LimitError(
            f"the first row is longer than the limit of {_LONGEST_ROW:,} bytes; write one row "
            "for each time."
        )
    # Of long rows, a few are enough.
    lines = (hints.header_row or 0) + min(HEAD_ROWS, int(np.searchsorted(ends, 200_000)) + 4)
    cut = ends[:lines][-1] + 1 if len(ends) else len(characters)
    text = to_utf8(start[: cut * unit.itemsize], codec)
    head, above, width = None, HEAD_ROWS, 1
    with preview():
        head = read_text(text, hints)
        above, width = head.columns[0].row(0) - 1, head.columns[-1].position
    rows = _count_rows(path, unit, newline, int(ends[:above][-1]) + 1 if above and len(ends) else 0)
    check_size(rows, width)
    if head is not None:
        with preview():
            hints.check(head, rows)


def _code_unit(start: bytes, codec: str | None) -> np.dtype:
    wide = re.fullmatch(r"utf[-_]?(16|32)[-_]?(le|be)?", (codec or "").lower())
    big = wide and (wide[2] == "be" or start.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)))
    return np.dtype(f"{'>' if big else '<'}u{int(wide[1]) // 8 if wide else 1}")


def _count_rows(path: Path, unit: np.dtype, newline: int, skip: int) -> int:
    """The lines after `skip` characters that are neither blank nor comments."""
    count, at_start = 0, True
    with path.open("rb") as file:
        file.seek(skip * unit.itemsize)
        while len(block := np.fromfile(file, unit, _BLOCK)):
            starts = block[1:][block[:-1] == newline]
            starts = np.append(starts, block[:1]) if at_start else starts
            count += int(np.count_nonzero((starts != 10) & (starts != 13) & (starts != ord("#"))))
            at_start = block[-1] == newline
    return count
