"""The one writer of a store."""

import copy
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import TracebackType
from typing import Any

import numpy as np

from unbiased_dask._errors import RunError
from unbiased_dask._store.arrays import BadChunk, Column
from unbiased_dask._store.creation import lay_out, refuse_unless_free
from unbiased_dask._store.failures import START_AGAIN, Damaged, reading, writing
from unbiased_dask._store.files import Files, Lock
from unbiased_dask._store.index_set import IndexSet
from unbiased_dask._store.layout import by_chunk, new_layout
from unbiased_dask._store.locations import Location, files_at
from unbiased_dask._store.manifest import (
    Manifest,
    as_ranges,
    digest,
    from_json,
    load_manifest,
    save_manifest,
    to_json,
)
from unbiased_dask._store.parts import Part, encode_part, part_key
from unbiased_dask._store.reader import Reader
from unbiased_dask._store.repair import repair
from unbiased_dask._store.rows import Columns, Rows, check_values, widened
from unbiased_dask._types import Integers

_FLUSH_SECONDS = 1.0
_FLUSH_BYTES = 2**24


class Writer:
    """Holds the store's lock until it is closed. Use it from one thread, in a `with` block."""

    def __init__(
        self, files: Files, lock: Lock, manifest: Manifest, finished: IndexSet, repairs: list[str]
    ) -> None:
        self._files = files
        self._lock = lock
        self._manifest = manifest
        self._layout = manifest.layout
        self._finished = finished
        self._buffer: list[Columns] = []
        self._closed = False
        self._flushed = time.monotonic()
        self.location = files.location
        self.repairs = repairs
        self.buffered_bytes = 0

    @classmethod
    def create(
        cls,
        location: Location | None,
        *,
        run: Mapping[str, Any],
        problem: Part,
        value_shape: Sequence[int],
        component_names: Sequence[str],
        time_labels: Sequence[float | str] | None,
        bias_term: bool,
    ) -> "Writer":
        """Make a new store, in memory if `location` is None."""
        layout, coordinates = new_layout(value_shape, component_names, time_labels, bias_term)
        data = encode_part(*problem)
        manifest = Manifest(
            commit=0,
            length=0,
            blocks=[],
            layout=layout,
            coordinates={name: digest(chunk) for name, chunk in coordinates.items()},
            parts={"problem": digest(data)},
            run=from_json(to_json(dict(run))),
        )
        files = files_at(location)
        refuse_unless_free(files)
        with writing(files.name, START_AGAIN), _locked(files) as lock:
            lay_out(files, manifest, coordinates, {part_key("problem", digest(data)): data})
            return cls(files, lock, manifest, IndexSet(layout.block_rows), [])

    @classmethod
    def open(cls, location: Location) -> "Writer":
        """Lock, verify and heal a store. Damaged rows become unfinished: see `repairs`."""
        files = files_at(location)
        # Locking writes a file, which must not land in a folder that is no store.
        with reading(files.name):
            load_manifest(files)
        with writing(files.name), _locked(files) as lock:
            manifest = load_manifest(files)
            return cls(files, lock, manifest, *repair(files, manifest))

    def __enter__(self) -> "Writer":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            self.close()
        except Exception as failure:
            if error is None:
                raise
            error.add_note(f"The last samples were not saved. {failure}")

    def close(self) -> None:
        """Flush and unlock."""
        if not self._closed:
            try:
                self.flush()
            finally:
                self._closed = True
                self._lock.release()

    @property
    def run(self) -> dict[str, Any]:
        return copy.deepcopy(self._manifest.run)

    @property
    def finished(self) -> int:
        """The number of samples that are stored or buffered."""
        return len(self._finished)

    def pending(self, start: int, stop: int) -> Integers:
        """The indices in [start, stop) that are neither stored nor buffered, ascending."""
        return self._finished.missing(start, stop)

    def reader(self) -> Reader:
        """A view of what is flushed. It stays usable after the writer is closed."""
        return Reader(self._files, self._manifest)

    def update_run(self, **fields: Any) -> None:
        """Replace top-level entries of `run`, atomically and durably. Rows are not flushed."""
        run = from_json(to_json(self._manifest.run | fields))
        with self._writing():
            self._commit(run=run)

    def save_part(
        self, name: str, meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> None:
        """Add or replace a part, atomically and durably."""
        data = encode_part(meta, arrays)
        old, new = self._manifest.parts.get(name), digest(data)
        with self._writing():
            self._files.write([(part_key(name, new), data)])
            self._commit(parts=self._manifest.parts | {name: new})
            if old is not None and old != new:
                self._files.delete([part_key(name, old)])

    def drop_part(self, name: str) -> None:
        """Remove a part, if it exists."""
        parts = dict(self._manifest.parts)
        if name in parts:
            key = part_key(name, parts.pop(name))
            with self._writing():
                self._commit(parts=parts)
                self._files.delete([key])

    def add(self, rows: Rows) -> None:
        """Buffer a copy of `rows`. An index that is already stored or buffered keeps its row."""
        self._require_open()
        columns = widened(vars(rows))
        self._validate(columns)
        index, first = np.unique(columns["index"], return_index=True)
        fresh = first[~self._finished.contains(index)]
        if len(fresh):
            columns = {name: column.take(fresh, axis=0) for name, column in columns.items()}
            # Buffered before it is counted: Ctrl-C in between must not leave a row without data.
            self._buffer.append(columns)
            self._finished.add(columns["index"])
            self.buffered_bytes += sum(column.nbytes for column in columns.values())

    def flush_if_due(self) -> None:
        """Flush if the buffered rows are many, or the last flush was long ago."""
        if time.monotonic() - self._flushed > _FLUSH_SECONDS or self.buffered_bytes > _FLUSH_BYTES:
            self.flush()

    def flush(self) -> None:
        """Make every buffered row durable. After a failure or Ctrl-C it can be called again."""
        if not self._buffer:
            return
        layout = self._layout
        rows = self._sorted_buffer()
        index = rows["index"]
        self._finished.add(index)
        blocks = [block for block, _ in by_chunk(index, layout.block_rows)]
        length = max(self._manifest.length, int(index[-1]) + 1)
        with self._writing():
            self._files.write(self._data_chunks(rows))
            self._files.write(
                (layout.done.key(block), layout.done.encode(self._finished.mask(block)))
                for block in blocks
            )
            ranges = as_ranges({*self._manifest.block_numbers(), *blocks})
            self._commit(length=length, blocks=ranges)
            # These repeat what the root says and are healed from it, so they need no fsync.
            self._files.write(
                ((f"{c.name}/zarr.json", to_json(c.metadata(length))) for c in layout.columns),
                durable=False,
            )
        self._buffer = []
        self.buffered_bytes = 0
        self._flushed = time.monotonic()

    def _validate(self, columns: Columns) -> None:
        count = len(columns["index"])
        expected = {name: (count, *a.shape[1:]) for name, a in self._layout.no_rows().items()}
        shapes = {name: column.shape for name, column in columns.items()}
        if shapes != expected:
            raise ValueError(f"This store takes rows of shapes {expected}, not {shapes}.")
        if (columns["index"] < 0).any():
            raise ValueError("A sample's index cannot be negative.")
        for name in ("level", "particle_level"):
            if (columns[name] != columns[name].astype(np.int16)).any():
                raise ValueError(f"A sample's {name} must fit in 16 bits.")

    def _sorted_buffer(self) -> Columns:
        index = np.concatenate([batch["index"] for batch in self._buffer])
        order = None if (index[1:] > index[:-1]).all() else np.unique(index, return_index=True)[1]
        rows = {}
        for name in self._buffer[0]:
            column = np.concatenate([batch[name] for batch in self._buffer])
            rows[name] = column if order is None else column.take(order, axis=0)
        return rows

    def _data_chunks(self, rows: Columns) -> Iterator[tuple[str, bytes]]:
        layout, index = self._layout, rows["index"]
        rows["check"] = np.empty(len(index), np.uint64)
        # Chunk by chunk, the hash's temporaries stay small and in the cache.
        for number, span in by_chunk(index, layout.value_rows):
            piece = {name: column[span] for name, column in rows.items()}
            rows["check"][span] = check_values(piece, layout.salt)
            yield from self._merged(layout.vectors, number, piece)
        for number, span in by_chunk(index, layout.block_rows):
            piece = {name: column[span] for name, column in rows.items()}
            yield from self._merged(layout.scalars, number, piece)

    def _merged(
        self, columns: list[Column], number: int, rows: Columns
    ) -> Iterator[tuple[str, bytes]]:
        """Chunk `number` of each column, with `rows` put beside the rows that it already holds."""
        size = columns[0].rows
        offsets = rows["index"] - number * size
        block, first = divmod(number * size, self._layout.block_rows)
        has_others = self._finished.mask(block)[first : first + size].sum() > len(offsets)
        keys = [column.key(number) for column in columns]
        stored = self._files.read_many(keys) if has_others else [None] * len(keys)
        for column, key, data in zip(columns, keys, stored, strict=True):
            chunk = rows[column.name]
            if len(offsets) < size:
                try:
                    chunk = column.decode(data) if has_others else column.blank()
                except BadChunk as fault:
                    raise Damaged(
                        f"The store {self._files.name} was damaged during the run: {key} {fault}. "
                        "It can be resumed with `resume`, which computes those samples again."
                    ) from fault
                chunk[offsets] = rows[column.name]
            yield key, column.encode(chunk)

    def _commit(self, **changes: Any) -> None:
        manifest = replace(self._manifest, commit=self._manifest.commit + 1, **changes)
        save_manifest(self._files, manifest)
        self._manifest = manifest

    def _require_open(self) -> None:
        if self._closed:
            raise RunError(f"The writer of the store {self._files.name} is closed.")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        self._require_open()
        with writing(self._files.name):
            self._lock.confirm()
            yield


@contextmanager
def _locked(files: Files) -> Iterator[Lock]:
    """Take the lock, and keep it unless the block fails."""
    lock = files.lock()
    try:
        yield lock
    except BaseException:
        lock.release()
        raise
