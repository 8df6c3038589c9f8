"""Bring a store back to its last commit, after a kill or after damage."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from unbiased_dask._store.arrays import BadChunk, Column
from unbiased_dask._store.files import RECORDS, TEMPORARY, Files
from unbiased_dask._store.index_set import IndexSet
from unbiased_dask._store.layout import Layout
from unbiased_dask._store.manifest import (
    CREATING,
    ROOT,
    SPARE,
    Manifest,
    digest,
    from_json,
    to_json,
)
from unbiased_dask._store.parts import part_key
from unbiased_dask._store.rows import Mask
from unbiased_dask._store.verify import read_done, verified_chunks


@dataclass(frozen=True)
class Fault:
    key: str
    sentence: str
    cure: bytes | None  # what the file should hold, if that is known
    only_behind: bool = False  # of another commit, as a kill or a live writer leaves it


def coordinate_keys(column: Column) -> tuple[str, str]:
    """The coordinate's chunk and its spare copy."""
    return column.key(0), f"{RECORDS}/{column.name}.spare"


def metadata_faults(files: Files, manifest: Manifest) -> list[Fault]:
    """The files that follow from the manifest, and differ from what it says."""
    faults = []
    documents = manifest.member_documents() | {ROOT: manifest.root(), SPARE: manifest.attributes()}
    for (key, expected), data in zip(
        documents.items(), files.read_many(list(documents)), strict=True
    ):
        found = from_json(data)
        if found != expected:
            # The spare manifest is the last file of a creation, so a kill can leave it out.
            unwritten = key == SPARE and data is None and manifest.commit == 0
            behind = unwritten or _is_other_commit(key, found, expected)
            fault = "is out of date" if behind else _fault(data)
            faults.append(Fault(key, f"{key} {fault}.", to_json(expected), behind))
    for column in manifest.layout.coordinates:
        keys = coordinate_keys(column)
        copies = files.read_many(keys)
        wanted = manifest.coordinates[column.name]
        intact = next((data for data in copies if data and digest(data) == wanted), None)
        for key, data in zip(keys, copies, strict=True):
            if intact is None or data != intact:
                faults.append(Fault(key, f"{key} {_fault(data)}.", intact))
    return faults


def _fault(data: bytes | None) -> str:
    return "is missing" if data is None else "is cut short or altered"


def _is_other_commit(key: str, found: dict[str, Any], expected: dict[str, Any]) -> bool:
    if key == ROOT:
        attributes = found.get("attributes")
        return isinstance(attributes, dict) and _is_other_commit(
            SPARE, attributes, expected["attributes"]
        )
    if key == SPARE:
        return found.get("commit", expected["commit"]) != expected["commit"]
    return "shape" in found and found | {"shape": None} == expected | {"shape": None}


def repair(files: Files, manifest: Manifest) -> tuple[IndexSet, list[str]]:
    """Verify and heal everything. Returns the intact samples, and what was found.

    A kill in here leaves a store that the next call heals in the same way.
    """
    # Litter goes first, because it may be what fills the disk.
    parts = {part_key(name, sha) for name, sha in manifest.parts.items()}
    files.delete(
        key
        for key in files.keys(RECORDS)
        if key == CREATING
        or key.startswith(TEMPORARY)
        or (key.endswith(".npz") and key not in parts)
    )
    faults = metadata_faults(files, manifest)
    files.write((fault.key, fault.cure) for fault in faults if fault.cure is not None)
    found = [
        f"{fault.sentence} It {'was' if fault.cure else 'could not be'} restored."
        for fault in faults
        if not fault.only_behind
    ]
    layout = manifest.layout
    finished = IndexSet(layout.block_rows)
    for block in manifest.block_numbers():
        intact, damage = _verify_block(files, manifest, block)
        finished.assign(block, intact)
        found += [f"{sentence} Those samples count as unfinished." for sentence in damage]
        # `done` goes first, so that it never marks a row that has been blanked.
        if damage or not _holds(files, layout.done, block, intact):
            files.write([(layout.done.key(block), layout.done.encode(intact))])
    for column in layout.columns:
        _blank_unfinished(files, layout, column, finished)
    return finished, found


def _verify_block(files: Files, manifest: Manifest, block: int) -> tuple[Mask, list[str]]:
    layout = manifest.layout
    origin = block * layout.block_rows
    stop = min(origin + layout.block_rows, manifest.length)
    done, damage = read_done(files, layout, block, manifest.length)
    intact = layout.done.blank()
    for chunk in verified_chunks(files, layout, block, done, stop):
        intact[chunk.rows.index - origin] = True
        damage += chunk.damage
    return intact, damage


def _holds(files: Files, column: Column, number: int, expected: np.ndarray) -> bool:
    try:
        return np.array_equal(column.decode(files.read(column.key(number))), expected)
    except BadChunk:
        return False


def _blank_unfinished(files: Files, layout: Layout, column: Column, finished: IndexSet) -> None:
    """Reset unfinished rows to the fill value, so that plain Zarr readers do not average them."""
    unused = []
    for key, number in _stored_chunks(files, column):
        block, first = divmod(number * column.rows, layout.block_rows)
        keep = finished.mask(block)[first : first + column.rows]
        if column is layout.done:
            if not finished.knows(block):
                unused.append(key)
        elif not keep.any():
            unused.append(key)
        elif not keep.all():
            chunk = column.decode(files.read(key))
            blank = column.blank(int(np.count_nonzero(~keep)))
            if chunk[~keep].tobytes() != blank.tobytes():
                chunk[~keep] = blank
                files.write([(key, column.encode(chunk))])
    files.delete(unused)


def _stored_chunks(files: Files, column: Column) -> Iterator[tuple[str, int]]:
    for key in files.keys(column.name):
        number = key.removeprefix(f"{column.name}/c/").partition("/")[0]
        if number.isdecimal() and key == column.key(int(number)):
            yield key, int(number)
