"""Decode a text file, judge its size, and split its lines into cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.keys import Keys, preview
from unbiased_dask._problem.reading.layout import HEAD_ROWS, find_table, is_value
from unbiased_dask._problem.reading.table import Row, Table
from unbiased_dask._problem.refusals import LimitError, check_size, show

_BLOCK = 1 << 20
_LONGEST_ROW = 4 * _BLOCK
_NOT_TEXT = "this is not a text file; save it as CSV, .xlsx, .npy, NetCDF or Parquet."
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's errors start with # too, and a row that holds one must not vanish.
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?]|#{2,}[,;\t])")
# A time of day stays with the date before it, joined by a tab to show that they are two fields.
_WORD = re.compile(r'"([^"]*)"|([^ \t\n]+(?: \d\d?:\d\d[^ \t\n]*(?: [AaPp][Mm]\b)?)?)')


def _codec_of(data: bytes, encoding: str | None) -> str | None:
    """The encoding that a file's first bytes show, or else the one given."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        "1".encode(marked or encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise InputError(f'encoding {show(encoding)} is unknown; try "cp1250", say.') from None
    return marked or encoding


def to_utf8(data: bytes, encoding: str | None = None) -> bytes:
    """The text of a file in UTF-8, with no byte-order mark and with Unix line endings."""
    chosen = _codec_of(data, encoding)
    try:
        text = data.decode(chosen or "utf-8")
    except UnicodeError:
        if chosen:
            raise InputError(f"this is not {chosen} text; save it as UTF-8.") from None
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        text = "".join(map(_decode_line, data.splitlines(keepends=True)))
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(_NOT_TEXT)
    return text.replace("\r\n", "\n").replace("\r", "\n").encode()


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeError:
        return line.decode("cp1252", errors="replace")


def check_text_size(path: Path, keys: Keys) -> None:
    """Refuse a large file that is past a limit: lay out its first rows, and count the others."""
    if path.stat().st_size <= _LONGEST_ROW:
        return
    with path.open("rb") as file:
        codec = _codec_of(file.read(200), keys.encoding) or "utf-8-sig"
    # Python cannot stream UTF-16 of unknown byte order; its size is judged as it is parsed.
    with suppress(UnicodeError), path.open(encoding=codec, errors="replace") as file:
        text = file.read(_LONGEST_ROW)
        if "\0" in text:
            raise InputError(_NOT_TEXT)
        if "\n" not in text:
            raise LimitError(
                f"the first row is longer than the limit of {_LONGEST_ROW:,} characters; write one "
                "row for each time."
            )
        # Of long rows, a few are enough.
        enough = (keys.header_row or 0) + min(HEAD_ROWS, text.count("\n", 0, 200_000) + 4)
        lines = text.split("\n", min(enough, len(text)))[:-1]
        head, above, width = None, len(lines), 1
        with preview():
            head = read_text("\n".join(lines).encode(), keys)
            above, width = head.columns[0].row(0) - 1, head.columns[-1].position
        rows, text = 0, "\n" + text.split("\n", above)[-1]
        while len(text) > 1:
            codes = np.frombuffer(text.encode(), np.uint8)
            starts = codes[1:][codes[:-1] == ord("\n")]
            rows += int(np.count_nonzero((starts != ord("\n")) & (starts != ord("#"))))
            text = text[-1] + file.read(_BLOCK)
        check_size(rows, width)
        if head is not None:
            with preview():
                keys.check(head, rows)


def read_text(data: bytes, keys: Keys) -> Table:
    """The table in UTF-8 text."""
    skipped = min(max((keys.header_row or 0) - 1, 0), len(data))
    head = list(islice(_lines(data), skipped, skipped + HEAD_ROWS))
    sample = [line for line in head if line.strip() and not _COMMENT.match(line)]
    separator = _find_separator([line for line in sample if re.search(r"\d", line)][-40:])
    comments = [
        (number, _split_line(line.lstrip("# \t"), separator))
        for number, line in enumerate(head, skipped + 1)
        if _COMMENT.match(line)
    ]
    lines = (
        "\n" if index < skipped or ("#" in line and _COMMENT.match(line)) else line
        for index, line in enumerate(_lines(data))
    )
    quoted = all(line.startswith('"') for line in sample) and not any(
        line.count('"') == 2 * len(_split_line(line, separator)) for line in sample[-1:]
    )
    return find_table(_rows(lines, separator), keys, comments, separator, quoted=quoted)


def _lines(data: bytes) -> Iterator[str]:
    return map(bytes.decode, io.BytesIO(data))


def _rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        for number, line in enumerate(lines, 1):
            yield number, _split_line(line, separator)
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallowed_rows(cells, separator):
                raise csv.Error
            yield number, [cell.strip() for cell in cells]
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"row {number} has a cell that does not end; close or remove its quotation mark."
        ) from None


def _swallowed_rows(cells: list[str], separator: str) -> bool:
    """Whether a quoted cell of several lines holds what look like rows of data."""
    return any(
        separator in line and any(is_value(part.strip()) for part in line.split(separator))
        for cell in cells
        for line in cell.split("\n")[1:]
    )


def _split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [
            quoted.strip() or bare.replace(" ", "\t", 1) for quoted, bare in _WORD.findall(line)
        ]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _find_separator(lines: list[str]) -> str:
    """The separator that turns these lines into numbers and dates."""
    split_lines, share = {}, {}
    for separator in "\t;|, ":
        rows = [cells for line in lines if len(cells := _split_line(line, separator)) > 1]
        values = [[is_value(cell) for cell in cells[:50] if cell] for cells in rows]
        values = [row for row in values if any(row)]
        split_lines[separator] = len(values)
        share[separator] = sum(map(sum, values)) / max(1, sum(map(len, values)))
    # A comma may be decimal and a space may be padding, but the other three only separate.
    enough = max(1, max(split_lines.values()) / 2)
    for separator in "\t;|":
        if split_lines[separator] >= enough:
            return separator
    return max(", ", key=lambda separator: split_lines[separator] * share[separator])
