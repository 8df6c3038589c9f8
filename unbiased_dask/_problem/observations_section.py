"""The [observations] section of a problem file."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from unbiased_dask._problem.observations import KINDS, Observations
from unbiased_dask._problem.reading.files import find_file, read_table
from unbiased_dask._problem.refusals import choose, located
from unbiased_dask._problem.section import Section


class ObservationsSection(Section):
    file: str = Field(description="the data file's name in quotes")
    kind: str = Field(description='"samples", "increments", "path" or "discrete"')
    start: Any = None
    time_unit: str | None = Field(None, description='a unit from "second" to "year"')
    day_first: bool | None = Field(None, description="true or false")
    columns: list[str | int] | str | int | None = Field(None, description="a list of names")
    time_column: str | int | None = Field(None, description="a column's name or number")
    inputs: list[str | int] | dict[str, str | int] | str | int | None = Field(
        None, description="a list of columns' names"
    )
    missing: Any = None
    repeated: str | None = Field(None, description='"mean", "sum", "first" or "last"')
    decimal: Literal[".", ","] | None = Field(None, description='"." or ","')
    encoding: str | None = Field(None, description='a name such as "cp1250"')
    sheet: str | None = Field(None, description="the sheet's name in quotes")


def read_observations(section: ObservationsSection, folder: Path) -> Observations:
    options: dict[str, Any] = dict(section) | {"kind": choose("kind", section.kind, KINDS)}
    file = options.pop("file")
    reading = {key: options.pop(key) for key in ("decimal", "encoding", "sheet")}
    with located(file):
        return Observations(read_table(find_file(folder, file), **reading), **options)
