"""Load a problem from a TOML file or by a preset's name."""

import os
import re
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unbiased_dask._errors import InputError
from unbiased_dask._problem.drifts import BUILT_IN
from unbiased_dask._problem.functions import load_function
from unbiased_dask._problem.models import LinearModel, Model, NonlinearModel
from unbiased_dask._problem.presets import PRESETS, recipe
from unbiased_dask._problem.problem import Problem
from unbiased_dask._problem.reading.files import find_file, read_bytes, read_matrix
from unbiased_dask._problem.reading.text import to_utf8
from unbiased_dask._problem.refusals import located, show, suggest

if TYPE_CHECKING:
    from unbiased_dask._problem.schema import ModelSection


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """The problem in a TOML file, in a folder's problem.toml, or in the preset of that name.

    A preset's name always means the preset; write "./nile" for a file or folder so named.
    A problem file that names a Python file runs it.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the problem is {show(path)}; give a file's path or a preset's name.")
    name = os.fspath(path)
    if isinstance(path, str) and name in PRESETS:
        problem = recipe(name).problem()
    else:
        file = Path(os.path.expanduser(name))
        if not os.path.exists(file) and not file.suffix:
            raise InputError(
                f"{show(name)} is neither a file nor a preset; {suggest(name, PRESETS)}"
            )
        with located(name):
            problem = _read(file / "problem.toml" if os.path.isdir(file) else file)
    problem.name = name
    return problem


def _read(path: Path) -> Problem:
    from unbiased_dask._problem.observations_section import read_observations
    from unbiased_dask._problem.schema import validate

    data = read_bytes(path)
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".npy"):
        raise InputError(
            "this is a data file; name it in a problem file, which `unbiased-dask init` starts."
        )
    text = to_utf8(data).decode()
    try:
        document = validate(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"this is not valid TOML ({error}); {_toml_cure(text, error)}.") from None
    folder = path.parent
    model = _model(document.model, folder)
    observations = read_observations(document.observations, folder)
    quantity = document.target.quantity
    problem = Problem(
        model,
        observations,
        times=document.target.times,
        quantity=load_function(quantity, folder) if _is_code(quantity) else quantity,
    )
    # Whoever resumes the run has to find the function again.
    sources = {"drift": str(document.model.drift), "phi": quantity}
    problem.probes = {role: replace(p, name=sources[role]) for role, p in problem.probes.items()}
    return problem


def _toml_cure(text: str, error: Exception) -> str:
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return "use straight quotation marks"
    if "\N{NO-BREAK SPACE}" in line:
        return "replace the no-break space in that line by a plain one"
    if "\\" in line:
        return "write a path with forward slashes"
    if "overwrite" in str(error) or "twice" in str(error):
        return "give each key and section once"
    return "write key = value, with text in quotes and numbers as in 0.5"


def _is_code(text: str) -> bool:
    return ":" in text or text.lower().endswith(".py")


def _matrix(field: str, value: Any, folder: Path) -> Any:
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[-+\d.,eE\[\] ]*", value):
        raise InputError(f"{field} is the text {show(value)}; write numbers without quotes.")
    with located(f"{field} = {show(value)}"):
        matrix = read_matrix(find_file(folder, value))
    # One line of numbers is a list, except in C, where a row is a sensor.
    if matrix.ndim == 2 and 1 in matrix.shape and field not in ("C", "localisation"):
        return matrix.ravel()
    return matrix


def _model(section: "ModelSection", folder: Path) -> Model:
    if (section.A is None) == (section.drift is None):
        raise InputError("[model] needs either A, for a linear model, or drift; give exactly one.")
    shared: dict[str, Any] = {
        field: _matrix(field, getattr(section, field), folder)
        for field in ("C", "R1", "R2", "m0", "P0", "localisation")
    } | {"state_names": section.state_names, "inflation": section.inflation}
    if section.drift is None:
        if section.parameters is not None:
            raise InputError(f"parameters applies to {', '.join(BUILT_IN)} only; remove it.")
        return LinearModel(_matrix("A", section.A, folder), **shared)
    drift = load_function(section.drift, folder) if _is_code(section.drift) else section.drift
    return NonlinearModel(drift, parameters=section.parameters, **shared)
