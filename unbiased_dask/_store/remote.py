"""A store at any other fsspec URL. fsspec has no conditional write, so the lock is advisory."""

import posixpath
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

import fsspec

from unbiased_dask._errors import InputError
from unbiased_dask._store.files import LOCK
from unbiased_dask._store.holder import Holder
from unbiased_dask._store.lease import LeasedFiles, LockState

_SETTLE_SECONDS = 0.25


class FsspecFiles(LeasedFiles):
    def __init__(self, url: str) -> None:
        self.location = url
        try:
            self._fs, root = fsspec.url_to_fs(url)
        except (ImportError, ValueError, OSError) as error:
            raise InputError(
                f"Cannot open the store {url}: {str(error).rstrip('.')}. Check the URL."
            ) from error
        self._prefix = root.rstrip("/") + "/"

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        found: dict[str, bytes] = {}
        for key in keys:
            with self._request(), suppress(FileNotFoundError):
                found[key] = self._fs.cat_file(self._prefix + key)
        return [found.get(key) for key in keys]

    def write(self, items: Iterable[tuple[str, bytes]], durable: bool = True) -> None:
        for key, data in items:
            self.guard()
            self._put(key, data)

    def delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            self.guard()
            with self._request(), suppress(FileNotFoundError):
                self._fs.rm_file(self._prefix + key)

    def keys(self, folder: str) -> list[str]:
        with self._request():
            paths = self._fs.find(self._prefix + folder)
        return [path.removeprefix(self._prefix) for path in paths]

    def names(self) -> set[str]:
        with self._request(), suppress(FileNotFoundError):
            paths = self._fs.ls(self._prefix, detail=False)
            return {posixpath.basename(path.rstrip("/")) for path in paths if path != self._prefix}
        return set()

    def lock_state(self) -> LockState:
        record = self.read(LOCK)
        return LockState(Holder.parse(record), None if record is None else record.hex())

    def swap_lock(self, version: str | None, record: bytes) -> str | None:
        if self.lock_state().version != version:
            return None
        self._put(LOCK, record)
        if self.lease is None:
            # Of two writers that both saw a free lock, the one that wrote first finds out here.
            time.sleep(_SETTLE_SECONDS)
            if self.read(LOCK) != record:
                return None
        return record.hex()

    def _put(self, key: str, data: bytes) -> None:
        path = self._prefix + key
        with self._request():
            self._fs.makedirs(posixpath.dirname(path), exist_ok=True)
            self._fs.pipe_file(path, data)

    @contextmanager
    def _request(self) -> Iterator[None]:
        try:
            self._fs.invalidate_cache()
            yield
        except OSError:
            raise
        except Exception as error:
            # Each of fsspec's back ends lets its own library's exceptions through.
            raise OSError(str(error) or type(error).__name__) from error
