"""Bring a store back to its last commit, after a kill or after damage."""

from collections.abc import Iterator
from contextlib import suppress

from unbiased_dask._store.arrays import BadChunk, Column
from unbiased_dask._store.files import RECORDS, TEMPORARY, Files
from unbiased_dask._store.index_set import IndexSet
from unbiased_dask._store.manifest import CREATING, Manifest
from unbiased_dask._store.parts import part_key
from unbiased_dask._store.reader import Reader
from unbiased_dask._store.verify import metadata_faults


def repair(files: Files, manifest: Manifest) -> tuple[IndexSet, list[str]]:
    """Verify and heal everything. Returns the intact samples, and what was found.

    A kill in here leaves a store that the next call heals in the same way.
    """
    # Litter goes first, because it may be what fills the disk.
    parts = {part_key(name, sha) for name, sha in manifest.parts.items()}
    records = set(files.keys(RECORDS)) - parts
    files.discard(k for k in records if k.startswith((CREATING, TEMPORARY)) or k.endswith(".npz"))
    faults = list(metadata_faults(files, manifest))
    files.write((fault.key, fault.cure) for fault in faults if fault.cure is not None)
    found = [
        f"{fault.damage} It {'was' if fault.cure else 'could not be'} restored."
        for fault in faults
        if fault.damage
    ]
    done, finished, damaged = manifest.layout.done, IndexSet(manifest.layout.block_rows), set()
    for chunk in Reader(files, manifest).chunks():
        finished.add(chunk.rows.index)
        for sentence in chunk.damage:
            found.append(f"{sentence} Those samples count as unfinished.")
            damaged.add(chunk.start // done.rows)
    # `done` goes first, so that it never marks a row that has been blanked.
    files.write((done.key(block), done.encode(finished.mask(block))) for block in damaged)
    for column in reversed(manifest.layout.columns):
        files.write(_blanked(files, column, finished))
    return finished, found


def _blanked(files: Files, column: Column, finished: IndexSet) -> Iterator[tuple[str, bytes]]:
    """Reset unfinished rows to the fill value, so that plain Zarr readers do not average them."""
    for key in files.keys(column.name):
        number = key.removeprefix(f"{column.name}/c/").partition("/")[0]
        if not number.isdecimal() or key != column.key(int(number)):
            continue
        keep = finished.window(int(number) * column.rows, column.rows)
        if keep.all():
            continue
        chunk, data = column.blank(), files.read(key)
        # A chunk that does not decode has no finished row.
        with suppress(BadChunk):
            old = column.decode(data)
            chunk[keep] = old[keep]
            if chunk.tobytes() == old.tobytes():
                continue
        yield key, column.encode(chunk)
