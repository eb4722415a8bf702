"""The pattern of a supernodal LDL' factor, for a matrix with a border that is not eliminated."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.jit import at, kernel
from daskdecomp.linalg.ordering import minimum_degree
from daskdecomp.linalg.schedule import Branches, Fronts, Schedule, Shape, branches, subtrees, with_top_jobs
from daskdecomp.linalg.tiles import WIDEST
from daskdecomp.model.arrays import narrow
from daskdecomp.model.pieces import find
from daskdecomp.runtime.threads import local_threads

# In supernodes, and in operations: below these, a second ordering costs more than it saves.
_LARGE_TREE, _COSTLY_NODE = 200, 1e4
# In operations at the rate of BLAS: for the square of a supernode's height, and for an entry of the factor.
_SCATTERED, SOLVED = 15.0, 200.0
# The overhead of a supernode or an update, and how many solves an iteration has.
_SUPERNODE, _SOLVES = 1500.0, 4
# Keeping the border's rows halves the sweeps of a solve, so they may make a sweep this many times as long. In one, a
# supernode costs as much as this many entries.
_KEPT_BORDER, _SUPERNODE_ENTRIES = 1.7, 10


class Pattern(NamedTuple):
    """Supernode s has columns `first[s]` to `first[s + 1]`, all of sign `sign[s]`, in elimination order.

    Its rows below the diagonal block start at `rows[row_start[s]]`. The first `inner[s]` are nodes; the
    rest are the border's, numbered from the node count. Its columns start at `value_start[s]` of the factor,
    with `stored[s]` rows below the diagonal block: the border's are kept only if they are few.
    """

    order: np.ndarray
    place: np.ndarray
    """The inverse of `order`."""
    first: np.ndarray
    sign: np.ndarray
    rows: np.ndarray
    row_start: np.ndarray
    inner: np.ndarray
    stored: np.ndarray
    value_start: np.ndarray


class Updates(NamedTuple):
    """From `start[s]`, the supernodes that update s, and the first of each one's rows that is a column of s."""

    start: np.ndarray
    sources: np.ndarray
    offsets: np.ndarray


class Symbolic(NamedTuple):
    pattern: Pattern
    updates: Updates
    schedule: Schedule
    branches: Branches
    tree_size: int
    """The entries of the largest elimination tree whose border rows are not kept, with those rows."""
    border_size: int
    tallest: int
    operations: float

    @property
    def order(self) -> np.ndarray:
        return self.pattern.order

    @property
    def factor_size(self) -> int:
        return int(self.pattern.value_start[-1])


class Tree(NamedTuple):
    """The supernodes of a factor, children first. `above` is each one's parent, or their count for a root."""

    order: np.ndarray
    first: np.ndarray
    widths: np.ndarray
    heights: np.ndarray
    above: np.ndarray

    @property
    def operations(self) -> np.ndarray:
        return self.widths * ((self.heights + self.widths / 2.0) ** 2 + self.widths**2 / 12.0)

    @property
    def factorising(self) -> np.ndarray:
        """With the scattering of each supernode's update, which BLAS does not do."""
        return self.operations + _SCATTERED * self.heights**2.0

    @property
    def solving(self) -> np.ndarray:
        """The cost of one iteration's solves."""
        return SOLVED * self.widths * (self.heights + (self.widths + 1) / 2.0)


def by_degree(pattern: Any, border: Any, sign: np.ndarray, stage: np.ndarray) -> Tree:
    """`pattern` is symmetric CSR; `border` is CSR with a row for each border node. Only indices are read."""
    plain = elimination_tree(pattern, border, sign, minimum_degree(pattern.indptr, pattern.indices, stage))
    largest_tree = np.diff(np.flatnonzero(plain.above == plain.above.size), prepend=-1).max(initial=0)
    if border.nnz and largest_tree > _LARGE_TREE and plain.operations.sum() > _COSTLY_NODE * sign.size:
        other = elimination_tree(pattern, border, sign, _order_with_border(pattern, border, stage))
        return min(plain, other, key=lambda tree: tree.factorising.sum())
    return plain


def _order_with_border(pattern: Any, border: Any, stage: np.ndarray) -> np.ndarray:
    """Border nodes count towards degrees, so subtrees that reach many of them are joined late."""
    whole = narrow(sp.block_array([[pattern, border.T], [border, None]], format="csr"))
    order = minimum_degree(whole.indptr, whole.indices, np.r_[stage, np.full(border.shape[0], stage.max() + 1)])
    return order[order < stage.size]


def with_rows(pattern: Any, border: Any, sign: np.ndarray, tree: Tree) -> Symbolic:
    n, count, (order, first, widths, heights, above) = sign.size, tree.widths.size, tree
    indptr = np.r_[pattern.indptr.astype(np.int64), border.indptr[1:].astype(np.int64) + pattern.indptr[-1]]
    place, owner = np.empty(n, np.int32), np.r_[np.repeat(np.arange(count), widths), count].astype(np.int32)
    place[order] = np.arange(n)
    row_start = np.r_[0, np.cumsum(heights)]
    rows, inner, visited = np.empty(row_start[-1], np.int32), np.zeros(count, np.int32), np.empty(count, np.int32)
    indices = np.r_[pattern.indices, border.indices]
    _fill_rows(indptr, indices, order, place, owner, above, row_start[:-1].copy(), rows, inner, visited)
    roots = np.flatnonzero(inner == 0)
    trees = np.diff(np.r_[0, np.cumsum(widths * (widths + heights))[roots]])
    keeps = widths @ (widths + heights) <= _KEPT_BORDER * (widths @ (widths + inner) + _SUPERNODE_ENTRIES * count)
    signs, stored = sign[order[first[:-1]]].astype(float), heights.astype(np.int32) if keeps and border.nnz else inner
    found = Pattern(
        order, place, first, signs, rows, row_start, inner, stored, np.r_[0, np.cumsum(widths * (widths + stored))]
    )
    tree_size = 0 if keeps else int(trees[heights[roots] > 0].max())
    shared, jobs, (updates, received) = Schedule(), Branches(), _updates(found, owner, Fronts())
    if border.shape[0] == 0:
        shape, own = Shape(above, first, row_start, rows), widths**2.0 * (heights + widths / 3) + _SUPERNODE
        shared = subtrees(shape, received + own, local_threads())
        if shared.fronts.limits.size:
            updates, received = _updates(found, owner, shared.fronts)
        shared = with_top_jobs(shared, above, received + own)
        jobs = branches(shape, tree.solving + _SUPERNODE * _SOLVES, local_threads())
    tallest = int((widths + heights).max(initial=0))
    return Symbolic(found, updates, shared, jobs, tree_size, border.shape[0], tallest, float(tree.operations.sum()))


def _updates(pattern: Pattern, owner: np.ndarray, fronts: Fronts) -> tuple[Updates, np.ndarray]:
    """Also returns the cost of the updates that each supernode receives."""
    ends, costs, none = np.zeros(pattern.sign.size + 1, np.int64), np.zeros(pattern.sign.size), np.zeros(0, np.int32)
    _list_updates(pattern, owner, fronts.limits, Updates(ends[1:], none, none), costs)
    start = np.cumsum(ends)
    found = Updates(start.copy(), np.empty(start[-1], np.int32), np.empty(start[-1], np.int32))
    _list_updates(pattern, owner, fronts.limits, found._replace(start=start), costs)
    return found, costs


@kernel
def _list_updates(pattern: Pattern, owner: np.ndarray, limits: np.ndarray, out: Updates, costs: np.ndarray) -> None:
    """`out.start` advances by one for each update. Until there is room to list them, their costs are added."""
    for t in range(pattern.sign.size):
        rows, height = at(pattern.rows, pattern.row_start[t]), pattern.row_start[t + 1] - pattern.row_start[t]
        i, each = 0, 2.0 * (pattern.first[t + 1] - pattern.first[t] + _SCATTERED)
        while i < pattern.inner[t] and not (limits.size and rows[i] >= limits[t]):
            s, begun = owner[rows[i]], i
            while i < pattern.inner[t] and rows[i] < pattern.first[s + 1]:
                i += 1
            if out.sources.size:
                out.sources[out.start[s]], out.offsets[out.start[s]] = t, begun
            else:
                costs[s] += each * (i - begun) * (height - (i + begun) / 2) + _SUPERNODE
            out.start[s] += 1


def elimination_tree(pattern: Any, border: Any, sign: np.ndarray, order: np.ndarray) -> Tree:
    """Count the factor, in time that is nearly linear in the matrix however much it fills."""
    n, order = sign.size, order.astype(np.int32)
    place, parent, counts, *work = (np.empty(n + 1, np.int32) for _ in range(6))
    _tree(pattern.indptr, pattern.indices, order, place, parent, *work)
    reach, latest = narrow(border.T.tocsr()), np.full(n + border.shape[0], -1, np.int32)
    _count(
        (pattern.indptr, pattern.indices), (reach.indptr, reach.indices), order, place, parent, counts, work[0], latest
    )
    count = _supernodes(parent, counts, sign[order].astype(float), work[0], np.empty(n + 1))
    first = work[0][: count + 1].copy()
    widths, heights = np.diff(first).astype(np.int64), counts[first[1:] - 1].astype(np.int64)
    owner = np.r_[np.repeat(np.arange(count), widths), count].astype(np.int32)
    return Tree(order, first, widths, heights, owner[parent[first[1:] - 1]])


@kernel
def _tree(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    place: np.ndarray,
    parent: np.ndarray,
    one: np.ndarray,
    two: np.ndarray,
    three: np.ndarray,
) -> None:
    """Find the elimination tree (a root's parent is n) and postorder it."""
    n = order.size
    for i in range(n):
        place[order[i]] = i
    shortcut, tree = at(one, 0), at(two, 0)
    for i in range(n):
        shortcut[i] = tree[i] = n
        for k in range(indptr[order[i]], indptr[order[i] + 1]):
            j = place[indices[k]]
            while j < i:
                if shortcut[j] == n:
                    tree[j] = i
                shortcut[j], j = i, shortcut[j]
    # A subtree takes the places just below its parent's; later children go nearer to it.
    below, new = at(one, 0), at(three, 0)
    for i in range(n + 1):
        below[i] = 1
    for i in range(n):
        below[tree[i]] += below[i]
    below[n] = new[n] = n
    for i in range(n - 1, -1, -1):
        new[i] = below[tree[i]] - 1
        below[tree[i]] -= below[i]
        below[i] = new[i]
    for i in range(n):
        parent[new[i]], place[order[i]] = new[tree[i]], new[i]
    for i in range(n):
        order[place[i]] = i


@kernel
def _count(
    pattern: tuple,
    reach: tuple,
    order: np.ndarray,
    place: np.ndarray,
    parent: np.ndarray,
    counts: np.ndarray,
    sets: np.ndarray,
    latest: np.ndarray,
) -> None:
    """The entries below the diagonal in each column of the factor (Gilbert, Ng and Peyton, 1994).

    A row of the factor is the paths from its entries up the tree. So each entry adds 1 to all nodes above it, and 1
    is taken off where its path meets that of the row's previous entry, and where the row ends.
    """
    n = order.size
    for j in range(n + 1):
        counts[j], sets[j] = 0, j
    for j in range(n):
        counts[j] -= latest[j] >= 0
        for outer in range(2):
            indptr, indices = reach if outer else pattern
            for k in range(indptr[order[j]], indptr[order[j] + 1]):
                i = n + indices[k] if outer else np.int64(place[indices[k]])
                if i > j:
                    counts[j] += 1
                    if latest[i] >= 0:
                        counts[find(sets, np.int64(latest[i]))] -= 1
                    latest[i] = j
        sets[j] = parent[j]
        counts[parent[j]] += counts[j]


@kernel
def _supernodes(parent: np.ndarray, counts: np.ndarray, sign: np.ndarray, first: np.ndarray, filled: np.ndarray) -> int:
    """Merge each column with the child supernodes just before it, while few zeros are stored."""
    count = 0
    for j in range(sign.size):
        start, entries = j, counts[j] + 1.0
        while count > 0 and parent[start - 1] <= j and sign[start - 1] == sign[j]:
            width = j + 1 - first[count - 1]
            stored = width * (counts[j] + (width + 1) / 2)
            share = 0.6 if width <= 4 else 0.7 if width <= 32 else 0.85
            if entries + filled[count - 1] < share * stored or width > WIDEST:
                break
            count -= 1
            start, entries = first[count], entries + filled[count]
        first[count], filled[count] = start, entries
        count += 1
    first[count] = sign.size
    return count


@kernel
def _fill_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    place: np.ndarray,
    owner: np.ndarray,
    above: np.ndarray,
    cursor: np.ndarray,
    rows: np.ndarray,
    inner: np.ndarray,
    visited: np.ndarray,
) -> None:
    n = order.size
    for s in range(inner.size):
        visited[s] = -1
    for i in range(indptr.size - 1):
        node, limit = order[i] if i < n else i, owner[min(i, n)]
        for k in range(indptr[node], indptr[node + 1]):
            s = owner[place[indices[k]]]
            while s < limit and visited[s] != i:
                visited[s], rows[cursor[s]] = i, i
                cursor[s] += 1
                inner[s] += i < n
                s = above[s]
