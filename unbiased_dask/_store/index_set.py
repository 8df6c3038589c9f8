"""A set of sample indices that takes one bit for each, and none in a block that is full."""

import numpy as np

from unbiased_dask._store.layout import by_chunk
from unbiased_dask._store.rows import Mask
from unbiased_dask._types import Integers


class IndexSet:
    def __init__(self, block_rows: int) -> None:
        self._rows = block_rows
        self._blocks: dict[int, tuple[int, np.ndarray | None]] = {}

    def __len__(self) -> int:
        return sum(count for count, _ in self._blocks.values())

    def window(self, start: int, size: int) -> Mask:
        """Of rows that lie within one block."""
        block, first = divmod(start, self._rows)
        return self.mask(block)[first : first + size]

    def mask(self, block: int) -> Mask:
        count, bits = self._blocks.get(block, (0, None))
        if bits is None:
            return np.full(self._rows, count > 0)
        return np.unpackbits(bits, count=self._rows).view(np.bool_)

    def add(self, ascending: Integers) -> None:
        for block, span in by_chunk(ascending, self._rows):
            mask = self.mask(block)
            mask[ascending[span] - block * self._rows] = True
            count = int(np.count_nonzero(mask))
            self._blocks[block] = (count, np.packbits(mask) if count < self._rows else None)

    def contains(self, ascending: Integers) -> Mask:
        found = np.empty(len(ascending), np.bool_)
        for block, span in by_chunk(ascending, self._rows):
            found[span] = self.mask(block)[ascending[span] - block * self._rows]
        return found

    def missing(self, start: int, stop: int) -> Integers:
        pieces = [np.empty(0, np.int64)]
        for block in range(start // self._rows, -(-stop // self._rows)):
            origin = block * self._rows
            first = max(start, origin)
            window = self.mask(block)[first - origin : stop - origin]
            pieces.append(first + np.flatnonzero(~window))
        return np.concatenate(pieces)
