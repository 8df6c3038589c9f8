"""What the store needs from the place that holds its files, and the place in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from unbiased_dask._store.holder import Holder

RECORDS = "records"
LOCK = f"{RECORDS}/writer.lock"
TEMPORARY = f"{RECORDS}/partial-"


class Lock(ABC):
    """The right to write, from its construction until `release`."""

    @abstractmethod
    def confirm(self) -> None:
        """Raise `RunError` if the lock has passed to another writer."""

    @abstractmethod
    def release(self) -> None:
        """Give the lock up. It never fails."""


class Files(ABC):
    """Files by key, such as "value/c/0/0". Every failure is an `OSError`."""

    location: str | None

    @property
    def name(self) -> str:
        return self.location or "in memory"

    @abstractmethod
    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        """Whole files, with None for each that is absent."""

    def read(self, key: str) -> bytes | None:
        return self.read_many([key])[0]

    @abstractmethod
    def write(self, items: Iterable[tuple[str, bytes]], durable: bool = True) -> None:
        """Replace each file atomically, in any order. `durable` files outlast a power cut."""

    @abstractmethod
    def delete(self, keys: Iterable[str]) -> None:
        """Remove those of the files that exist."""

    @abstractmethod
    def keys(self, folder: str) -> list[str]:
        """Every file under a top-level folder, at any depth."""

    @abstractmethod
    def names(self) -> set[str]:
        """The top-level files and folders."""

    @abstractmethod
    def lock(self) -> Lock:
        """Take the writer's lock, or raise an `InputError` that names its holder."""

    def holder(self) -> Holder | None:
        """Who last took the lock and has not given it back. That process may be dead."""
        return Holder.parse(self.read(LOCK))

    def obstacle(self) -> str | None:
        """Why nothing could be written here, if that shows without trying."""
        return None


class _Unshared(Lock):
    def confirm(self) -> None:
        """No other writer can reach a store in memory."""

    def release(self) -> None:
        """Nothing was taken."""


class MemoryFiles(Files):
    def __init__(self) -> None:
        self.location = None
        self._files: dict[str, bytes] = {}

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        return [self._files.get(key) for key in keys]

    def write(self, items: Iterable[tuple[str, bytes]], durable: bool = True) -> None:
        for key, data in items:
            self._files[key] = data

    def delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._files.pop(key, None)

    def keys(self, folder: str) -> list[str]:
        return [key for key in self._files if key.startswith(f"{folder}/")]

    def names(self) -> set[str]:
        return {key.partition("/")[0] for key in self._files}

    def lock(self) -> Lock:
        return _Unshared()
