"""Checksummed Zarr 3 groups, arrays and chunks.

They are written and read here, not through `zarr.Array`, which reads a missing chunk as zeros and
cannot map a chunk into memory. The bytes are those that `zarr` itself would write.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Sequence
from typing import Any

import google_crc32c
import numpy as np

from daskdecomp.errors import StoreError
from daskdecomp.store.location import Location

_KEY = "daskdecomp"


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def metadata_key(path: str) -> str:
    return f"{path}/zarr.json".lstrip("/")


def write_group(location: Location, path: str, content: dict | None = None) -> str:
    """Write a group whose attributes hold `content` beside its digest, which is returned."""
    location.write(metadata_key(path), [_group(content, {})])
    return digest(content)


def commit_group(location: Location, path: str, content: dict, after: Sequence[str], plain: dict | None = None) -> None:
    """Write a group once everything below the paths `after` is on disk."""
    location.commit(metadata_key(path), _group(content, plain or {}), after)


def _group(content: dict | None, plain: dict) -> bytes:
    attributes = {} if content is None else {_KEY: content, "digest": digest(content)}
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes | plain}).encode()


def read_attributes(location: Location, path: str) -> tuple[dict, Any] | None:
    """A group's content and the digest beside it, unchecked; None if the group is not ours."""
    raw = location.read(metadata_key(path))
    if raw is None:
        return None
    with damaged(location, metadata_key(path)):
        attributes = json.loads(raw.tobytes()).get("attributes", {})
        return (dict(attributes[_KEY]), attributes.get("digest")) if _KEY in attributes else None


def read_group(location: Location, path: str, expected: str | None = None) -> dict:
    found, place = read_attributes(location, path), location.place(metadata_key(path))
    if found is None:
        raise StoreError(f"{place} is missing")
    if digest(found[0]) != found[1] or expected not in (None, found[1]):
        raise StoreError(f"{place} is damaged: its checksum does not match")
    return found[0]


@contextlib.contextmanager
def damaged(location: Location, key: str) -> Iterator[None]:
    """Report metadata of the wrong form as damage."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        raise StoreError(f"{location.place(key)} is damaged: {type(error).__name__}: {error}") from None


def write_array_metadata(location: Location, path: str, dtype: str, size: int, chunk: int) -> None:
    document = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [size],
        "data_type": dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [max(chunk, 1)]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": 0,
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}],
    }
    location.write(metadata_key(path), [json.dumps(document).encode()])


def checksum(pieces: Sequence[np.ndarray]) -> int:
    value = 0
    for piece in pieces:
        value = google_crc32c.extend(value, piece.view(np.uint8))
    return value


def write_chunk(location: Location, key: str, pieces: Sequence[np.ndarray]) -> int:
    """Write contiguous vectors as one chunk, and return its CRC-32C."""
    value = checksum(pieces)
    location.write(key, [*(piece.view(np.uint8).data for piece in pieces), value.to_bytes(4, "little")])
    return value


def read_chunk(
    location: Location, key: str, dtype: str, size: int, crc: int, mapped: bool = False, check: bool = True
) -> np.ndarray:
    if type(size) is not int:
        raise StoreError(f"the metadata of chunk {location.place(key)} is damaged: its size is {size!r}")
    raw, length = location.read(key, mapped), size * np.dtype(dtype).itemsize
    if raw is None:
        raise StoreError(f"chunk {location.place(key)} is missing")
    if raw.size != length + 4:
        raise StoreError(f"chunk {location.place(key)} is truncated or padded: {raw.size} bytes, not {length + 4}")
    if check and not checksum([raw[:length]]) == int.from_bytes(raw[length:].tobytes(), "little") == crc:
        raise StoreError(f"chunk {location.place(key)} was altered: its checksum does not match")
    return raw[:length].view(dtype)
