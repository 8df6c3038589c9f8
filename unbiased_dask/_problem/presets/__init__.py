"""The problems that ship with the package: four as files, the others simulated from a seed."""

import tomllib
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._types import Array
from ..refusals import choose
from .recipes import Recipe
from .simulated import SIMULATED

PRESETS = ("nile", "ou2", "ou2-sharp", "ou10", *SIMULATED)


def recipe(name: str) -> Recipe:
    name = choose("the preset", name, PRESETS)
    if name in SIMULATED:
        return SIMULATED[name]()
    # These files are known to be clean, and reading them directly spares importing pydantic.
    folder = Path(__file__).parent / "data" / name
    text = (folder / "problem.toml").read_text(encoding="utf-8")
    document = tomllib.loads(text)
    rows = np.loadtxt(folder / document["observations"]["file"], delimiter=",", skiprows=1)
    description = text.partition("\n")[0].removeprefix("# ")
    kind = document["observations"]["kind"]
    return Recipe(description, document["model"], kind, rows[:, 0], rows[:, 1:])


def simulated_truth(name: str) -> tuple[Array, Array]:
    """The times (n + 1,), which are the observations' edges, and the true states (n + 1, dim)."""
    truth = recipe(name).truth
    if truth is None:
        raise InputError(f"{name} keeps no true states; use one of {', '.join(SIMULATED)}.")
    return truth
