"""Put finished rows into their chunks, beside the rows that those hold already."""

from collections.abc import Iterator

import numpy as np

from unbiased_dask._store.arrays import BadChunk, Column
from unbiased_dask._store.failures import Damaged
from unbiased_dask._store.files import Files
from unbiased_dask._store.index_set import IndexSet
from unbiased_dask._store.layout import Layout, by_chunk
from unbiased_dask._store.rows import Columns, check_values


def in_order(batches: list[Columns]) -> Columns:
    rows = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    if (np.diff(rows["index"]) > 0).all():
        return rows
    order = np.unique(rows["index"], return_index=True)[1]
    return {name: rows.pop(name).take(order, axis=0) for name in batches[0]}


def data_chunks(
    files: Files, layout: Layout, stored: IndexSet, rows: Columns
) -> Iterator[tuple[str, bytes]]:
    """The chunks, but for `done`, that take the ascending `rows`. `stored` includes those rows."""

    def merged(columns: list[Column], number: int, span: slice) -> Iterator[tuple[str, bytes]]:
        size = columns[0].rows
        offsets = rows["index"][span] - number * size
        has_others = stored.window(number * size, size).sum() > len(offsets)
        keys = [column.key(number) for column in columns]
        old = files.read_many(keys) if has_others else [None] * len(keys)
        for column, key, data in zip(columns, keys, old, strict=True):
            try:
                chunk = column.decode(data) if has_others else column.blank()
            except BadChunk as fault:
                raise Damaged(
                    f"The store {files.name} was damaged during the run: {key} {fault}. "
                    "It can be resumed with `resume`, which computes those samples again."
                ) from fault
            chunk[offsets if len(offsets) < size else ...] = rows[column.name][span]
            yield key, column.encode(chunk)

    rows["check"] = np.empty(len(rows["index"]), np.uint64)
    # Chunk by chunk, the hash's temporaries stay small and in the cache.
    for number, span in by_chunk(rows["index"], layout.value_rows):
        piece = {name: column[span] for name, column in rows.items()}
        rows["check"][span] = check_values(piece, layout.salt)
        yield from merged(layout.vectors, number, span)
    for number, span in by_chunk(rows["index"], layout.block_rows):
        yield from merged(layout.scalars, number, span)
