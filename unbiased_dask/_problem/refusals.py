"""Limits on input, and the wording that refusals share."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from unbiased_dask._errors import InputError

MAX_DIM = 2_000
MAX_SENSORS = 2_000
MAX_DATA = 1_000_000  # of an inversion
MAX_ROWS = 20_000_000
MAX_CELLS = 200_000_000
MAX_FILE_BYTES = 4_000_000_000
MAX_TIMES = 100_000
MAX_PHI_COMPONENTS = 10_000
MAX_OUTPUTS = 1_000_000


class LimitError(InputError):
    """Input past a limit: the one fault that a file's first rows prove for the whole."""


def check_limit(count: int, limit: int, what: str, cure: str) -> None:
    if count > limit:
        raise LimitError(f"{count:,} {what} are more than the limit of {limit:,}; {cure}.")


def check_size(rows: int, columns: int) -> None:
    check_limit(rows, MAX_ROWS, "rows", "thin or split the data")
    check_limit(rows * columns, MAX_CELLS, "cells", "thin or split the data")


def show(value: object) -> str:
    """A user's value for a message: short, on one line, control characters escaped."""
    text = " ".join(repr(str(value) if isinstance(value, str) else value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def listing(names: Iterable[str]) -> str:
    shown = [show(name) for name in names]
    return ", ".join(shown if len(shown) <= 12 else [*shown[:12], "..."])


def suggest(word: object, choices: Iterable[str]) -> str:
    """The end of a refusal: the nearest right word, or else all of them."""
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    if nearest:
        return f"did you mean {show(folded[nearest[0]])}?"
    return f"use one of {listing(folded.values())}."


def choose(field: str, word: object, choices: Iterable[str]) -> str:
    """The choice that `word` spells, in any letter case."""
    choices = list(choices)
    if isinstance(word, str) and word.strip().lower() in choices:
        return word.strip().lower()
    raise InputError(f"{field} cannot be {show(word)}; {suggest(word, choices)}")


def describe(error: BaseException) -> str:
    """Somebody else's exception, on one line."""
    text = " ".join(str(error).split()).rstrip(".")
    return f"{type(error).__name__}: {text[:300]}" if text else type(error).__name__


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of a refusal raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__
