"""Arrays in scratch files, for work on more data than memory holds, and the room that such work has.

The files have no name, so nothing is left of them however the process ends. They are read with plain reads, as mapped
pages would count towards the process's memory.
"""

import contextlib
import errno
import itertools
import math
import tempfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from daskdecomp.errors import StoreError
from daskdecomp.runtime.platforms import read_at
from daskdecomp.runtime.watch import heed

BLOCK = 2**17  # items handled at once; more spreads the cost of each array operation, and takes more memory
WORKING = 64 * 10**6  # bytes for the blocks, buffers and partition in hand, whatever the size of the model
_BUFFER = 2**22  # bytes that are sorted into buckets at once; with more, a bucket is read in fewer pieces


class NoRoom(Exception):
    """The work takes this many bytes, and has fewer."""

    def __init__(self, size: float, reason: str = "") -> None:
        super().__init__(size, reason)
        self.size, self.reason = size, reason


class Space:
    """A directory for tapes, and `room` bytes of memory. Unless `strict`, that is an aim: nothing is refused."""

    def __init__(self, directory: str, room: float = math.inf, strict: bool = False) -> None:
        self.directory, self.room, self.strict = directory, room, strict
        self._tapes: list[Tape] = []

    @property
    def spare(self) -> float:
        """The room for arrays that grow with the model."""
        return self.room - WORKING

    def require(self, size: float, reason: str = "") -> None:
        if self.strict and size > self.spare:
            raise NoRoom(WORKING + size, reason)

    def tape(self, dtype: Any) -> "Tape":
        with self.reporting("write"):
            self._tapes.append(Tape(self, tempfile.TemporaryFile(dir=self.directory), np.dtype(dtype)))  # noqa: SIM115
        return self._tapes[-1]

    def close(self) -> None:
        while self._tapes:
            self._tapes.pop().close()

    @contextlib.contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = f"the disk is full ({error.strerror})" if error.errno == errno.ENOSPC else error.strerror or error
            raise StoreError(f"cannot {action} scratch files in {self.directory}: {cause}") from None


class Tape:
    """An array in a file, which grows at its end."""

    def __init__(self, space: Space, file: IO[bytes], dtype: np.dtype) -> None:
        self._space, self._file, self.dtype, self.size = space, file, dtype, 0

    def extend(self, *fields: Any) -> None:
        """Append values, or records given as an array for each of their fields."""
        items = records(self.dtype, *fields)
        with self._space.reporting("write"):
            self._file.seek(self.size * self.dtype.itemsize)
            self._file.write(items.view(np.uint8).data)
            self._file.flush()
        self.size += items.size

    def read(self, start: int, stop: int) -> np.ndarray:
        items = np.empty(max(min(stop, self.size) - start, 0), self.dtype)
        with self._space.reporting("read"):
            read_at(self._file, items.view(np.uint8).data, int(start) * self.dtype.itemsize)
        return items

    def blocks(self) -> Iterator[np.ndarray]:
        return (self.read(span.start, span.stop) for span in spans(self.size))

    def close(self) -> None:
        """Give the disk its space back."""
        with contextlib.suppress(OSError):  # a full disk was reported when it was written
            self._file.close()


class Buckets:
    """Records that are put under small keys, and come back by key in the order in which they were put."""

    def __init__(self, space: Space, dtype: Any) -> None:
        self._tape = space.tape(dtype)
        self._waiting: list[tuple[np.ndarray, np.ndarray]] = []
        self._held = 0
        self._runs: list[tuple[int, np.ndarray]] = []  # the first key of each buffer, and where its keys start

    def put(self, keys: np.ndarray, *fields: Any) -> None:
        if keys.size:
            self._waiting.append((keys.astype(np.int32), items := records(self._tape.dtype, *fields)))
            self._held += items.nbytes
        if self._held >= _BUFFER:
            self._flush()

    def _flush(self) -> None:
        if not self._waiting:
            return
        keys = np.concatenate([keys for keys, _ in self._waiting])
        items = np.concatenate([items.view(f"V{items.itemsize}") for _, items in self._waiting])  # quicker to move
        self._waiting, self._held, first = [], 0, int(keys.min())
        keys -= first
        counts = np.bincount(keys)
        self._runs.append((first, self._tape.size + np.r_[0, np.cumsum(counts)]))
        order = np.argsort(keys.astype(np.min_scalar_type(counts.size)), kind="stable")  # a radix sort, if short
        self._tape.extend(items.take(order).view(self._tape.dtype))

    def _extents(self, key: int) -> Iterator[tuple[int, int]]:
        self._flush()
        for first, starts in self._runs:
            if 0 <= key - first < starts.size - 1 and starts[key - first] < starts[key - first + 1]:
                yield int(starts[key - first]), int(starts[key - first + 1])

    def count(self, key: int) -> int:
        return sum(stop - start for start, stop in self._extents(key))

    def pieces(self, key: int) -> Iterator[np.ndarray]:
        return itertools.starmap(self._tape.read, self._extents(key))

    def get(self, key: int) -> np.ndarray:
        heed()
        raw = [piece.view(np.uint8) for piece in self.pieces(key)]
        return np.concatenate([np.empty(0, np.uint8), *raw]).view(self._tape.dtype)

    def close(self) -> None:
        self._tape.close()


def records(dtype: np.dtype, *fields: Any) -> np.ndarray:
    if len(fields) == 1:
        return np.ascontiguousarray(fields[0], dtype)
    items = np.empty(len(fields[0]), dtype)
    for name, values in zip(dtype.names or (), fields, strict=True):
        items[name] = values
    return items


def spans(count: int, size: int = 0) -> Iterator[slice]:
    """Blocks of a long array, so that what is made of each is small."""
    for start in range(0, count, size := size or BLOCK):
        heed()
        yield slice(start, min(start + size, count))


def runs(starts: np.ndarray) -> Iterator[tuple[int, int]]:
    """Consecutive lines with at most a block of entries together, and longer lines alone. Line k is from starts[k]."""
    first = 0
    while first < starts.size - 1:
        stop = max(int(np.searchsorted(starts, np.int64(starts[first]) + BLOCK, side="right")) - 1, first + 1)
        yield first, stop
        first = stop
