"""Columns of cells that remember where they came from, so that a refusal can point at one."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unbiased_dask._errors import InputError
from unbiased_dask._problem.refusals import show
from unbiased_dask._types import Integers

TEXT = np.dtypes.StringDType()
_SURELY_TIME = re.compile(r"(time|date|datetime|timestamp|date[ _]time)\b.*", re.IGNORECASE)
_MAYBE_TIME = re.compile(r"(t|(year|month|week|day|hour|minute|second|step)s?)\b.*", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """`cells` is (rows,) of text, numbers or datetime64. `rows` are their line numbers."""

    name: str
    position: int
    cells: NDArray[Any]
    rows: Integers | None = None

    @property
    def title(self) -> str:
        return f"column {show(self.name) if self.name else self.position}"

    @property
    def is_text(self) -> bool:
        return self.cells.dtype == TEXT

    def row(self, index: int) -> int:
        return int(index) + 1 if self.rows is None else int(self.rows[index])

    def where(self, index: int) -> str:
        """A clause such as "row 3, column 'flow' holds 'abc'"."""
        cell = show(self.cells[index]) if self.is_text else self.cells[index]
        if not self.position:
            return f"{self.name} holds {cell}"
        return f"row {self.row(index)}, {self.title} holds {cell}"

    def refuse(self, index: int, rest: str) -> InputError:
        return InputError(f"{self.where(index)}, {rest}.")


@dataclass(frozen=True)
class Table:
    """`separator` and `decimal` are what is known about how the text was written."""

    columns: list[Column]
    separator: str | None = None
    decimal: str | None = None


def names_time(name: str, *, surely: bool = False) -> bool:
    """Whether this is a usual name for times. "T" or "days" could also be a sensor's."""
    return bool(_SURELY_TIME.fullmatch(name) or (not surely and _MAYBE_TIME.fullmatch(name)))


def cell_text(value: Any) -> str:
    """A spreadsheet's or an object array's cell as text that reads back as the same value."""
    if value is None or value is np.ma.masked:
        return ""
    if isinstance(value, float | np.floating):
        # With an exponent, 1.234 cannot be taken for a number with a thousands separator.
        text = repr(float(value))
        return text + "e0" if "." in text and "e" not in text else text
    return str(value).strip()
