"""A bundle: named arrays kept in one Zarr array for each data type, so that it takes few reads."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskdecomp.store import nodes
from daskdecomp.store.location import Location

_TYPES = ("float64", "int32", "int64", "uint8")

Arrays = dict[str, np.ndarray]


@dataclass
class Bundle:
    """A reference to a bundle. It remembers which local files it has checked."""

    location: Location
    path: str
    digest: str
    _layout: dict | None = field(default=None, repr=False, compare=False)
    _checked: dict = field(default_factory=dict, repr=False, compare=False)

    def __reduce__(self) -> tuple:
        return Bundle, (self.location, self.path, self.digest)

    def _key(self, dtype: str) -> str:
        return f"{self.path}/{dtype}/c/0"

    @property
    def layout(self) -> dict:
        if self._layout is None:
            self._layout = nodes.read_group(self.location, self.path, self.digest)
        return self._layout

    def is_checked(self) -> bool:
        """Whether the files are those that an earlier read found intact."""
        stamps = self._checked.items()
        return bool(stamps) and all(s is not None and self.location.stamp(self._key(t)) == s for t, s in stamps)

    def read(self, mapped: bool = False) -> tuple[Arrays, dict]:
        """The arrays and the plain values beside them."""
        layout, arrays, check = self.layout, {}, not (mapped and self.is_checked())
        with nodes.damaged(self.location, nodes.metadata_key(self.path)):
            chunks, stamps = {dtype: np.zeros(0, dtype) for dtype in _TYPES}, {}
            for dtype, (size, crc) in layout["chunks"].items():
                key = self._key(_TYPES[_TYPES.index(dtype)])
                stamps[dtype] = self.location.stamp(key) if check else self._checked[dtype]
                chunks[dtype] = nodes.read_chunk(self.location, key, dtype, size, crc, mapped, check)
            ends = dict.fromkeys(_TYPES, 0)
            for name, (dtype, start, shape) in sorted(layout["fields"].items(), key=_by_place):
                if start != ends[dtype] or min(shape, default=0) < 0:
                    raise ValueError(f"{name} does not begin where the field before it ends")
                if dtype != "float64" and len(shape) != 1:
                    raise ValueError(f"{name} holds integers, and is not a vector")
                ends[dtype] += math.prod(shape)
                arrays[name] = chunks[dtype][start : ends[dtype]].reshape(shape)
            if ends != {dtype: chunk.size for dtype, chunk in chunks.items()}:
                raise ValueError("its fields do not fill its arrays")
            self._checked = stamps
            return {name: arrays[name] for name in layout["fields"]}, dict(layout["values"])

    def prefetch(self) -> None:
        for dtype in self._checked or _TYPES:
            self.location.prefetch(self._key(dtype))


def _by_place(field: tuple[str, list]) -> tuple[int, bool]:
    _, (_, start, shape) = field
    return start, 0 not in shape


def _arrange(arrays: Arrays) -> tuple[dict[str, list[np.ndarray]], dict[str, Any]]:
    pieces: dict[str, list[np.ndarray]] = {}
    fields = {}
    for name, array in arrays.items():
        dtype = array.dtype.name
        if dtype not in _TYPES:
            raise TypeError(f"{name} has type {dtype}; a bundle holds {', '.join(_TYPES)}")
        fields[name] = [dtype, sum(piece.size for piece in pieces.get(dtype, ())), list(array.shape)]
        if array.size:
            pieces.setdefault(dtype, []).append(np.ascontiguousarray(array).reshape(-1))
    return pieces, fields


def bundle_digest(arrays: Arrays, values: dict) -> str:
    """The digest that `write_bundle` would give."""
    pieces, fields = _arrange(arrays)
    chunks = {dtype: [sum(p.size for p in group), nodes.checksum(group)] for dtype, group in pieces.items()}
    return nodes.digest({"chunks": chunks, "fields": fields, "values": values})


def write_bundle(location: Location, path: str, arrays: Arrays, values: dict) -> Bundle:
    """Write the arrays, and last the group that describes them."""
    pieces, fields = _arrange(arrays)
    chunks = {}
    for dtype, group in pieces.items():
        size = sum(piece.size for piece in group)
        nodes.write_array_metadata(location, f"{path}/{dtype}", dtype, size, size)
        chunks[dtype] = [size, nodes.write_chunk(location, f"{path}/{dtype}/c/0", group)]
    layout = {"chunks": chunks, "fields": fields, "values": values}
    return Bundle(location, path, nodes.write_group(location, path, layout))
