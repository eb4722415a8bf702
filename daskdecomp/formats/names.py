"""Names kept as one text, in a third of the memory that a list of strings takes."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

_AT_ONCE = 2**14


class PackedNames(Sequence[str]):
    """Name k is letters[offsets[k]:offsets[k + 1]] in UTF-8, less a newline. It equals the list of the same names."""

    def __init__(self, letters: np.ndarray, offsets: np.ndarray) -> None:
        self._letters, self._offsets = letters, offsets

    def __len__(self) -> int:
        return self._offsets.size - 1

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, int):
            return self._between(chosen, chosen + 1)[0]
        return self._between(chosen.start, chosen.stop) if chosen and chosen.step == 1 else [self[k] for k in chosen]

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(self[k : k + _AT_ONCE] for k in range(0, len(self), _AT_ONCE))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | PackedNames) and list(self) == list(other)

    def _between(self, start: int, stop: int) -> list[str]:
        return self._letters[self._offsets[start] : self._offsets[stop] - 1].tobytes().decode().split("\n")

    def selected(self, mask: np.ndarray) -> "PackedNames":
        sizes = np.diff(self._offsets)
        return PackedNames(self._letters[np.repeat(mask, sizes)], np.append(0, np.cumsum(sizes[mask])))


def selected(names: Sequence[str], mask: np.ndarray) -> Sequence[str]:
    return names.selected(mask) if isinstance(names, PackedNames) else list(itertools.compress(names, mask.tobytes()))
