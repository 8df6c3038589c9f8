"""The Zarr store of a run: one writer, any number of readers. See docs/store-format.md."""

from ._creation import check_new
from ._failures import Damaged
from ._manifest import FORMAT_VERSION
from ._parts import Part
from ._reader import Reader
from ._rows import Chunk, Rows
from ._writer import Writer

__all__ = ["FORMAT_VERSION", "Chunk", "Damaged", "Part", "Reader", "Rows", "Writer", "check_new"]
