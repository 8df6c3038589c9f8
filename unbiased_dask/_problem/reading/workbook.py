"""Read the rows of one sheet of an Excel workbook."""

import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from unbiased_dask._errors import InputError
from unbiased_dask._problem.reading.layout import HEAD_ROWS, find_table, is_value
from unbiased_dask._problem.reading.sizes import preview
from unbiased_dask._problem.reading.table import Hints, Row, Table, cell_text
from unbiased_dask._problem.refusals import (
    MAX_FILE_BYTES,
    check_limit,
    describe,
    listing,
    show,
    suggest,
)


def read_workbook(path: Path, hints: Hints) -> Table:
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            unpacked = max(part.file_size for part in zipfile.ZipFile(file).infolist())
            check_limit(unpacked, MAX_FILE_BYTES, "unpacked bytes", "thin or split the data")
            # They are about styles and extensions, which do not touch the values.
            warnings.simplefilter("ignore")
            books = [
                openpyxl.load_workbook(file, read_only=True, data_only=computed)
                for computed in (True, False)
            ]
            title = _choose_sheet(books[0], hints.sheet)
            sheets = [book[title] for book in books]
            with preview():
                hints.check(find_table(islice(_rows(*sheets), 20), hints), 0)
            return find_table(_rows(*sheets), hints)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"this is not a readable workbook ({describe(error)}); save it again as .xlsx or CSV."
        ) from None


def _choose_sheet(book: Any, sheet: str | None) -> str:
    titles = {page.title.casefold(): page.title for page in book.worksheets}
    if sheet is not None:
        if sheet.casefold() not in titles:
            raise InputError(f"there is no sheet {show(sheet)}; {suggest(sheet, titles.values())}")
        return titles[sheet.casefold()]
    with_numbers = [
        page.title
        for page in book.worksheets
        if any(is_value(cell_text(cell)) for row in islice(_cells(page), HEAD_ROWS) for cell in row)
    ]
    if len(with_numbers) > 1:
        raise InputError(
            f"the sheets {listing(with_numbers)} all hold numbers; choose one with sheet under "
            "[observations], or save it in a file of its own."
        )
    return (with_numbers or list(titles.values()))[0]


def _cells(page: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs record a wrong size for the sheet, which would cut the data short.
    page.reset_dimensions()
    return page.iter_rows(values_only=True)


def _rows(values: Any, formulas: Any) -> Iterator[Row]:
    values.reset_dimensions()
    rows = zip(values.iter_rows(), _cells(formulas), strict=False)
    for number, (cells, sources) in enumerate(rows, 1):
        for cell, source in zip(cells, sources, strict=False):
            # A formula that gave empty text has the type "str"; one never computed has none.
            if cell.value is None and source is not None and cell.data_type == "n":
                raise InputError(
                    f"row {number} has a formula with no saved result; open the workbook in a "
                    "spreadsheet program and save it again."
                )
        texts = [cell_text(cell.value) for cell in cells]
        if not (texts and texts[0].startswith("# ")):
            yield number, texts
