"""An elimination tree over partitions, in which each link belongs to the lowest node above all that touch it.

A link is an unknown of the coupling system: a shared variable or a row of the root.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.packing import members

# Links that no partition touches follow their neighbours for this many steps, and any that are left go to the top.
_STEPS = 64


class Nesting(NamedTuple):
    """Nodes are the partitions, then the inner nodes with children first. The last, the top, is its own parent."""

    parents: np.ndarray
    hosts: np.ndarray
    """The last partition under each node."""
    homes: np.ndarray
    """The node at which each link is eliminated."""
    owned: list[np.ndarray]
    borders: list[np.ndarray]
    """For each node, the links of higher nodes that its subtree changes. These and `owned` are sorted."""

    @property
    def top(self) -> int:
        return self.parents.size - 1

    def front(self, node: int) -> np.ndarray:
        return np.concatenate([self.owned[node], self.borders[node]])

    def most_waiting(self) -> int:
        """The most entries of updates that wait for their parents, if the hosts are visited in order."""
        change, sizes = np.zeros(self.hosts.max() + 2), np.array([border.size for border in self.borders]) ** 2.0
        np.add.at(change, self.hosts, sizes)
        np.subtract.at(change, self.hosts[self.parents] + 1, sizes)
        return int(np.cumsum(change).max())


def nest(touched: Sequence[np.ndarray], entries: sp.coo_array) -> Nesting:
    """`touched` is each partition's sorted links, and `entries` the root's own matrix below its diagonal."""
    parents, hosts, homes = _join(touched, entries.shape[0])
    _place_untouched(parents, homes, entries)
    # Of two links with an entry between them, one must be eliminated on the other's way to the top.
    ends = homes[entries.row], homes[entries.col]
    common = _common_ancestors(parents, *ends)
    apart = common > np.maximum(*ends)
    np.maximum.at(homes, entries.row[apart], common[apart])

    owned = members(homes, parents.size)
    higher = np.where(homes[entries.row] > homes[entries.col], entries.row, entries.col)
    reached = [[higher[own]] for own in members(entry_homes(homes, entries), parents.size)]
    borders = []
    for node, parent in enumerate(parents):
        links = np.unique(np.concatenate([*reached[node], *touched[node : node + 1]]))
        borders.append(links[homes[links] > node].astype(np.int32))
        reached[parent].append(borders[-1])
    return Nesting(parents, hosts, homes, owned, borders)


def entry_homes(homes: np.ndarray, entries: sp.coo_array) -> np.ndarray:
    """An entry is assembled where the first of its two links is eliminated."""
    return np.minimum(homes[entries.row], homes[entries.col])


def _join(touched: Sequence[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair subtrees off, level by level. Returns parents, hosts, and homes with -1 for links that none touches."""
    count = len(touched)
    parents, hosts, homes = np.full(2 * count - 1, 2 * count - 2), np.arange(2 * count - 1), np.full(size, -1)
    # A subtree goes by its host. Each key stands for a link and a subtree that touches it.
    keys = np.concatenate([links.astype(np.int64) * count + host for host, links in enumerate(touched)])
    node_of, active, made = np.arange(count), np.arange(count), count
    while True:
        links, subtrees = np.divmod(np.unique(keys), count)
        shared_by = np.bincount(links, minlength=size)[links]
        homes[links[shared_by == 1]] = node_of[subtrees[shared_by == 1]]
        if active.size == 1:
            return parents, hosts, homes
        links, subtrees, shared_by = (array[shared_by > 1] for array in (links, subtrees, shared_by))
        joined = np.arange(count)
        for first, second in _pairs(links, subtrees, shared_by, active):
            parents[node_of[[first, second]]], hosts[made] = made, second
            joined[first], node_of[second], made = second, made, made + 1
        keys, active = links * count + joined[subtrees], np.unique(joined[active])


def _pairs(links: np.ndarray, subtrees: np.ndarray, shared_by: np.ndarray, active: np.ndarray) -> list[tuple[int, int]]:
    """A matching that takes the strongest ties first. A link ties each subtree that touches it to the next one.

    Subtrees that merely follow each other have a tie of no strength, so that most find a partner.
    """
    tie = np.flatnonzero(links[1:] == links[:-1])
    ends = np.r_[subtrees[tie], active[:-1]], np.r_[subtrees[tie + 1], active[1:]]
    ties = sp.coo_array((np.r_[1 / (shared_by[tie] - 1), np.zeros(active.size - 1)], ends))
    ties.sum_duplicates()
    order = np.lexsort((ties.row, ties.col - ties.row, -ties.data.round(6)))
    taken: set[int] = set()
    pairs = []
    for pair in zip(ties.row[order].tolist(), ties.col[order].tolist(), strict=True):
        if taken.isdisjoint(pair):
            taken.update(pair)
            pairs.append(pair)
    return pairs


def _place_untouched(parents: np.ndarray, homes: np.ndarray, entries: sp.coo_array) -> None:
    """Each goes above its neighbours that have a place, as do the early stages of a scenario tree."""
    links, neighbours = np.r_[entries.row, entries.col], np.r_[entries.col, entries.row]
    for _ in range(_STEPS):
        waiting = homes[links] < 0
        links, neighbours = links[waiting], neighbours[waiting]
        ready = homes[neighbours] >= 0
        if not ready.any():
            break
        placed, nodes = links[ready], homes[neighbours[ready]]
        homes[placed] = nodes
        while (nodes != homes[placed]).any():
            nodes = _common_ancestors(parents, homes[placed], nodes)
            np.maximum.at(homes, placed, nodes)
    homes[homes < 0] = parents.size - 1


def _common_ancestors(parents: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    while (first != second).any():
        first, second = (
            np.where(first < second, parents[first], first),
            np.where(second < first, parents[second], second),
        )
    return first
