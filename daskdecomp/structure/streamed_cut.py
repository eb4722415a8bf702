"""Cutting a model on tapes into parts with few links, in a few bytes for each column.

Dense lines are set aside, the columns are joined into clusters, METIS divides the graph of those, and maximum flows
straighten the cut. Rows with one entry tie nothing, and only add weight. The result depends on the model alone, never
on the memory limit, so that a checkpoint resumes under another.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from daskdecomp.linalg.metis import divide
from daskdecomp.model import packing
from daskdecomp.model.partition import COLUMN_WEIGHT, ENTRY_WEIGHT, ROW_WEIGHT
from daskdecomp.model.pieces import join_rows
from daskdecomp.model.taped import ENTRY_BYTES, ORDINARY_BYTES, SHARED, TapedModel
from daskdecomp.runtime.tapes import Space, spans
from daskdecomp.structure.clusters import ASIDE, TIED, Nets, coarsen, pack_pieces, thin_rows
from daskdecomp.structure.partitioning import dense_from
from daskdecomp.structure.separators import Band, separate

COLUMN_BYTES = 24  # half for the arrays of all columns, and half for a graph
_SMALLEST_GRAPH = 150_000  # edges or entries; this many fit in the working memory
_COLUMNS_AN_EDGE = 25  # beyond that; with fewer, clusters are smaller and take more memory
_COSTS = float(ROW_WEIGHT), float(ENTRY_BYTES)  # an entry counts for what it takes to make its partition
_FEW_DENSE = 1000  # lines; more are set aside only if they are longer than they are many
_FILLED = 0.85  # of a partition, on average, which leaves room to follow the model's own blocks
_NODES_A_PART = 4  # at least, or METIS may leave parts empty
_CRUMB = 0.15  # of a part; a smaller one is not worth its tasks
_HUB = 8  # a column that this many shorter rows would be cut for is shared without more ado
_DEPTH = 3  # clusters from the cut that may change sides
_WIDEST = 80  # of 256; no more of a part may change sides
_GROWTH = 1.4  # that straightening may cause in a part


def cut(
    model: TapedModel,
    space: Space,
    partition_bytes: float | None = None,
    coupling: np.ndarray | None = None,
    shared: np.ndarray | None = None,
) -> np.ndarray:
    """The part of each column, or SHARED. Parts that touch have numbers that are close.

    If masks of the `coupling` rows and `shared` columns are given, the pieces that they leave are packed whole.
    """
    n, entries = model.columns.size, model.values.size + 2 * model.hessian.size
    space.require(COLUMN_BYTES * n + (0 if coupling is None else coupling.nbytes))
    weight = COLUMN_WEIGHT * n + ROW_WEIGHT * model.row_lower.size + ENTRY_WEIGHT * entries
    usual = weight / max(_FILLED * packing.target_weight(weight), packing.SMALLEST)
    makeable = ENTRY_BYTES * entries / (_FILLED * ORDINARY_BYTES)
    count = math.ceil(weight / partition_bytes if partition_bytes else max(usual, makeable))
    if count == 1 and coupling is None:
        return np.zeros(n, np.int32)
    budget = max(_SMALLEST_GRAPH, n // _COLUMNS_AN_EDGE)
    degrees, marks, parts = _columns(model, shared)
    nets, weights = _nets(model, space, degrees, marks, parts, coupling)
    share = weights.sum(dtype=float) / count
    if coupling is not None:
        firsts = pack_pieces(nets, degrees, parts, weights, marks, share)
        for span in spans(n):
            parts[span] = np.where(marks[span] & ASIDE, SHARED, np.searchsorted(firsts, parts[span]))
        return parts
    firsts, graph = coarsen(nets, degrees, parts, weights, marks, share, budget)
    weights = weights[firsts].astype(float)
    labels = _merged(_in_order(graph, _divided(graph, weights / share)), weights / share)
    depths, cluster_depths = np.empty(n, np.uint8), _depths(graph, labels, weights)
    for span in spans(n):  # the array that held each column's cluster now takes its part
        clusters = np.searchsorted(firsts, parts[span])
        parts[span] = np.where(marks[span] & ASIDE, SHARED, labels[clusters])
        depths[span] = np.where(marks[span], 255, cluster_depths[clusters])
    del firsts, graph
    _share_hubs(nets, degrees, marks, parts)
    _straighten(nets, degrees, depths, parts, budget)
    nets.close()
    return parts


def _columns(model: TapedModel, shared: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's length and marks, and the first of the columns that Q ties it to."""
    n = model.columns.size
    counts, marks, parent = np.zeros(n, np.int32), np.zeros(n, np.uint8), np.arange(n, dtype=np.int32)
    for slab in model.slabs():
        lengths = np.diff(slab.indptr)
        np.add.at(counts, slab.indices[np.repeat(lengths > 1, lengths)], np.int32(1))
    for block in model.hessian.blocks():
        block = block[(block["row"] != block["column"]) & (block["value"] != 0)]
        pairs = np.c_[block["row"], block["column"]].ravel()
        join_rows(parent, np.arange(0, pairs.size + 1, 2, dtype=np.int32), pairs)
        marks[pairs] = TIED
    longest, degrees = _longest(lambda: (counts[span] for span in spans(n))), np.empty(n, np.uint16)
    for span in spans(n):
        while not np.array_equal(parent[span], above := parent[parent[span]]):
            parent[span] = above
        degrees[span] = np.minimum(counts[span], np.iinfo(np.uint16).max)
        marks[parent[span][counts[span] > longest if shared is None else shared[span]]] |= ASIDE
    for span in spans(n):  # Q cannot tie a shared variable to a block's
        marks[span] |= marks[parent[span]]
        degrees[span][marks[span] & ASIDE > 0] = 0
    return degrees, marks, parent


def _longest(lengths: Callable[[], Iterable[np.ndarray]]) -> int:
    """The longest line that is not set aside. A hundred entries are few if every hour of a year has such a line."""
    total, count = np.sum([(0, 0), *((block.sum(), block.size) for block in lengths())], axis=0)
    longest = int(dense_from(total / max(count, 1)))
    while sum(np.count_nonzero(block > longest) for block in lengths()) > max(_FEW_DENSE, longest):
        longest *= 2
    return longest


def _nets(
    model: TapedModel,
    space: Space,
    degrees: np.ndarray,
    marks: np.ndarray,
    parent: np.ndarray,
    coupling: np.ndarray | None,
) -> tuple[Nets, np.ndarray]:
    """The rows that tie columns, and each cluster's weight."""
    longest = _longest(lambda: (np.diff(model.starts.read(s.start, s.stop + 1)) for s in spans(model.row_lower.size)))
    nets, weights = Nets(space), np.full(degrees.size, COLUMN_WEIGHT, np.float32)
    anchors: dict[int, int] = {}
    for slab in model.slabs():
        starts, pins = np.empty_like(slab.indptr), np.empty_like(slab.indices)
        aside = (np.diff(slab.indptr) > longest) | (not slab.whole) if coupling is None else coupling[slab.rows]
        count = thin_rows(slab.indptr, slab.indices, aside, marks, degrees, _COSTS, weights, starts, pins)
        if not (slab.whole or aside[0]) and (own := slab.indices[marks[slab.indices] & ASIDE == 0]).size:
            tie = anchors.setdefault(slab.first, own[0])  # the slabs of a long row in a block hang together
            nets.add(np.array([0, 2], np.int32), np.array([tie, own[0]], np.int32))
        nets.add(starts[: count + 1], pins[: starts[count]])
    for block in model.hessian.blocks():
        np.add.at(weights, block["row"], np.float32(2 * ENTRY_BYTES))
    for span in spans(degrees.size) if model.hessian.size else ():
        tied = span.start + np.flatnonzero(parent[span] != np.arange(span.start, span.stop))
        np.add.at(weights, parent[tied], weights[tied])
        weights[tied] = 0
    return nets, weights


def _divided(graph: sp.csr_array, shares: np.ndarray) -> np.ndarray:
    """METIS takes integers, and fails if a node is heavier than a part or if there are hardly more nodes than parts."""
    shares = np.minimum(shares, 1.0)
    count = max(min(round(shares.sum()), shares.size // _NODES_A_PART), 1)
    return divide(graph, np.ceil(shares * (2**30 / shares.sum())).astype(np.int64), count, weighted=True)


def _in_order(graph: sp.csr_array, labels: np.ndarray) -> np.ndarray:
    """Number the parts along a depth-first walk that takes the strongest tie first, from the least tied part."""
    labels, entries = np.unique(labels, return_inverse=True)[1], graph.tocoo()
    count, cut = labels.max() + 1, labels[entries.row] != labels[entries.col]
    ties = sp.csr_array(
        (entries.data[cut].astype(float), (labels[entries.row[cut]], labels[entries.col[cut]])), (count,) * 2
    )
    places, done = np.full(count, -1, np.int32), 0
    stack = np.lexsort((ties.sum(axis=1), np.diff(ties.indptr)))[::-1].tolist()
    while stack:
        if places[part := stack.pop()] < 0:
            places[part], done, own = done, done + 1, slice(*ties.indptr[part : part + 2])
            stack += ties.indices[own][np.argsort(ties.data[own], kind="stable")].tolist()
    return places[labels]


def _merged(labels: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Consecutive parts become one if they fit in one, or if either is a crumb."""
    places, held, count = [], 0.0, 0
    for share in np.bincount(labels, shares).tolist():
        if held + share > 1 and min(held, share) > _CRUMB:
            held, count = 0.0, count + 1
        places.append(count)
        held += share
    return np.array(places, np.int32)[labels]


def _depths(graph: sp.csr_array, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each cluster, the 256ths of its part that are at least as near to the cut; 255 if it is far."""
    entries = graph.tocoo()
    cut = labels[entries.row] != labels[entries.col]
    pull = np.bincount(entries.row[cut], entries.data[cut], labels.size)
    distance, reached = np.where(pull > 0, 0, _DEPTH), pull
    for step in range(1, _DEPTH):
        reached = graph @ reached
        new = (distance == _DEPTH) & (reached > 0)
        distance[new], pull[new] = step, reached[new]
    order, totals = np.lexsort((-pull / weights, distance, labels)), np.bincount(labels, weights)
    nearer = np.empty(labels.size)
    nearer[order] = np.cumsum(weights[order]) - (np.cumsum(totals) - totals)[labels[order]]
    return np.where(distance < _DEPTH, np.clip(256 * nearer / totals[labels], 0, 255), 255).astype(np.uint8)


def _share_hubs(nets: Nets, degrees: np.ndarray, marks: np.ndarray, parts: np.ndarray) -> None:
    counts = np.zeros(parts.size, np.int32)
    for indptr, pins in nets:
        lengths, own = np.diff(indptr), parts[pins]
        away = np.flatnonzero(own != np.repeat(own[indptr[:-1]], lengths))
        away = away[degrees[pins[away]] > lengths[np.searchsorted(indptr, away, side="right") - 1]]
        np.add.at(counts, pins[away], np.int32(1))
    for span in spans(parts.size):
        parts[span][(counts[span] >= _HUB) & (marks[span] == 0)] = SHARED


def _straighten(nets: Nets, degrees: np.ndarray, depths: np.ndarray, parts: np.ndarray, budget: int) -> None:
    """A few consecutive parts at a time. Their band is narrowed if it is too large, or if one part would swell."""
    count = int(parts.max()) + 1
    sizes, pins = np.zeros((2, count + 1), np.int64)  # SHARED has the last place
    for span in spans(parts.size):
        np.add.at(sizes, parts[span], 1)
        np.add.at(pins, parts[span], np.where(depths[span] < _WIDEST, degrees[span], 0).astype(np.int64))
    largest = _GROWTH * np.maximum(sizes, sizes[:-1].mean() if count else 0)
    for first, last in _groups(pins[:-1], budget // 2):
        for width in (_WIDEST, _WIDEST // 2, _WIDEST // 4, _WIDEST // 8):
            free = np.empty(parts.size, bool)
            for span in spans(parts.size):
                free[span] = (depths[span] < width) & (parts[span] >= first) & (parts[span] <= last)
            if (found := _band(nets, free, parts, count, budget)) is None:
                continue
            columns, band = found
            better, grown = separate(band), sizes.copy()
            np.add.at(grown, better, 1)
            np.subtract.at(grown, band.parts, 1)
            if (grown <= largest)[:-1].all():
                if band.cost(better) < band.cost(band.parts):
                    parts[columns], sizes = better[: band.free], grown
                break


def _groups(sizes: np.ndarray, most: int) -> Iterator[tuple[int, int]]:
    """The first and last of runs that have two parts or more, and that overlap by one."""
    ends, first = np.r_[0, np.cumsum(sizes)], 0
    while first < sizes.size - 1:
        last = max(int(np.searchsorted(ends, ends[first] + most, side="right")) - 2, first + 1)
        if ends[last + 1] > ends[first]:
            yield first, last
        first = last


def _band(nets: Nets, free: np.ndarray, parts: np.ndarray, count: int, most: int) -> tuple[np.ndarray, Band] | None:
    """The free columns and their rows; None if those have more than `most` entries."""
    columns, pieces = np.flatnonzero(free), list[sp.csr_array]()
    if columns.size > most:
        return None
    for indptr, pins in nets:
        if (hits := np.flatnonzero(free[pins])).size:
            rows = sp.csr_array((np.ones(pins.size, bool), pins, indptr), (indptr.size - 1, parts.size))
            near = rows[np.unique(np.searchsorted(indptr, hits, side="right") - 1)].tocoo()
            i, j = (index[parts[near.col] != SHARED] for index in (near.row, near.col))
            j = np.where(free[j], np.searchsorted(columns, j), columns.size + parts[j]).astype(np.int32)
            pieces.append(sp.csr_array((np.ones(i.size, bool), (i, j)), (near.shape[0], columns.size + count)))
            if (most := most - pieces[-1].nnz) < 0:
                return None
    if not pieces:
        return None
    band = Band(sp.vstack(pieces, format="csr"), np.r_[parts[columns], np.arange(count, dtype=np.int32)], columns.size)
    return columns, band
