"""The keys of the problem file. What their values mean is checked by the classes they feed."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from .._errors import InputError
from .refusals import show, suggest

_MATRIX = "rows, a diagonal, a number or a file's name"


class _Section(BaseModel):
    """Each field's description finishes the sentence "give ..." in a refusal."""

    model_config = ConfigDict(extra="forbid", strict=True)


class ModelSection(_Section):
    A: Any = None
    drift: str | None = Field(None, description='a built-in name or "model.py:drift"')
    parameters: dict[str, Any] | None = Field(None, description="a table such as {rho = 28}")
    C: Any = Field(description=f"the observation matrix as {_MATRIX}")
    R1: Any = Field(description=f"the covariance of the state's noise as {_MATRIX}")
    R2: Any = Field(description=f"the covariance of the sensors' noise as {_MATRIX}")
    m0: Any = Field(description="the mean at the start as a list")
    P0: Any = Field(description=f"the covariance at the start as {_MATRIX}")
    state_names: list[str] | None = Field(None, description="a list of names in quotes")
    localisation: Any = None
    inflation: Any = 0.0


class ObservationsSection(_Section):
    file: str = Field(description="the data file's name in quotes")
    kind: str = Field(description='"samples", "increments" or "path"')
    start: Any = None
    time_unit: str | None = Field(None, description='a unit from "second" to "year"')
    day_first: bool | None = Field(None, description="true or false")
    columns: list[str | int] | str | int | None = Field(None, description="a list of names")
    time_column: str | int | None = Field(None, description="a column's name or number")
    missing: Any = None
    repeated: str | None = Field(None, description='"mean", "sum", "first" or "last"')
    decimal: Literal[".", ","] | None = Field(None, description='"." or ","')
    encoding: str | None = Field(None, description='a name such as "cp1250"')
    sheet: str | None = Field(None, description="the sheet's name in quotes")


class TargetSection(_Section):
    times: Any = None
    quantity: str = Field("mean", description='"mean", "variance", "covariance" or "model.py:phi"')


class ProblemFile(_Section):
    model: ModelSection = Field(description="a [model] section")
    observations: ObservationsSection = Field(description="an [observations] section")
    target: TargetSection = Field(TargetSection(quantity="mean"), description="a [target] section")


_SECTIONS: dict[str, type[_Section]] = {
    "model": ModelSection,
    "observations": ObservationsSection,
    "target": TargetSection,
}


def validate(document: Mapping[str, Any]) -> ProblemFile:
    document = _respell(document, ProblemFile)
    for name, section in _SECTIONS.items():
        if isinstance(document.get(name), dict):
            document[name] = _respell(document[name], section)
    try:
        return ProblemFile.model_validate(document)
    except ValidationError as error:
        # A misspelt key also leaves one missing, and the misspelling is the news.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    path = [str(part) for part in fault["loc"]]
    inside = len(path) > 1
    fields = (_SECTIONS[path[0]] if inside else ProblemFile).model_fields
    key, place = (path[1], f"[{path[0]}]") if inside else (path[0], "the file")
    if fault["type"] == "extra_forbidden":
        home = [name for name, section in _SECTIONS.items() if key in section.model_fields]
        cure = f"move it under [{home[0]}]." if home else suggest(key, fields)
        raise InputError(f"{place} has an unknown key {show(key)}; {cure}")
    if fault["type"] == "missing":
        raise InputError(f"{place} lacks {key}; give {fields[key].description}.")
    raise InputError(f"{key} in {place} is {show(fault['input'])}; give {fields[key].description}.")


def _respell(table: Mapping[str, Any], section: type[_Section]) -> dict[str, Any]:
    """The table with known keys in their usual letter case."""
    usual = {key.lower(): key for key in section.model_fields}
    respelt = {}
    for key, value in table.items():
        name = usual.get(key.lower(), key)
        if name in respelt:
            raise InputError(f"{name} is given twice, in different letter case; delete one.")
        respelt[name] = value
    return respelt
