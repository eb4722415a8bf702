"""The shape of a scenario tree: its depth-first order, and where to cut it."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskdecomp.formats.text import heeding
from daskdecomp.model.catalog import LazyNames
from daskdecomp.model.packing import LARGEST, SMALLEST

# A subtree is at most this share of the tree. Less gives more cores work, and a larger root.
_SUBTREE_SHARE = 1 / 4
# The most of the tree that may join the first stage in the root, which is held whole. Less makes subtrees larger.
_ROOT_SHARE = 1 / 20
# Names made at once. More is faster in order, and slower out of it.
_PAGE = 4096

ByStage = list[np.ndarray]
"""For each stage, a value for each of its nodes, or for some of them."""


class Tree(NamedTuple):
    """Each stage's nodes in depth-first order. A node's code numbers its combination of the factors' cases."""

    parents: ByStage
    codes: ByStage

    @classmethod
    def fan(cls, count: int) -> "Tree":
        return cls([np.zeros(size, np.int32) for size in (1, count)], [np.arange(size) for size in (1, count)])

    @classmethod
    def product(cls, factors: Sequence[Sequence[np.ndarray]]) -> "Tree":
        """The tree of independent factors. `factors[t][f]` has the parent of each case of factor f in stage t."""
        tree = cls([np.zeros(1, np.int32)], [np.zeros(1, np.int32)])
        for before, cases in itertools.pairwise(factors):
            parent_codes = np.zeros(1, np.int32)
            for earlier, parents in heeding(zip(before, cases, strict=True)):
                parent_codes = np.add.outer(parent_codes * earlier.size, parents.astype(np.int32)).ravel()
            parents = np.argsort(tree.codes[-1]).astype(np.int32)[parent_codes]
            codes = np.argsort(parents, kind="stable").astype(np.int32)
            tree.parents.append(parents[codes])
            tree.codes.append(codes)
        return tree

    def totals(self, sizes: Sequence[int]) -> ByStage:
        """The size of each node's subtree, from the size of one node in each stage."""
        totals = [np.broadcast_to(np.int64(sizes[-1]), self.parents[-1].shape)]
        for size, parents in zip(sizes[-2::-1], self.parents[:0:-1], strict=True):
            totals.append(size + np.bincount(parents, totals[-1]).astype(np.int64))
        return totals[::-1]

    def starts(self, sizes: Sequence[int]) -> ByStage:
        """Where each node starts, when all are laid out depth first."""
        starts = [np.zeros(1, np.int64)]
        for size, parents, totals in zip(sizes[:-1], self.parents[1:], self.totals(sizes)[1:], strict=True):
            passed = np.cumsum(totals) - totals
            eldest = np.searchsorted(parents, np.arange(starts[-1].size))
            starts.append(passed + (starts[-1] + size - passed[eldest])[parents])
        return starts

    def top(self, weights: Sequence[int], partition_bytes: float | None) -> ByStage:
        """Masks of the first node and of those whose subtree is too heavy for a partition. A bare path stays whole."""
        totals, leaves = self.totals(weights), self.totals([0] * (len(weights) - 1) + [1])
        whole = int(totals[0][0])
        limit = partition_bytes or min(max(whole * _SUBTREE_SHARE, SMALLEST), LARGEST)
        while True:
            top = [(total > limit) & (count > 1) for total, count in zip(totals[1:], leaves[1:], strict=True)]
            if partition_bytes or np.dot(weights[1:], [mask.sum() for mask in top]) <= _ROOT_SHARE * whole:
                return [np.ones(1, bool), *top]
            limit *= math.sqrt(2)


class TreeNames(LazyNames):
    """The first stage's names as they are, and the others as name@k, for the k-th node of their stage."""

    def __init__(self, names: list[list[str]], starts: ByStage) -> None:
        super().__init__(sum(len(own) * nodes.size for own, nodes in zip(names, starts, strict=True)), self._at)
        self._names, self._starts = names, starts
        self._held: tuple[int, dict[int, str]] = -1, {}

    def _at(self, position: int) -> str:
        """Names are mostly read in order, so they are made a page at a time."""
        held, number = self._held, position // _PAGE
        if held[0] != number:
            held = self._held = number, self._between(number * _PAGE, (number + 1) * _PAGE)
        return held[1][position]

    def _between(self, start: int, stop: int) -> dict[int, str]:
        found: dict[int, str] = {}
        for stage, (names, starts) in enumerate(zip(self._names, self._starts, strict=True)):
            first, last = starts.searchsorted([start - len(names) + 1, stop])
            for k, at in enumerate(starts[first:last].tolist(), int(first)):
                suffix, skipped = f"@{k}" if stage else "", max(start - at, 0)
                found.update(enumerate([name + suffix for name in names[skipped : stop - at]], at + skipped))
        return found
