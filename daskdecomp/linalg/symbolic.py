"""The pattern of a supernodal LDL' factor, for a matrix with a border that is not eliminated."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.jit import at, kernel
from daskdecomp.linalg.ordering import minimum_degree
from daskdecomp.model.arrays import narrow

# In supernodes, and in operations: below these, a second ordering costs more than it saves.
_LARGE_TREE, _COSTLY_NODE = 200, 1e4


class Symbolic(NamedTuple):
    """Supernode s has columns `first[s]` to `first[s + 1]`, all of sign `sign[s]`, in elimination order.

    Its rows below the diagonal block start at `rows[row_start[s]]`. The first `inner[s]` are nodes; the
    rest are the border's, numbered from the node count. Its columns, without the border's rows, start at
    `value_start[s]` of the factor.
    """

    order: np.ndarray
    first: np.ndarray
    sign: np.ndarray
    rows: np.ndarray
    row_start: np.ndarray
    inner: np.ndarray
    value_start: np.ndarray
    tree_size: int
    """The entries of the largest elimination tree that has border rows, with those rows."""
    update_size: int
    operations: float


def analyse(pattern: Any, border: Any, sign: np.ndarray, stage: np.ndarray) -> Symbolic:
    """`pattern` is symmetric CSR; `border` is CSR with a row for each border node. Only indices are read."""
    plain = _in_order(pattern, border, sign, minimum_degree(pattern.indptr, pattern.indices, stage))
    largest_tree = np.diff(np.flatnonzero(plain.inner == 0), prepend=-1).max(initial=0)
    if border.nnz and largest_tree > _LARGE_TREE and plain.operations > _COSTLY_NODE * sign.size:
        other = _in_order(pattern, border, sign, _order_with_border(pattern, border, stage))
        return min(plain, other, key=lambda plan: plan.operations)
    return plain


def _order_with_border(pattern: Any, border: Any, stage: np.ndarray) -> np.ndarray:
    """Border nodes count towards degrees, so subtrees that reach many of them are joined late."""
    whole = narrow(sp.block_array([[pattern, border.T], [border, None]], format="csr"))
    order = minimum_degree(whole.indptr, whole.indices, np.r_[stage, np.full(border.shape[0], stage.max() + 1)])
    return order[order < stage.size]


def _in_order(pattern: Any, border: Any, sign: np.ndarray, order: np.ndarray) -> Symbolic:
    n = sign.size
    indptr = np.r_[pattern.indptr.astype(np.int64), border.indptr[1:].astype(np.int64) + pattern.indptr[-1]]
    indices = np.r_[pattern.indices, border.indices]
    place, parent, counts, *work = (np.empty(n + 1, np.int32) for _ in range(6))
    _tree(indptr, indices, order, place, parent, counts, *work)
    first, owner, sign = work[0], work[1], sign[order].astype(float)
    count = _supernodes(parent, counts, sign, first, np.empty(n + 1))
    first = first[: count + 1].copy()
    widths, heights = np.diff(first).astype(np.int64), counts[first[1:] - 1].astype(np.int64)
    owner[:n], owner[n] = np.repeat(np.arange(count), widths), count
    row_start = np.r_[0, np.cumsum(heights)]
    rows, inner = np.empty(row_start[-1], np.int32), np.zeros(count, np.int32)
    above = owner[parent[first[1:] - 1]]
    _fill_rows(indptr, indices, order, place, owner, above, row_start[:-1].copy(), rows, inner, work[2])
    roots = np.flatnonzero(inner == 0)
    trees = np.diff(np.r_[0, np.cumsum(widths * (widths + heights))[roots]])
    return Symbolic(
        order,
        first,
        sign[first[:-1]],
        rows,
        row_start,
        inner,
        np.r_[0, np.cumsum(widths * (widths + inner))],
        int(trees[heights[roots] > 0].max(initial=0)),
        int(heights.max(initial=0)),
        float(widths @ ((heights + widths / 2.0) ** 2 + widths**2 / 12.0)),
    )


@kernel
def _tree(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    place: np.ndarray,
    parent: np.ndarray,
    counts: np.ndarray,
    one: np.ndarray,
    two: np.ndarray,
    three: np.ndarray,
) -> None:
    """Find the elimination tree (a root's parent is n) and column counts, and postorder them all."""
    n = order.size
    for i in range(n):
        place[order[i]], counts[i] = i, 0
    # Row i of the factor is the paths from its entries up the tree, which grows as the rows go by.
    visited, tree = at(one, 0), at(two, 0)
    for i in range(indptr.size - 1):
        node = order[i] if i < n else i
        if i < n:
            visited[i], tree[i] = i, n
        for k in range(indptr[node], indptr[node + 1]):
            j = place[indices[k]]
            while j < min(i, n) and visited[j] != i:
                visited[j] = i
                counts[j] += 1
                if tree[j] == n:
                    tree[j] = min(i, n)
                j = tree[j]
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
        parent[new[i]], one[new[i]], place[order[i]] = new[tree[i]], counts[i], new[i]
    for i in range(n):
        order[place[i]], counts[i] = i, one[i]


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
            if entries + filled[count - 1] < share * stored:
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
