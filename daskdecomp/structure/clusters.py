"""Joining the columns of a model on tapes into clusters, by passes over its rows, until their graph is small."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from daskdecomp.jit import kernel
from daskdecomp.model.pieces import find
from daskdecomp.runtime.tapes import Space, spans
from daskdecomp.runtime.watch import heed

ASIDE, TIED, _OPEN = 1, 2, 4  # a column's marks: it is shared, Q ties it to another, or a row leaves its cluster
_STALLED = 0.75  # a pass that leaves more than this share of the open clusters is repeated with longer lines
_EDGES_A_CLUSTER = 2  # at least, so no graph is begun while there are too many clusters for that
_ENDLESS = 2**31  # longer than any line
_FULL_EDGE = 64  # the weight of an entry whose row and column have two; METIS takes integers


class Nets:
    """The rows that tie columns together, less the lines set aside. Each begins with its shortest column."""

    def __init__(self, space: Space) -> None:
        self._tape, self._sizes = space.tape(np.int32), list[tuple[int, int]]()
        self.longest = 0

    def add(self, indptr: np.ndarray, pins: np.ndarray) -> None:
        if pins.size:
            self._tape.extend(np.concatenate([indptr, pins]))
            self._sizes.append((indptr.size, pins.size))
            self.longest = max(self.longest, int(np.diff(indptr).max()))

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        start = 0
        for rows, pins in self._sizes:
            heed("finding blocks")
            both, start = self._tape.read(start, start + rows + pins), start + rows + pins
            yield both[:rows], both[rows:]

    def close(self) -> None:
        self._tape.close()


@kernel
def thin_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    coupling: np.ndarray,
    marks: np.ndarray,
    degrees: np.ndarray,
    costs: tuple[float, float],
    weights: np.ndarray,
    starts: np.ndarray,
    pins: np.ndarray,
) -> int:
    """The nets of some rows, whose number is returned. The cost of each row and entry adds to a column's weight."""
    count, used = 0, 0
    starts[0] = 0
    for i in range(indptr.size - 1):
        first, length = used, indptr[i + 1] - indptr[i]
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            if marks[j] & ASIDE:
                continue
            if coupling[i]:
                weights[j] += costs[1]
                continue
            pins[used] = j
            if degrees[j] < degrees[pins[first]]:
                pins[used], pins[first] = pins[first], j
            used += 1
        if used > first:
            weights[pins[first]] += costs[0] + costs[1] * length
        if used > first + 1:
            count += 1
            starts[count] = used
        else:
            used = first
    return count


@kernel
def _join(
    indptr: np.ndarray,
    pins: np.ndarray,
    degrees: np.ndarray,
    reach: int,
    cap: float,
    parent: np.ndarray,
    weights: np.ndarray,
    marks: np.ndarray,
) -> None:
    """Join along entries whose row and column are no longer than `reach`, into clusters no heavier than `cap`."""
    for i in range(indptr.size - 1):
        own, short = find(parent, np.int64(pins[indptr[i]])), indptr[i + 1] - indptr[i] <= reach
        for k in range(indptr[i] + 1, indptr[i + 1]):
            other = find(parent, np.int64(pins[k]))
            if other == own:
                continue
            if short and degrees[pins[k]] <= reach and weights[own] + weights[other] <= cap:
                own, other = min(own, other), max(own, other)
                parent[other] = own
                weights[own] += weights[other]
                marks[own] |= marks[other] & _OPEN
            else:
                marks[own] |= _OPEN
                marks[other] |= _OPEN


@kernel
def _settle(cap: float, parent: np.ndarray, weights: np.ndarray, marks: np.ndarray) -> tuple[int, int]:
    """Point each column at its cluster's first, and pack clusters that no row leaves. Count all, and the open ones."""
    count, opened, bin_ = 0, 0, -1
    for j in range(parent.size):
        if parent[j] != j:
            parent[j] = parent[parent[j]]
        elif marks[j] & _OPEN:
            count, opened = count + 1, opened + 1
        elif bin_ >= 0 and weights[bin_] + weights[j] <= cap:
            parent[j] = bin_
            weights[bin_] += weights[j]
        else:
            count, bin_ = count + 1, j
        marks[j] &= ASIDE | TIED
    return count, opened


def pack_pieces(
    nets: Nets, degrees: np.ndarray, parent: np.ndarray, weights: np.ndarray, marks: np.ndarray, share: float
) -> np.ndarray:
    """Make clusters of whole pieces, of at most the given weight if they allow, and return their first columns."""
    for indptr, pins in nets:
        _join(indptr, pins, degrees, _ENDLESS, math.inf, parent, weights, marks)
    _settle(share, parent, weights, marks)
    return _firsts(parent)


def _firsts(parent: np.ndarray) -> np.ndarray:
    own = (np.flatnonzero(parent[span] == np.arange(span.start, span.stop)) + span.start for span in spans(parent.size))
    return np.concatenate(list(own))


def coarsen(
    nets: Nets,
    degrees: np.ndarray,
    parent: np.ndarray,
    weights: np.ndarray,
    marks: np.ndarray,
    share: float,
    edges: int,
) -> tuple[np.ndarray, sp.csr_array]:
    """The first column of each cluster, and their graph, with at most so many edges. `share` is a part's weight.

    Short lines tie their columns most firmly, so longer ones are used only when those are spent. A cluster's weight is
    at its first column, which is the `parent` of all.
    """
    cap, reach, before = 3 * float(weights.mean(dtype=float)), 2, parent.size
    while True:
        for indptr, pins in nets:
            _join(indptr, pins, degrees, reach, cap, parent, weights, marks)
        count, opened = _settle(share / 16, parent, weights, marks)
        if _EDGES_A_CLUSTER * opened <= edges and (found := _graph(nets, degrees, parent, count, edges)):
            return found
        stalled = opened > _STALLED * before
        cap *= 1 if stalled and reach < max(degrees.max(), nets.longest) else 2
        reach, before = min(reach + (reach + 1) // 2 * stalled, _ENDLESS), opened


def _graph(nets: Nets, degrees: np.ndarray, parent: np.ndarray, count: int, most: int) -> tuple | None:
    """A line that is cut counts once however many of its entries are, so an entry of a long one weighs little."""
    firsts = _firsts(parent)
    graph, waiting, held = sp.csr_array((count, count), dtype=np.float32), [], 0
    for batch in itertools.chain(nets, [None]):
        if batch is not None:
            indptr, pins = batch
            lengths, clusters = np.diff(indptr), parent[pins]
            anchors = np.repeat(clusters[indptr[:-1]], lengths)
            cut = np.flatnonzero(anchors != clusters)
            ends = np.searchsorted(firsts, np.sort([anchors[cut], clusters[cut]], axis=0)).astype(np.int32)
            longer = np.maximum(np.repeat(lengths, lengths)[cut], degrees[pins[cut]])
            waiting.append((*ends, 1 / (longer - 1).astype(np.float32)))
            held += cut.size
        if waiting and (batch is None or held > most):
            i, j, values = map(np.concatenate, zip(*waiting, strict=True))
            graph, waiting, held = graph + sp.csr_array((values, (i, j)), graph.shape), [], 0
            if graph.nnz > most:
                return None
    graph.data = np.ceil(_FULL_EDGE * graph.data)
    return firsts, (graph + graph.T).astype(np.int32)
