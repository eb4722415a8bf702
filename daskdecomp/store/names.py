"""The names of a model's columns and rows, as Zarr string arrays beside a saved result's vectors."""

import numpy as np
import zarr

from daskdecomp.model.catalog import Catalog
from daskdecomp.store.location import Location, Remote

_ARRAYS = ("column_names", "row_names")
_CHUNK = 2**16


def write_names(location: Location, catalog: Catalog) -> None:
    store = location.store if isinstance(location, Remote) else location.name
    for key, size in zip(_ARRAYS, (catalog.n_variables, catalog.n_rows), strict=True):
        if (names := getattr(catalog, key)) is None:
            continue
        with location.reporting("write", key):
            array = zarr.create_array(store, name=key, shape=(size,), chunks=(min(size, _CHUNK) or 1,), dtype=str)
            for start in range(0, size, _CHUNK):
                batch = [names.at(index) for index in range(start, min(start + _CHUNK, size))]
                array[start : start + _CHUNK] = np.array(batch, np.dtypes.StringDType())


def remove_names(location: Location) -> None:
    for key in set(_ARRAYS).intersection(location.children()):
        location.remove(key)
