"""Straightening a cut: near it, the lightest set of rows and columns that parts the parts is found by maximum flows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.taped import SHARED, part_range
from daskdecomp.runtime.watch import heed

# A shared column costs more than a coupling row, since the rows that bound it follow it to the root.
_ROW, _COLUMN = 2, 3
_UNCUTTABLE = 2**29


class Band(NamedTuple):
    """Rows near a cut. Their columns are first the free ones, and then one that stands for the rest of each part."""

    rows: sp.csr_array
    parts: np.ndarray
    free: int

    def cost(self, parts: np.ndarray) -> int:
        lowest, highest = part_range(self.rows.indptr, parts[self.rows.indices])
        return int(_ROW * np.count_nonzero(lowest != highest) + _COLUMN * np.count_nonzero(parts == SHARED))


def separate(band: Band) -> np.ndarray:
    """New parts for the band's columns.

    Of the parts that are still connected, every other one is cut from the rest (Li and Panigrahi, 2020). One flow does
    for a chain, and a few for anything.
    """
    from scipy.sparse.csgraph import connected_components

    n, entries = band.parts.size, band.rows.tocoo()
    i, j, size = n + entries.row, entries.col, n + band.rows.shape[0]
    costs = np.repeat(np.array([_COLUMN, _UNCUTTABLE, _ROW], np.int32), [band.free, n - band.free, size - n])
    ends, removed = np.arange(band.free, n), np.zeros(size, bool)
    while True:
        heed("finding blocks")
        kept = ~(removed[i] | removed[j])
        i, j = i[kept], j[kept]
        count, piece = connected_components(sp.csr_array((np.ones(i.size), (i, j)), (size, size)), directed=False)
        joined = np.bincount(piece[ends], minlength=count) > 1
        if not joined.any():
            break
        waiting = ends[joined[piece[ends]]]
        waiting = waiting[np.argsort(piece[waiting], kind="stable")]
        live = joined[piece[i]]
        removed |= _lightest_cut(i[live], j[live], costs, waiting[::2], waiting[1::2])
    home = np.empty(count, np.int32)
    home[piece[: band.free]] = band.parts[: band.free]  # a piece that hangs on no part goes where one of its own was
    home[piece[ends]] = band.parts[ends]
    return np.where(removed[:n], np.int32(SHARED), home[piece[:n]])


def _lightest_cut(
    i: np.ndarray, j: np.ndarray, costs: np.ndarray, sources: np.ndarray, sinks: np.ndarray
) -> np.ndarray:
    """A mask of nodes. Node v is an arc from 2v to 2v + 1, whose capacity is its cost."""
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow

    nodes = np.arange(costs.size, dtype=np.int32)
    source, sink = 2 * costs.size, 2 * costs.size + 1
    tails = np.r_[2 * nodes, 2 * i + 1, 2 * j + 1, np.full(sources.size, source), 2 * sinks + 1].astype(np.int32)
    heads = np.r_[2 * nodes + 1, 2 * j, 2 * i, 2 * sources, np.full(sinks.size, sink)].astype(np.int32)
    capacities = np.r_[costs, np.full(tails.size - costs.size, _UNCUTTABLE, np.int32)]
    arcs = sp.csr_array((capacities, (tails, heads)), (sink + 1, sink + 1))
    del tails, heads, capacities
    left = (arcs - maximum_flow(arcs, source, sink).flow) > 0
    reached = np.zeros(sink + 1, bool)
    reached[breadth_first_order(left, source, return_predecessors=False)] = True
    return reached[:source:2] & ~reached[1:source:2]
