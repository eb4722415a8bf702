"""A compiled table that finds names without holding them.

A slot has 64 bits of a name's hash, and its number. Another hash picks the slot, so two names are confused only if they
meet in the table and agree in all 64 bits: for a billion names, a chance below one in a hundred million.
"""

import numpy as np

from daskdecomp.formats.scanning import AHEAD
from daskdecomp.jit import at, exact_kernel, prefetch

SLOT = np.dtype([("print", "u8"), ("number", "i4")])  # the number counts from 1, and is 0 in a free slot

_FIRST_FACTOR = np.uint64(0xBF58476D1CE4E5B9)  # the two of SplitMix64
_SECOND_FACTOR = np.uint64(0x94D049BB133111EB)
_HALF, _ODD_SHIFT = np.uint64(32), np.uint64(29)


@exact_kernel
def hash_words(data: np.ndarray, starts: np.ndarray, ends: np.ndarray, homes: np.ndarray, prints: np.ndarray) -> None:
    """Two independent hashes of each word."""
    text = at(data, 0)
    for k in range(starts.size):
        home, mark = _SECOND_FACTOR, _FIRST_FACTOR
        for p in range(starts[k], ends[k]):
            home, mark = (home ^ text[p]) * _FIRST_FACTOR, (mark + text[p]) * _SECOND_FACTOR
            home, mark = home ^ (home >> _HALF), mark ^ (mark >> _ODD_SHIFT)
        homes[k], prints[k] = home * _SECOND_FACTOR, mark


@exact_kernel
def find_prints(
    homes: np.ndarray, prints: np.ndarray, slots: np.ndarray, count: int, add: bool, places: np.ndarray
) -> int:
    """The place of each among `count` names, or -1. With `add`, new ones follow. Returns the new count."""
    for k in range(homes.size):
        places[k] = ((homes[k] >> _HALF) * np.uint64(slots.size)) >> _HALF
    for k in range(homes.size):
        slot = places[k]
        prefetch(at(slots, places[min(k + AHEAD, homes.size - 1)]))
        while slots[slot].number != 0 and slots[slot].print != prints[k]:
            slot = slot + 1 if slot + 1 < slots.size else 0
        if slots[slot].number == 0 and add:
            count += 1
            slots[slot].print, slots[slot].number = prints[k], count
        places[k] = slots[slot].number - 1
    return count
