"""Read one block of samples, and keep the rows that prove to be intact."""

from collections.abc import Iterator

import numpy as np

from unbiased_dask._store.arrays import BadChunk, Column
from unbiased_dask._store.files import Files
from unbiased_dask._store.layout import Layout, by_chunk
from unbiased_dask._store.rows import Chunk, Columns, Mask, Rows, check_values, widened
from unbiased_dask._types import Integers


def read_done(files: Files, layout: Layout, block: int, length: int) -> tuple[Mask, list[str]]:
    """The block's finished rows below `length`, and the damage to its `done` chunk.

    Read this before the block's other chunks. They are written before it and a finished row never
    changes, so whichever versions of them are read later hold every row that it marks.
    """
    origin = block * layout.block_rows
    rows = np.arange(origin, min(origin + layout.block_rows, length))
    chunks, damage = _read(files, [layout.done], block, rows)
    done = chunks.get("done", layout.done.blank())
    done[len(rows) :] = False
    return done, damage


def verified_chunks(
    files: Files, layout: Layout, block: int, done: Mask, stop: int
) -> Iterator[Chunk]:
    """Chunks that cover the block up to row `stop`, each within one chunk's worth of values."""
    origin = start = block * layout.block_rows
    finished = origin + np.flatnonzero(done)
    if not len(finished):
        yield empty_chunk(layout, start, stop)
        return
    scalars, damage = _read(files, layout.scalars, block, finished)
    if damage:
        for number, span in by_chunk(finished, layout.value_rows):
            damage += _read(files, layout.vectors, number, finished[span])[1]
        yield empty_chunk(layout, start, stop, damage)
        return
    for number, span in by_chunk(finished, layout.value_rows):
        index = finished[span]
        end = stop if span.stop == len(finished) else (number + 1) * layout.value_rows
        vectors, damage = _read(files, layout.vectors, number, index)
        if damage:
            yield empty_chunk(layout, start, end, damage)
        else:
            columns = _take(vectors, index - number * layout.value_rows)
            columns |= _take(scalars, index - origin) | {"index": index}
            rows, damage = _checked(layout, columns, block, number)
            yield Chunk(start, end, rows, damage)
        start = end


def empty_chunk(layout: Layout, start: int, stop: int, damage: list[str] | None = None) -> Chunk:
    return Chunk(start, stop, Rows(**layout.no_rows()), damage or [])


def _checked(layout: Layout, stored: Columns, block: int, number: int) -> tuple[Rows, list[str]]:
    columns = widened(stored)
    intact = check_values(columns, layout.salt) == stored["check"]
    if intact.all():
        return Rows(**columns), []
    suspects = [column.key(number) for column in layout.vectors]
    suspects += [column.key(block) for column in (*layout.scalars, layout.done)]
    sentence = (
        f"One of {', '.join(suspects)} is stale, edited or out of place: "
        f"the check values do not match ({_describe(columns['index'][~intact])})."
    )
    return Rows(**_take(columns, np.flatnonzero(intact))), [sentence]


def _read(
    files: Files, columns: list[Column], number: int, needed_for: Integers
) -> tuple[Columns, list[str]]:
    chunks, damage = {}, []
    keys = [column.key(number) for column in columns]
    for column, key, data in zip(columns, keys, files.read_many(keys), strict=True):
        try:
            chunks[column.name] = column.decode(data)
        except BadChunk as fault:
            damage.append(f"{key} {fault} ({_describe(needed_for)}).")
    return chunks, damage


def _take(columns: Columns, ascending: Integers) -> Columns:
    if len(ascending) and ascending[-1] - ascending[0] == len(ascending) - 1:
        return {name: rows[ascending[0] : ascending[-1] + 1] for name, rows in columns.items()}
    return {name: rows[ascending] for name, rows in columns.items()}


def _describe(index: Integers) -> str:
    first, last = index[0], index[-1]
    if first == last:
        return f"row {first}"
    if last - first + 1 == len(index):
        return f"rows {first} to {last}"
    return f"{len(index)} of the rows {first} to {last}"
