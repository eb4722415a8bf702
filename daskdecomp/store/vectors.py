"""Long vectors in the user's order, held as shards in memory or in a store."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from daskdecomp.model.partition import Positions, span
from daskdecomp.store import nodes
from daskdecomp.store.location import Location

CHUNK = 2**20


def check_block_starts(starts: np.ndarray, size: int) -> None:
    if starts.ndim != 1 or starts[-1:].tolist() != [size] or not (np.diff(np.r_[0, starts]) >= 0).all():
        raise ValueError("block_starts does not ascend to the end of x")


class Shard(Protocol):
    @property
    def span(self) -> tuple[int, int]: ...

    def load(self) -> tuple[Positions, np.ndarray]: ...


@dataclass(frozen=True)
class HeldShard:
    positions: Positions
    values: np.ndarray

    @property
    def span(self) -> tuple[int, int]:
        return span(self.positions)

    def load(self) -> tuple[Positions, np.ndarray]:
        return self.positions, self.values

    def place(self, out: np.ndarray, start: int) -> None:
        """Copy in the values that belong in `out`, which begins at position `start`."""
        positions, stop = self.positions, start + out.size
        if not isinstance(positions, range):
            inside = (positions >= start) & (positions < stop)
            out[positions[inside] - start] = self.values[inside]
        elif (first := max(positions.start, start)) < (last := min(positions.stop, stop)):
            out[first - start : last - start] = self.values[first - positions.start : last - positions.start]


@dataclass(frozen=True)
class ChunkShard:
    """A chunk of a saved result. The last one is padded to `size`."""

    span: tuple[int, int]
    location: Location
    key: str
    size: int
    crc: int

    def load(self) -> tuple[Positions, np.ndarray]:
        values = nodes.read_chunk(self.location, self.key, "float64", self.size, self.crc)
        return range(*self.span), values[: self.span[1] - self.span[0]]


@dataclass(frozen=True)
class Vector:
    size: int
    shards: Sequence[Shard]

    @classmethod
    def of(cls, values: np.ndarray) -> "Vector":
        return cls(values.size, [HeldShard(range(values.size), values)])

    def restrict(self, start: int, stop: int) -> "Vector":
        """The same vector with only what is needed to read from `start` to `stop`."""
        shards: list[Shard] = []
        for shard in self.shards:
            first, last = max(shard.span[0], start), min(shard.span[1], stop)
            if first < last and isinstance(shard, HeldShard) and isinstance(shard.positions, range):
                shard = HeldShard(range(first, last), shard.values[first - shard.span[0] : last - shard.span[0]])
            if first < last:
                shards.append(shard)
        return replace(self, shards=shards)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        stop = self.size if stop is None else stop
        out = np.zeros(stop - start)
        for shard in self.restrict(start, stop).shards:
            HeldShard(*shard.load()).place(out, start)
        return out

    def take(self, positions: Positions) -> np.ndarray:
        """The entries at the positions, with 0 for a position of -1."""
        start, stop = span(positions)
        if isinstance(positions, range):
            return self.read(start, stop)
        out = np.zeros(positions.size)
        for first in range(start, stop, 4 * CHUNK):
            inside = (positions >= first) & (positions < first + 4 * CHUNK)
            if inside.any():
                out[inside] = self.read(first, min(first + 4 * CHUNK, stop))[positions[inside] - first]
        return out
