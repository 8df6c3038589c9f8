"""Zarr v3 arrays as files: their metadata, their chunks' names and their chunks' bytes.

Chunks pass through the codecs here and not through `zarr.Array`, because the commit protocol
needs what that class hides: whether a chunk is absent, the order of writes, and fsync.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, Zstd

# The fast levels remove the padding of a part-filled chunk, and spend no time on random digits.
_ZSTD_LEVEL = -1
_FILL: dict[str, Any] = {"float64": "NaN", "bool": False, "string": ""}


class BadChunk(Exception):
    """The argument completes a sentence that starts with the file's name."""


@dataclass(frozen=True)
class Column:
    """An array that is chunked along its first dimension alone, `rows` rows at a time."""

    name: str
    data_type: str
    rows: int
    row_shape: tuple[int, ...] = ()
    dimensions: tuple[str, ...] = ("sample",)

    def key(self, number: int) -> str:
        return f"{self.name}/c/{number}" + "/0" * len(self.row_shape)

    def metadata(self, length: int) -> dict[str, Any]:
        serializer: dict[str, Any] = {"name": "bytes", "configuration": {"endian": "little"}}
        if self.data_type == "string":
            serializer = {"name": "vlen-utf8", "configuration": {}}
        elif self.data_type == "bool":
            serializer = {"name": "bytes"}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [length, *self.row_shape],
            "data_type": self.data_type,
            "chunk_grid": {
                "name": "regular",
                "configuration": {"chunk_shape": [self.rows, *self.row_shape]},
            },
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": _FILL.get(self.data_type, 0),
            "codecs": [
                serializer,
                {"name": "zstd", "configuration": {"level": _ZSTD_LEVEL, "checksum": False}},
                {"name": "crc32c"},
            ],
            "dimension_names": list(self.dimensions),
            "attributes": {},
            "storage_transformers": [],
        }

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.data_type).newbyteorder("<")

    def blank(self, rows: int | None = None) -> np.ndarray:
        """A chunk of the fill value. In memory, the dimensions after the first are flattened."""
        shape: tuple[int, ...] = (self.rows if rows is None else rows,)
        if self.row_shape:
            shape += (math.prod(self.row_shape),)
        return np.full(shape, np.nan if self.data_type == "float64" else 0, self.dtype)

    def encode(self, chunk: np.ndarray | Sequence[Any]) -> bytes:
        if self.data_type == "string":
            plain = VLenUTF8().encode(np.array(chunk, dtype=object))
        else:
            plain = np.ascontiguousarray(chunk, self.dtype)
        packed = bytes(Zstd(_ZSTD_LEVEL).encode(plain))
        return packed + _crc(packed)

    def decode(self, data: bytes | None) -> np.ndarray:
        """A writable numeric chunk, or `BadChunk`."""
        if data is None:
            raise BadChunk("is missing")
        packed = data[:-4]
        if not packed or _crc(packed) != data[-4:]:
            raise BadChunk("is cut short or altered")
        shape = (self.rows, math.prod(self.row_shape)) if self.row_shape else (self.rows,)
        try:
            return np.frombuffer(Zstd().decode(packed), self.dtype).reshape(shape).copy()
        except (RuntimeError, ValueError, MemoryError) as error:
            raise BadChunk("is not a chunk of this array") from error


def _crc(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(4, "little")
