"""Finished samples, and the check value that ties each one to its index and its store."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from unbiased_dask._types import Array, Integers

Columns = dict[str, np.ndarray]
Mask = NDArray[np.bool_]

# The order is part of the format: it fixes each word's position in the check value.
FIELDS = ("index", "level", "particle_level", "cost", "seconds", "value", "bias_term")
_REAL = ("seconds", "value", "bias_term")


@dataclass(frozen=True)
class Rows:
    """Finished samples. `value` and `bias_term` have shape (n, width), the others (n,).

    A value that is NaN or infinite is a finished sample that diverged.
    """

    index: Integers
    value: Array
    level: Integers
    particle_level: Integers
    cost: Integers
    seconds: Array
    bias_term: Array | None = None


@dataclass(frozen=True)
class Chunk:
    """The verified samples among rows start..stop-1, ascending, and why any others were lost."""

    start: int
    stop: int
    rows: Rows
    damage: list[str]


def widened(columns: Mapping[str, np.ndarray | None]) -> Columns:
    """The fields of `Rows` among `columns`, as int64 and float64."""
    return {
        name: np.asarray(columns[name], np.float64 if name in _REAL else np.int64)
        for name in FIELDS
        if columns.get(name) is not None
    }


def check_values(columns: Columns, salt: int) -> NDArray[np.uint64]:
    """salt + sum over j of mix(word_j + j * 0x9E3779B97F4A7C15), modulo 2^64, for each row.

    The words are the bits of the `widened` fields, counted from j = 1, and mix is SplitMix64's
    output function. It is a bijection, so a change to one word always changes the sum.
    """
    total = np.full(len(columns["index"]), salt, np.uint64)
    position = 1
    for column in widened(columns).values():
        words = (column[:, None] if column.ndim == 1 else column).view(np.uint64)
        positions = np.arange(position, position + words.shape[1], dtype=np.uint64)
        position += words.shape[1]
        z: np.ndarray = words + positions * np.uint64(0x9E3779B97F4A7C15)
        z ^= z >> np.uint64(30)
        z *= np.uint64(0xBF58476D1CE4E5B9)
        z ^= z >> np.uint64(27)
        z *= np.uint64(0x94D049BB133111EB)
        z ^= z >> np.uint64(31)
        total += np.einsum("ij->i", z)
    return total
