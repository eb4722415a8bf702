"""The names of a model's columns and rows: pages in a problem, and Zarr string arrays beside a result's vectors."""

import functools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from daskdecomp.model.catalog import Catalog, PagedNames
from daskdecomp.runtime.watch import heed
from daskdecomp.store import nodes
from daskdecomp.store.bundle import Bundle, write_bundle
from daskdecomp.store.keys import NAMES
from daskdecomp.store.location import Location

_CHUNK = 2**16
# More names than this leave the root for pages, which are read only when one of their names is wanted.
PAGE = 2**16


def write_pages(location: Location, prefix: str, names: Sequence[str]) -> dict:
    """Write a bundle for each page, and return what `open_pages` needs."""
    digests = []
    for number, start in enumerate(range(0, len(names), PAGE)):
        heed("writing names")
        text = json.dumps(list(names[start : start + PAGE]), separators=(",", ":")).encode()
        digests.append(
            write_bundle(location, f"{prefix}-{number}", {"names": np.frombuffer(text, np.uint8)}, {}).digest
        )
    return {"count": len(names), "page": PAGE, "digests": digests}


def open_pages(location: Location, prefix: str, listing: dict) -> PagedNames:
    count, page, digests = listing["count"], listing["page"], listing["digests"]
    if type(count) is not int or type(page) is not int or min(count, page) < 1 or len(digests) != -(-count // page):
        raise ValueError("its pages do not hold its names")
    return PagedNames(count, page, functools.partial(_read_page, location, prefix, listing))


def _read_page(location: Location, prefix: str, listing: dict, number: int) -> list[str]:
    path = f"{prefix}-{number}"
    arrays, _ = Bundle(location, path, listing["digests"][number]).read()
    with nodes.damaged(location, path):
        names = json.loads(arrays["names"].tobytes())
        size = min(listing["page"], listing["count"] - number * listing["page"])
        if type(names) is not list or len(names) != size or set(map(type, names)) != {str}:
            raise ValueError(f"it is not a list of {size} names")
    return names


def write_names(location: Location, catalog: Catalog) -> None:
    """Zarr only encodes each chunk. The metadata is written last, so that an array which opens is whole."""
    import zarr

    for key, size in zip(NAMES, (catalog.n_variables, catalog.n_rows), strict=True):
        if (names := getattr(catalog, key)) is None:
            continue
        encoded: dict[str, Any] = {}
        array = zarr.create_array(encoded, shape=(size,), chunks=(min(size, _CHUNK) or 1,), dtype=str)
        metadata = encoded.pop("zarr.json")
        for start in range(0, size, _CHUNK):
            batch = names.between(start, min(start + _CHUNK, size))
            array[start : start + _CHUNK] = np.array(batch, np.dtypes.StringDType())
            for chunk in list(encoded):
                location.write(f"{key}/{chunk}", [encoded.pop(chunk).to_bytes()])
        location.write(f"{key}/zarr.json", [metadata.to_bytes()])


def remove_names(location: Location) -> None:
    for key in sorted(set(NAMES).intersection(location.children())):
        location.remove(f"{key}/zarr.json")
        location.remove(key)
