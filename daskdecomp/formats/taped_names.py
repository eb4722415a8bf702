"""Names in a scratch file, with a table of their fingerprints in memory while they are looked up."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from daskdecomp.formats import fingerprints
from daskdecomp.formats.bulk import Words, are_new
from daskdecomp.formats.scanning import NEWLINE
from daskdecomp.model.catalog import PagedNames
from daskdecomp.runtime.tapes import Space, spans
from daskdecomp.runtime.watch import heed

PAGE = 2**16  # names that are read at once
_FULLEST = 0.85  # of a table's slots; a fuller one is smaller, and slower to search
_GROWTH = 3  # where there is room; with less, the names are read more often
NAME_BYTES = math.ceil(fingerprints.SLOT.itemsize / _FULLEST)
ROOMY_BYTES = 17  # a name, in a table that is complete and will be searched often
REPEAT_BYTES = 4  # a name, while repeated ones are sought; with more there are fewer passes


def hashes(words: Words) -> np.ndarray:
    """Two rows: what picks each word's slot, and its fingerprint."""
    both = np.empty((2, words.starts.size), np.uint64)
    fingerprints.hash_words(words.codes, words.starts, words.ends, *both)
    return both


class TapedNames:
    """A `NameTable` on disk. Its owner takes `beside` bytes of memory for each name."""

    def __init__(self, space: Space, beside: int = 0) -> None:
        self._space, self._letters, self._count = space, space.tape(np.uint8), 0
        self._page_starts = [0]
        self._slots = _table(0)
        self._held, self._beside = 0, beside

    @classmethod
    def of(cls, names: Sequence[str], space: Space) -> "TapedNames":
        """A complete table of names that differ."""
        table = cls(space)
        for span in spans(len(names), PAGE):
            table.append(Words.of_lines("\n".join([*names[span], ""]).encode()))
        table._index(ROOMY_BYTES * len(names) / fingerprints.SLOT.itemsize + 1)
        return table

    def __len__(self) -> int:
        return self._count

    def __contains__(self, name: str) -> bool:
        return self.place(name) >= 0

    def place(self, name: str) -> int:
        return int(self.find(Words.of_lines(f"{name}\n".encode()))[0])

    def make_room(self, size: int) -> None:
        """Leave so many bytes to others from now on."""
        self._held = max(self._held, size)
        self._space.require(self._held)
        if self.nbytes > self._space.spare - self._held:
            self._slots = _table(0)

    def shrink(self) -> None:
        """No more names will be added."""
        if self.nbytes > max(ROOMY_BYTES * self._count, self._space.spare / 8):
            self._index(ROOMY_BYTES * self._count / fingerprints.SLOT.itemsize)

    @property
    def nbytes(self) -> int:
        return self._slots.nbytes

    def append(self, words: Words) -> None:
        """Add names without looking for them, and without making them known to a table that has been built."""
        sizes = words.ends - words.starts + 1
        ends = np.cumsum(sizes)
        letters = words.codes[np.repeat(words.ends + 1 - ends, sizes) + np.arange(sizes.sum())]
        letters[ends - 1] = NEWLINE
        self._page_starts += (self._letters.size + ends[(-self._count - 1) % PAGE :: PAGE]).tolist()
        self._letters.extend(letters)
        self._count += sizes.size

    def find(self, words: Words, add: bool = False) -> np.ndarray:
        """The number of each word, or -1 for one that is neither known nor to be added."""
        heed("reading")
        if (most := self._count + add * words.starts.size) >= _FULLEST * self._slots.size:
            self._space.require(self._held + (NAME_BYTES + self._beside) * most)
            fitting = (self._space.spare - self._held) / (fingerprints.SLOT.itemsize + _FULLEST * self._beside)
            self._index(min(_GROWTH * most, fitting if _FULLEST * fitting > most else 2 * most) + 1)
        places = np.empty(words.starts.size, np.int64)
        if fingerprints.find_prints(*hashes(words), self._slots, self._count, add, places) > self._count:
            self.append(words.take(are_new(places, self._count)))
        return places

    def _index(self, slots: float) -> None:
        """Build the table anew from the file, so that the old one need not be held meanwhile."""
        self._slots = _table(0)
        self._slots, count = _table(slots), 0
        for words in self.pages():
            count = fingerprints.find_prints(*hashes(words), self._slots, count, True, np.empty(PAGE, np.int64))

    def repeats(self) -> np.ndarray:
        """Which names were appended before, too. Each pass looks at as many as there is room for."""
        self._space.require(REPEAT_BYTES * self._count)
        room = max(self._space.spare, REPEAT_BYTES * self._count) - self._count
        passes = math.ceil(1.5 * NAME_BYTES * self._count / max(room, 1)) or 1
        repeated = np.zeros(self._count, bool)
        for share in range(passes):
            slots, count = _table(1.5 * self._count / passes + 2 * PAGE), 0
            for number, words in enumerate(self.pages()):
                homes, prints = hashes(words)
                chosen = np.flatnonzero(prints.astype(np.uint32) % np.uint32(passes) == share)
                places, known = np.empty(chosen.size, np.int64), count
                count = fingerprints.find_prints(homes[chosen], prints[chosen], slots, count, True, places)
                if count - known < chosen.size:
                    repeated[number * PAGE + chosen] = ~are_new(places, known)
            del slots
        return repeated

    def pages(self) -> Iterator[Words]:
        for number in range(-(-self._count // PAGE)):
            heed("reading")
            yield Words.of_lines(self._page(number))

    def _page(self, number: int) -> bytes:
        start, stop = [*self._page_starts[number : number + 2], self._letters.size][:2]
        return self._letters.read(start, stop).tobytes()

    @property
    def names(self) -> PagedNames:
        return PagedNames(self._count, PAGE, lambda number: self._page(number).decode().split("\n")[:-1])

    def close(self) -> PagedNames:
        """The names, with the table's memory freed."""
        self._slots = _table(0)
        return self.names


def _table(slots: float) -> np.ndarray:
    return np.zeros(int(slots) + 2 if slots else 0, fingerprints.SLOT)
