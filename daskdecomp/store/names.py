"""The names of a model's columns and rows, as Zarr string arrays beside a saved result's vectors."""

from typing import Any

import numpy as np

from daskdecomp.model.catalog import Catalog
from daskdecomp.store.keys import NAMES
from daskdecomp.store.location import Location

_CHUNK = 2**16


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
            batch = [names.at(index) for index in range(start, min(start + _CHUNK, size))]
            array[start : start + _CHUNK] = np.array(batch, np.dtypes.StringDType())
            for chunk in list(encoded):
                location.write(f"{key}/{chunk}", [encoded.pop(chunk).to_bytes()])
        location.write(f"{key}/zarr.json", [metadata.to_bytes()])


def remove_names(location: Location) -> None:
    for key in sorted(set(NAMES).intersection(location.children())):
        location.remove(f"{key}/zarr.json")
        location.remove(key)
