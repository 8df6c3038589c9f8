"""From a path or URL to the files behind it."""

import os
from urllib.parse import unquote

from .._errors import InputError
from ._files import Files, MemoryFiles
from ._local import LocalFiles

Location = str | os.PathLike[str]


def files_at(location: Location | None) -> Files:
    if location is None:
        return MemoryFiles()
    text = os.fspath(location)
    scheme, separator, rest = text.partition("://")
    if not (rest if separator else text):
        raise InputError(f"The store's name {text!r} is empty. Give a path or a URL.")
    if not separator:
        return LocalFiles(text)
    if scheme.lower() in ("file", "local"):
        # fsspec would write these files in place, where a kill could tear them.
        return LocalFiles(unquote(rest[9:] if rest.startswith("localhost/") else rest))
    # Imported late, so that local stores do not pay for asyncio and fsspec.
    if scheme.lower() in ("s3", "s3a"):
        from ._s3 import S3Files

        return S3Files(text)
    from ._fsspec import FsspecFiles

    return FsspecFiles(text)
