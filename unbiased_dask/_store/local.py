"""A store in a folder: files replaced by rename, and the operating system's lock."""

import errno
import os
import secrets
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from unbiased_dask._errors import InputError
from unbiased_dask._store.files import LOCK, TEMPORARY, Files, Lock
from unbiased_dask._store.holder import Holder, in_use, lock_lost

try:
    import fcntl
except ImportError:  # Windows, where a store can still be read, and a run kept in memory or on S3
    fcntl = None  # type: ignore[assignment]

_NO_FLOCK = "writing to a folder needs a POSIX system, such as Linux, macOS or WSL"
_UNSUPPORTED = {errno.ENOSYS, errno.ENOTSUP, errno.ENOLCK, errno.EINVAL}


class LocalFiles(Files):
    def __init__(self, path: str) -> None:
        self.location = path
        # Absolute, so that the caller may change directory during a run.
        self._root = Path(os.path.expanduser(path)).absolute()

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        return [_read(self._root / key) for key in keys]

    def write(self, items: Iterable[tuple[str, bytes]], durable: bool = True) -> None:
        staged: list[tuple[Path, Path]] = []
        try:
            for key, data in items:
                temporary = self._root / f"{TEMPORARY}{secrets.token_hex(8)}"
                staged.append((temporary, self._root / key))
                temporary.write_bytes(data)
            # Syncing after all the writes lets the file system commit them together.
            for temporary, _ in staged if durable else ():
                _sync(temporary)
            folders = set()
            for temporary, target in staged:
                folders |= _make_folder(target.parent)
                os.replace(temporary, target)
        except BaseException:
            for temporary, _ in staged:
                with suppress(OSError):
                    temporary.unlink()
            raise
        for folder in folders if durable else ():
            _sync(folder)

    def delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            (self._root / key).unlink(missing_ok=True)

    def keys(self, folder: str) -> list[str]:
        return [
            f"{Path(parent).relative_to(self._root).as_posix()}/{name}"
            for parent, _, names in os.walk(self._root / folder)
            for name in names
        ]

    def names(self) -> set[str]:
        try:
            return set(os.listdir(self._root))
        except FileNotFoundError:
            return set()
        except NotADirectoryError:
            return {self._root.name} if self._root.exists() else set()

    def lock(self) -> Lock:
        if fcntl is None:
            raise InputError(f"Cannot write to the store {self.name}: {_NO_FLOCK}.")
        path = self._root / LOCK
        for folder in _make_folder(path.parent):
            # A parent of the store may be writable and yet not readable.
            with suppress(PermissionError):
                _sync(folder)
        return _FileLock(path, self.name)

    def obstacle(self) -> str | None:
        if fcntl is None:
            return _NO_FLOCK
        nearest = next(path for path in (self._root, *self._root.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            return f"{nearest} is not a folder"
        if not os.access(nearest, os.W_OK | os.X_OK):
            return f"the folder {nearest} is read-only"
        return None


def _read(path: Path, retries: int = 3) -> bytes | None:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        # NFS reports a file that another machine replaced during the read as stale.
        if error.errno == errno.ESTALE and retries:
            return _read(path, retries - 1)
        raise


def _make_folder(folder: Path) -> set[Path]:
    """Make `folder`. Returns it with the parents that gained an entry."""
    if folder.is_dir():
        return {folder}
    changed = _make_folder(folder.parent)
    folder.mkdir(exist_ok=True)
    return changed | {folder}


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


class _FileLock(Lock):
    """flock on a file that is never removed: removing it would let two writers lock two files."""

    def __init__(self, path: Path, store: str) -> None:
        self._path, self._store = path, store
        self._file = os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0)
        self._holder = Holder.claim()
        _held.add(self)
        try:
            self._acquire()
            self._file.truncate(0)
            self._file.write(self._holder.record())
            os.fsync(self._file.fileno())
        except BaseException:
            self.forget()
            raise

    def _acquire(self) -> None:
        holder = None
        # The winner of a race needs a moment to write its name.
        for _ in range(100):
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return
            except (BlockingIOError, PermissionError):
                holder = Holder.parse(_read(self._path))
                if holder is not None and holder.alive() is not False:
                    break
                holder = None
                time.sleep(0.02)
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise
                raise InputError(
                    f"The file system of {self._store} cannot lock files, so a second writer "
                    "could not be kept out. Put the store elsewhere, or mount it with locks."
                ) from error
        raise in_use(self._store, holder)

    def confirm(self) -> None:
        with suppress(FileNotFoundError):
            if self in _held and os.path.samestat(os.fstat(self._file.fileno()), self._path.stat()):
                return
        raise lock_lost(self._store)

    def release(self) -> None:
        if self in _held:
            with suppress(OSError):
                self._file.truncate(0)
                # Closing is not enough: a child between fork and exec shares the open file.
                fcntl.flock(self._file, fcntl.LOCK_UN)
            self.forget()

    def forget(self) -> None:
        """Close this process's handle, which leaves a parent's lock in place."""
        _held.discard(self)
        self._holder.retire()
        with suppress(OSError):
            self._file.close()


_held: set[_FileLock] = set()


def _forget_in_child() -> None:
    # A forked worker would otherwise keep the lock of a killed driver alive.
    for lock in list(_held):
        lock.forget()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)
