"""Decode a text file and split its lines into cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.layout import HEAD_ROWS, Row, is_value
from unbiased_dask._problem.refusals import MAX_ROWS, check_limit, show

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's errors start with # too, and a row that holds one must not vanish.
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?]|#{2,}[,;\t])")
# A time of day stays with the date before it.
_WORD = re.compile(r'"([^"]*)"|([^ \t\n]+(?: \d\d?:\d\d[^ \t\n]*(?: [AaPp][Mm]\b)?)?)')


def to_utf8(data: bytes, encoding: str | None = None) -> bytes:
    """The text of a file in UTF-8, with no byte-order mark and with Unix line endings."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    chosen = marked or encoding
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f'encoding {show(encoding)} is unknown; try "cp1250", say.') from None
    except UnicodeError:
        if chosen:
            raise InputError(f"this is not {chosen} text; save it as UTF-8.") from None
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        text = "".join(map(_decode_line, data.splitlines(keepends=True)))
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError("this is not a text file; save it as CSV, .xlsx or .npy.")
    return text.replace("\r\n", "\n").replace("\r", "\n").encode()


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeError:
        return line.decode("cp1252", errors="replace")


def split_text(data: bytes) -> tuple[Iterator[Row], list[Row], str]:
    """The rows of UTF-8 text, its leading comments split likewise, and the separator."""
    check_limit(data.count(b"\n") - HEAD_ROWS, MAX_ROWS, "rows", "thin or split the data")
    head = list(islice(_lines(data), HEAD_ROWS))
    sample = [line for line in head if line.strip() and not _COMMENT.match(line)]
    separator = _find_separator(sample[-40:])
    comments = [
        (number, _split_line(line.lstrip("# \t"), separator))
        for number, line in enumerate(head, 1)
        if _COMMENT.match(line)
    ]
    lines = ("\n" if "#" in line and _COMMENT.match(line) else line for line in _lines(data))
    return _rows(lines, separator), comments, separator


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
        return [(quoted or bare).strip() for quoted, bare in _WORD.findall(line)]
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
