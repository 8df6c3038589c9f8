"""Parts: a JSON object with numeric arrays, in one file that is named after its contents."""

import io
import json
import re
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from unbiased_dask._store.files import RECORDS
from unbiased_dask._store.manifest import to_json

Part = tuple[dict[str, Any], dict[str, np.ndarray]]

_META = "meta.json"


def part_key(name: str, digest: str) -> str:
    """A replaced part gets a new file, so that the old one stays whole until the commit."""
    if not re.fullmatch(r"[\w-][\w.-]*", name) or not digest.isalnum():
        raise ValueError(f"{name!r} cannot name a part.")
    return f"{RECORDS}/{name}.{digest[:16]}.npz"


def encode_part(meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    # A bare ZipInfo has a fixed date, so equal parts have equal bytes.
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_META), to_json(meta))
        for name, values in arrays.items():
            array = np.asarray(values)
            if array.dtype.kind not in "biufc":
                raise TypeError(f"The array {name!r} is not numeric: {array.dtype}.")
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return buffer.getvalue()


def decode_part(data: bytes) -> Part:
    with np.lib.npyio.NpzFile(io.BytesIO(data), allow_pickle=False) as archive:
        members: dict[str, Any] = dict(archive)
    return json.loads(members.pop(_META)), members
