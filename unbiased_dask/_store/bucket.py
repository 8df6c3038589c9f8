"""A store on S3, through s3fs. Every request ends within a deadline."""

import asyncio
import concurrent.futures
import errno
import functools
import itertools
import os
from collections.abc import Coroutine, Iterable, Sequence
from email.utils import parsedate_to_datetime
from typing import Any

from unbiased_dask._errors import InputError
from unbiased_dask._store.files import LOCK
from unbiased_dask._store.holder import Holder
from unbiased_dask._store.lease import LeasedFiles, LockState

ATTEMPTS = 3
SILENCE_SECONDS = 10.0
# A server that never accepts an upload trips no socket timeout, so each batch has a deadline.
_SLOWEST_BYTES_PER_SECOND = 250_000
_LARGEST_DOWNLOAD = 2**26
_AT_ONCE = 10
_LOST_RACE = {"PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"}


class S3Files(LeasedFiles):
    def __init__(self, url: str) -> None:
        self.location = url
        self._bucket, _, path = url.partition("://")[2].strip("/").partition("/")
        self._prefix = f"{path}/" if path else ""
        try:
            import fsspec.config
            import s3fs  # noqa: F401
        except ImportError as error:
            raise InputError(
                f"The store {url} needs s3fs. Install the extra `s3`: "
                "pip install 'unbiased-dask[s3]'."
            ) from error
        variables = sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))
        settings = (os.getpid(), variables, fsspec.config.conf.get("s3"), ATTEMPTS, SILENCE_SECONDS)
        self._fs = _file_system(repr(settings))

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        return [data for data, _ in self._run([self._get(key) for key in keys], _LARGEST_DOWNLOAD)]

    def write(self, items: Iterable[tuple[str, bytes]], durable: bool = True) -> None:
        remaining = iter(items)
        while batch := list(itertools.islice(remaining, _AT_ONCE)):
            self.guard()
            size = sum(len(data) for _, data in batch)
            self._run([self._call("put_object", key, Body=data) for key, data in batch], size)

    def delete(self, keys: Iterable[str]) -> None:
        remaining = iter(keys)
        while batch := list(itertools.islice(remaining, _AT_ONCE)):
            self.guard()
            self._run([self._call("delete_object", key) for key in batch])

    def keys(self, folder: str) -> list[str]:
        return self._list(Prefix=f"{self._prefix}{folder}/")

    def names(self) -> set[str]:
        # Consoles make an empty object with the folder's own name.
        return {key.rstrip("/") for key in self._list(Prefix=self._prefix, Delimiter="/") if key}

    def lock_state(self) -> LockState:
        [(data, reply)] = self._run([self._get(LOCK)])
        if data is None:
            return LockState(None, None)
        now = reply["ResponseMetadata"]["HTTPHeaders"].get("date")
        # Both times are rounded to a second.
        age = (parsedate_to_datetime(now) - reply["LastModified"]).total_seconds() - 1 if now else 0
        return LockState(Holder.parse(data), reply["ETag"], age)

    def swap_lock(self, version: str | None, record: bytes) -> str | None:
        condition = {"IfNoneMatch": "*"} if version is None else {"IfMatch": version}
        try:
            [reply] = self._run([self._call("put_object", LOCK, Body=record, **condition)])
        except OSError as error:
            if _code(error) in _LOST_RACE:
                return None
            raise
        return reply["ETag"]

    def _list(self, **query: str) -> list[str]:
        keys: list[str] = []
        while True:
            [page] = self._run([self._call("list_objects_v2", None, **query)])
            keys += [entry["Key"] for entry in page.get("Contents", [])]
            keys += [entry["Prefix"] for entry in page.get("CommonPrefixes", [])]
            if not page.get("IsTruncated"):
                return [key.removeprefix(self._prefix) for key in keys]
            query["ContinuationToken"] = page["NextContinuationToken"]

    async def _call(self, method: str, key: str | None, **arguments: Any) -> Any:
        if key is not None:
            arguments["Key"] = self._prefix + key
        try:
            return await self._fs._call_s3(method, Bucket=self._bucket, **arguments)
        except OSError as error:
            if _code(error) == "NoSuchBucket":
                raise InputError(
                    f"The bucket of the store {self.name} does not exist. "
                    "Check its name, or create the bucket."
                ) from error
            raise

    async def _get(self, key: str) -> tuple[bytes | None, Any]:
        # One request: `cat_file` may fetch in ranges, which could mix two versions of a file.
        try:
            reply = await self._call("get_object", key)
        except FileNotFoundError:
            return None, None
        try:
            return await reply["Body"].read(), reply
        finally:
            reply["Body"].close()

    def _run(self, requests: list[Coroutine[Any, Any, Any]], size: int = 0) -> list[Any]:
        seconds = (ATTEMPTS + 1) * SILENCE_SECONDS + size / _SLOWEST_BYTES_PER_SECOND

        async def together() -> list[Any]:
            limited = (asyncio.wait_for(request, seconds) for request in requests)
            return await asyncio.gather(*limited, return_exceptions=True)

        future = asyncio.run_coroutine_threadsafe(together(), self._fs.loop)
        try:
            replies = future.result()
        finally:
            # After Ctrl-C, a write still in flight could land on top of the last flush.
            concurrent.futures.wait([future])
        for reply in replies:
            if isinstance(reply, InputError) or _code(reply) in _LOST_RACE:
                raise reply
            if isinstance(reply, BaseException):
                # The next store gets a new session, in case the credentials have been renewed.
                _file_system.cache_clear()
                number = errno.EACCES if isinstance(reply, PermissionError) else errno.EIO
                reason = getattr(reply, "strerror", None) or str(reply) or "no answer in time"
                raise OSError(number, f"the S3 request failed: {reason}") from reply
        return replies


@functools.lru_cache(maxsize=1)
def _file_system(settings: str) -> Any:
    """fsspec's own cache would keep a session whose `settings` have changed since."""
    import fsspec.config
    import s3fs

    limits = {
        "connect_timeout": SILENCE_SECONDS,
        "read_timeout": SILENCE_SECONDS,
        "retries": {"mode": "standard", "total_max_attempts": ATTEMPTS},
    }
    limits |= fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    file_system = s3fs.S3FileSystem(config_kwargs=limits, skip_instance_cache=True)
    # botocore already retries, and s3fs would multiply its attempts by five.
    file_system.retries = 1
    return file_system


def _code(error: object) -> str | None:
    """S3's name for the failure that s3fs translated into `error`."""
    response = getattr(getattr(error, "__cause__", None), "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None
