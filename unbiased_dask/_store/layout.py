"""Which arrays a store has, and how they are cut into chunks."""

import math
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from unbiased_dask._store.arrays import Column
from unbiased_dask._store.files import RECORDS
from unbiased_dask._store.rows import Rows, widened
from unbiased_dask._types import Integers

BLOCK_ROWS = 2**16
CHUNK_BYTES = 2**20

_SCALARS = {
    "level": "int16",
    "particle_level": "int16",
    "cost": "int64",
    "seconds": "float64",
    "check": "uint64",
}
ARRAY_NAMES = ("value", "bias_term", *_SCALARS, "done", "time", "component")


@dataclass(frozen=True)
class Layout:
    """A block is the rows of one chunk of `done`. It spans a whole number of `value` chunks."""

    value_shape: list[int]
    axes: list[dict[str, Any]]  # name, size and data_type of each dimension after `sample`
    bias_term: bool
    block_rows: int
    value_rows: int
    salt: int

    @cached_property
    def done(self) -> Column:
        return Column("done", "bool", self.block_rows)

    @cached_property
    def scalars(self) -> list[Column]:
        return [Column(name, kind, self.block_rows) for name, kind in _SCALARS.items()]

    @cached_property
    def vectors(self) -> list[Column]:
        shape = tuple(axis["size"] for axis in self.axes)
        dimensions = ("sample", *(axis["name"] for axis in self.axes))
        names = ["value", "bias_term"] if self.bias_term else ["value"]
        return [Column(name, "float64", self.value_rows, shape, dimensions) for name in names]

    @cached_property
    def coordinates(self) -> list[Column]:
        return [
            Column(axis["name"], axis["data_type"], axis["size"], (), (axis["name"],))
            for axis in self.axes
        ]

    @property
    def columns(self) -> list[Column]:
        return [*self.vectors, *self.scalars, self.done]

    def array_metadata(self, length: int) -> dict[str, dict[str, Any]]:
        samples = {column.name: column.metadata(length) for column in self.columns}
        return samples | {column.name: column.metadata(column.rows) for column in self.coordinates}

    def no_rows(self) -> Rows:
        empty = {column.name: column.blank(0) for column in self.columns}
        return Rows(**widened(empty | {"index": np.empty(0, np.int64)}))


def coordinate_keys(column: Column) -> tuple[str, str]:
    """The coordinate's chunk and its spare copy."""
    return column.key(0), f"{RECORDS}/{column.name}.spare"


def new_layout(
    value_shape: Sequence[int],
    component_names: Sequence[str],
    time_labels: Sequence[float | str] | None,
    bias_term: bool,
) -> tuple[Layout, dict[str, bytes]]:
    """The layout of a new store, and the one chunk of each coordinate, by its name."""
    labels: dict[str, Sequence[Any]] = {} if time_labels is None else {"time": time_labels}
    labels["component"] = component_names
    axes = []
    for name, values in labels.items():
        text = any(isinstance(value, str) for value in values)
        labels[name] = [str(value) for value in values] if text else values
        axes.append(
            {"name": name, "size": len(values), "data_type": "string" if text else "float64"}
        )
    width = math.prod(value_shape)
    if width < 1 or width != math.prod(map(len, labels.values())):
        raise ValueError(f"The names and times do not fit values of shape {tuple(value_shape)}.")
    fitting = max(1, CHUNK_BYTES // (8 * width))
    layout = Layout(
        value_shape=[int(size) for size in value_shape],
        axes=axes,
        bias_term=bool(bias_term),
        block_rows=BLOCK_ROWS,
        value_rows=min(BLOCK_ROWS, 1 << (fitting.bit_length() - 1)),
        # 53 bits survive JSON parsers that read every number as a double.
        salt=secrets.randbits(53),
    )
    return layout, {c.name: c.encode(np.array(labels[c.name], object)) for c in layout.coordinates}


def by_chunk(index: Integers, rows: int) -> Iterator[tuple[int, slice]]:
    """Split ascending indices by chunk: the chunk's number, and its slice of `index`."""
    first = 0
    while first < len(index):
        number = int(index[first]) // rows
        last = int(np.searchsorted(index, (number + 1) * rows))
        yield number, slice(first, last)
        first = last
