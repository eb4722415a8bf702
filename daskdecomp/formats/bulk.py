"""Reading a large file many lines at a time, with arrays for its names, numbers and bounds.

The bulk parsers know the common syntax only, and word no errors. Whatever else they meet sends the whole file to the
parser that reads line by line, which defines the format.
"""

import contextlib
import itertools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daskdecomp.errors import InputError
from daskdecomp.formats import scanning
from daskdecomp.formats.bounds import StatedBounds
from daskdecomp.formats.names import PackedNames
from daskdecomp.formats.text import INFINITE_BOUND, Numbers, Source
from daskdecomp.runtime.watch import heed

T = TypeVar("T")

CHUNK = 2**18  # characters; more spreads the cost of each array operation, and fewer stay in the cache
LARGE = 2**20  # characters; a shorter file is read line by line in less time than the kernels take to compile

# Blanks outside ASCII, typeset signs, and letters whose other case is ASCII.
_SPECIAL = re.compile(
    "[\x85\u1680\u2000-\u200a\u2028\u2029\u205f\u3000\u2010-\u2015\u2212\u2264\u2265\u221e\xd7"
    "\u0130\u0131\u017f\u212a\ufb00-\ufb06]"
)


class Unusual(Exception):
    """The text is wrong, or outside what the bulk parsers know."""


def require(condition: Any) -> None:
    """All of `condition` holds in a usual file."""
    if not np.all(condition):
        raise Unusual


def if_large_and_usual(path: Path, read: Callable[[Path], T]) -> T | None:
    with contextlib.suppress(Unusual, InputError):
        with Source(path) as source:
            large = any(size >= LARGE for size in itertools.accumulate(map(len, source.texts)))
        return read(path) if large else None
    return None


def as_bytes(text: str) -> bytes:
    require(text.isascii() or not _SPECIAL.search(text))
    return (text + "\n").encode()


def as_bounds(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < INFINITE_BOUND, values, np.copysign(math.inf, values))


class Words(NamedTuple):
    """Word k is data[starts[k]:ends[k]]."""

    data: bytes
    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def of_lines(cls, data: bytes) -> "Words":
        """Each line is a word."""
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == scanning.NEWLINE).astype(np.int32)
        return cls(data, np.append(np.int32(0), ends + 1)[:-1], ends)

    @property
    def codes(self) -> np.ndarray:
        return np.frombuffer(self.data, np.uint8)

    def take(self, which: np.ndarray) -> "Words":
        return Words(self.data, self.starts[which], self.ends[which])

    def text(self, k: int) -> str:
        return self.data[self.starts[k] : self.ends[k]].decode()

    def texts(self) -> list[str]:
        return [self.data[p:q].decode() for p, q in zip(self.starts.tolist(), self.ends.tolist(), strict=True)]

    def line(self, k: int) -> tuple[int, str]:
        """Where the line of word k starts, and its text."""
        start = self.data.rfind(b"\n", 0, self.starts[k]) + 1
        return start, self.data[start : self.data.index(b"\n", start)].decode()

    def numbers(self) -> np.ndarray:
        """Their values, which may be infinite."""
        heed("reading")
        values, long = np.empty(self.starts.size), np.empty(len(self.data) + self.starts.size, np.uint8)
        used = scanning.parse_numbers(self.codes, self.starts, self.ends, values, long)
        values[np.isinf(values)] = np.fromiter(map(float, long[:used].tobytes().split()), float)
        other, spelled = np.flatnonzero(np.isnan(values)), Numbers(bounds=True)
        values[other] = [spelled[self.text(k)] for k in other.tolist()]
        return values


class Pile:
    """An array that grows at its end, in place. It cannot grow while a view of it is held."""

    def __init__(self, dtype: type) -> None:
        self._bytes, self._dtype = bytearray(), np.dtype(dtype)
        self.size = 0

    @property
    def array(self) -> np.ndarray:
        return self.with_room(0)[: self.size]

    def with_room(self, more: int) -> np.ndarray:
        if (lacking := (self.size + more) * self._dtype.itemsize - len(self._bytes)) > 0:
            self._bytes += bytes(lacking)
        return np.frombuffer(self._bytes, self._dtype)

    def extend(self, values: Any) -> None:
        self.with_room(len(values))[self.size : self.size + len(values)] = values
        self.size += len(values)


class Scratch:
    """Rows of integers for a scanner's output, used again for each text."""

    def __init__(self, rows: int) -> None:
        self._rows = [np.empty(0, np.int32)] * rows

    def rows(self, size: int) -> list[np.ndarray]:
        if self._rows[0].size < size:
            self._rows = [np.empty(size + size // 8, np.int32) for _ in self._rows]
        return self._rows


class NameTable:
    """Names, numbered as they are first added."""

    def __init__(self) -> None:
        self._slots, self._offsets, self._letters = np.zeros(1, np.int64), Pile(np.int64), Pile(np.uint8)
        self._offsets.extend([0])

    def __len__(self) -> int:
        return self._offsets.size - 1

    def __contains__(self, name: str) -> bool:
        return bool(self.find(Words.of_lines(f"{name}\n".encode()))[0] >= 0)

    def find(self, words: Words, add: bool = False) -> np.ndarray:
        """The number of each word, or -1 for one that is neither known nor to be added."""
        heed("reading")
        places = np.empty(words.starts.size, np.int64)
        names, size = (places.size, int((words.ends - words.starts).sum())) if add else (0, 0)
        if self._slots.size <= (needed := 4 * (len(self) + names) // 3):
            old, self._slots = self._slots, np.zeros(1 << needed.bit_length(), np.int64)
            scanning.move_slots(old, self._slots)
        offsets, letters = self._offsets.with_room(names), self._letters.with_room(size + names)
        count = scanning.find_names(
            words.codes, words.starts, words.ends, self._slots, offsets, letters, len(self), add, places
        )
        self._offsets.size, self._letters.size = count + 1, int(offsets[count])
        return places

    @property
    def names(self) -> PackedNames:
        return PackedNames(self._letters.array, self._offsets.array)

    def close(self) -> PackedNames:
        """The names. Nothing can be found afterwards, which frees memory."""
        del self._slots
        return self.names


def are_new(places: np.ndarray, known: int) -> np.ndarray:
    """Which are the first mentions of names, of which there were `known` before."""
    return places > np.maximum.accumulate(np.append(known - 1, places))[:-1]


class BulkBounds:
    """Bounds, of which a usual file states each side once."""

    def __init__(self) -> None:
        self._lower, self._upper = Pile(np.float64), Pile(np.float64)
        self._negative: dict[int, int] = {}

    def add(self, n_columns: int, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray, lines: np.ndarray) -> None:
        """A side that a line leaves alone is NaN."""
        require((lower != math.inf) & (upper != -math.inf))
        for pile, values in ((self._lower, lower), (self._upper, upper)):
            pile.extend(np.full(n_columns - pile.size, math.nan))
            given = ~np.isnan(values)
            set_once(pile.array, columns[given], values[given])
        negative = (upper < 0) & np.isnan(self._lower.array[columns])
        self._negative.update(zip(columns[negative].tolist(), lines[negative].tolist(), strict=True))

    def stated(self, n_columns: int) -> StatedBounds:
        for pile in (self._lower, self._upper):
            pile.extend(np.full(n_columns - pile.size, math.nan))
        lower = self._lower.array
        below = {column: line for column, line in self._negative.items() if math.isnan(lower[column])}
        return StatedBounds(lower, self._upper.array, below)


def set_once(stated: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """Fill places that are still NaN and all differ."""
    require(np.isnan(stated[places]))
    stated[places] = order = np.arange(places.size)
    require(stated[places] == order)
    stated[places] = values
