"""Left-looking supernodal factorisation K = L S L', with S a diagonal of known signs, and solves with it.

The border's rows of L exist only while their elimination tree is being factorised. They go into the
coupling matrix as outer products, which keeps it definite, and are then dropped.
"""

from typing import NamedTuple

import numpy as np

from daskdecomp.jit import at, inline_kernel, kernel
from daskdecomp.linalg.blas import LOWER, NO, RIGHT, TRANSPOSED, gemm, trsm
from daskdecomp.linalg.schur import STRIP, Collector, add_outer
from daskdecomp.linalg.symbolic import Symbolic
from daskdecomp.runtime.watch import patiently

# A pivot below this share of the terms that made it is rounding error, as in a dependent row.
_LOST = 1e-15
# Each diagonal entry grows by this share, which outweighs rounding: a singular matrix stays definite.
LIFT = 1e-15
_REPLACEMENT = 1e-8
# A factorisation of this many operations takes long enough that a time limit or Ctrl-C should stop it.
_LONG = 3e9


class Entries(NamedTuple):
    """A matrix below its diagonal, in elimination order: explicit entries plus F diag(d) F'.

    The explicit part is CSC. F is CSC too, in `end`, `nodes` and `factors`; `via` lists, for each of
    its rows, the columns in it and where in `nodes` those entries are.
    """

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    via_start: np.ndarray
    via_column: np.ndarray
    via_entry: np.ndarray
    end: np.ndarray
    nodes: np.ndarray
    factors: np.ndarray


def explicit(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray) -> Entries:
    none = np.zeros(0, np.int32)
    return Entries(indptr, indices, data, np.zeros(indptr.size, np.int32), none, none, none, none, np.zeros(0))


def factorise(
    plan: Symbolic, entries: Entries, diagonal: np.ndarray, d: np.ndarray, magnitude: np.ndarray, out: Collector
) -> np.ndarray:
    """The values of L. `magnitude`, over nodes and border, gains the size of each diagonal's terms."""
    L, count = np.empty(plan.value_start[-1]), plan.sign.size
    owner = np.repeat(np.arange(count, dtype=np.int32), np.diff(plan.first))
    links, slot = np.full(4 * count, -1, np.int64), np.empty(magnitude.size, np.int32)
    tree, update = np.empty(plan.tree_size), np.empty(STRIP * plan.update_size)
    arguments = plan, entries, diagonal, d, magnitude, out, L, tree, update, owner, links, slot, LIFT
    patiently(_factorise, *arguments, long=plan.operations > _LONG, activity="factorising")
    return L


@kernel
def _factorise(
    plan: Symbolic,
    entries: Entries,
    diagonal: np.ndarray,
    d: np.ndarray,
    magnitude: np.ndarray,
    out: Collector,
    L: np.ndarray,
    tree: np.ndarray,
    update: np.ndarray,
    owner: np.ndarray,
    links: np.ndarray,
    slots: np.ndarray,
    lift: float,
    stop: np.ndarray,
) -> None:
    count, first, row_start = plan.sign.size, at(plan.first, 0), at(plan.row_start, 0)
    # A finished supernode waits in the list of the next one that it updates, from its row `cursor`.
    head, after, cursor, home = at(links, 0), at(links, count), at(links, 2 * count), at(links, 3 * count)
    slot, sizes = at(slots, 0), at(magnitude, 0)
    root, used, base, bordered = -1, 0, at(L, 0), False
    for s in range(count):
        if stop[0]:
            return
        if s > root:
            root, used = s, 0
            while plan.inner[root] > 0:
                root += 1
            bordered = row_start[root + 1] > row_start[root]
            base = at(tree, 0) if bordered else at(L, plan.value_start[s])
        start, k = np.int64(first[s]), np.int64(first[s + 1] - first[s])
        rows, below, inner = at(plan.rows, row_start[s]), row_start[s + 1] - row_start[s], np.int64(plan.inner[s])
        ld, front, home[s] = k + below, at(base, used), used
        used += k * ld
        for i in range(k * ld):
            front[i] = 0.0
        for i in range(k):
            slot[start + i] = i
        for i in range(below):
            slot[rows[i]] = k + i
        for c in range(k):
            _assemble(entries, d, start + c, at(front, c * ld), slot, plan.sign[s])
            front[c * ld + c] += plan.sign[s] * diagonal[start + c]
            sizes[start + c] += abs(front[c * ld + c])
            front[c * ld + c] += lift * sizes[start + c]

        t = head[s]
        while t >= 0 and not stop[0]:
            width, height = np.int64(first[t + 1] - first[t]), row_start[t + 1] - row_start[t]
            own, done, following = at(plan.rows, row_start[t]), cursor[t], after[t]
            end = done
            while end < height and own[end] < start + k:
                end += 1
            source, scale = at(base, home[t] + width + done), plan.sign[s] * plan.sign[t]
            _subtract(
                front,
                ld,
                slot,
                at(own, done),
                height - done,
                end - done,
                source,
                width + height,
                width,
                scale,
                at(update, 0),
            )
            if end < plan.inner[t]:
                cursor[t], after[t], head[owner[own[end]]] = end, head[owner[own[end]]], t
            t = following

        block = _block(k)
        for panel in range(0, k, block):
            if stop[0]:
                return
            _cholesky_panel(front, ld, ld, panel, min(block, k - panel), at(sizes, start))
        for c in range(k):
            column = at(front, c * ld + k)
            for i in range(below):
                sizes[rows[i]] += column[i] * column[i]
        if inner:
            cursor[s], after[s], head[owner[rows[0]]] = 0, head[owner[rows[0]]], s
        if below > inner:
            add_outer(out, at(rows, inner), plan.order.size, below - inner, at(front, k + inner), ld, k, -plan.sign[s])
        for c in range(k):
            front[c * ld + c] = 1 / front[c * ld + c]  # solves multiply by it
            if bordered:
                kept, column = at(L, plan.value_start[s] + c * (k + inner)), at(front, c * ld)
                for i in range(k + inner):
                    kept[i] = column[i]


@inline_kernel
def _assemble(entries: Entries, d: np.ndarray, j: int, column: np.ndarray, slot: np.ndarray, sign: float) -> None:
    indices, data, nodes, factors = (
        at(entries.indices, 0),
        at(entries.data, 0),
        at(entries.nodes, 0),
        at(entries.factors, 0),
    )
    for q in range(entries.indptr[j], entries.indptr[j + 1]):
        column[slot[indices[q]]] += sign * data[q]
    via_column, via_entry, end, weights = (
        at(entries.via_column, 0),
        at(entries.via_entry, 0),
        at(entries.end, 0),
        at(d, 0),
    )
    for q in range(entries.via_start[j], entries.via_start[j + 1]):
        e, last = via_entry[q], end[via_column[q]]
        scale = sign * weights[via_column[q]] * factors[e]
        while e < last:
            column[slot[nodes[e]]] += scale * factors[e]
            e += 1


@inline_kernel
def _subtract(
    front: np.ndarray,
    ld: int,
    slot: np.ndarray,
    rows: np.ndarray,
    height: int,
    columns: int,
    W: np.ndarray,
    source_ld: int,
    k: int,
    scale: float,
    update: np.ndarray,
) -> None:
    """Take scale W W' from the front, for the first `columns` of W's `height` rows."""
    for start in range(0, columns, STRIP):
        tall, wide, rest = height - start, min(STRIP, columns - start), at(W, start)
        by_blas = k > 1 and tall * wide * k > 300
        if by_blas:
            gemm((NO, TRANSPOSED, tall, wide, k, scale, rest, source_ld, rest, source_ld, 0.0, update, tall))
        own = at(rows, start)
        for j in range(wide):
            target = at(front, slot[own[j]] * ld)
            for c in range(1 if by_blas else k):
                column = at(update, j * tall) if by_blas else at(rest, c * source_ld)
                factor = 1.0 if by_blas else scale * column[j]
                for i in range(j, tall):
                    target[slot[own[i]]] -= factor * column[i]


@kernel
def cholesky(front: np.ndarray, ld: int, height: int, k: int, magnitude: np.ndarray) -> None:
    """Factorise the top k x k of a height x k panel in place, and solve for the rows below it."""
    block = _block(k)
    for start in range(0, k, block):
        _cholesky_panel(front, ld, height, start, min(block, k - start), magnitude)


@inline_kernel
def _block(k: int) -> int:
    return 96 if k > 600 else 32 if k > 100 else 16


@kernel
def _cholesky_panel(front: np.ndarray, ld: int, height: int, start: int, wide: int, magnitude: np.ndarray) -> None:
    tall, corner = height - start, at(front, start * ld + start)
    if start:
        gemm((NO, TRANSPOSED, tall, wide, start, -1.0, at(front, start), ld, at(front, start), ld, 1.0, corner, ld))
    reach = wide if wide > 16 else tall
    for j in range(wide):
        column = at(corner, j * ld)
        for c in range(j):
            earlier = at(corner, c * ld)
            factor = earlier[j]
            for i in range(j, reach):
                column[i] -= factor * earlier[i]
        if not column[j] > _LOST * magnitude[start + j]:
            column[j] = max(_REPLACEMENT * magnitude[start + j], 1e-150)
        column[j] = np.sqrt(column[j])
        factor = 1 / column[j]
        for i in range(j + 1, reach):
            column[i] *= factor
    if reach < tall:
        trsm((RIGHT, LOWER, TRANSPOSED, NO, tall - wide, wide, 1.0, corner, ld, at(corner, wide), ld))


@kernel
def substitute(plan: Symbolic, L: np.ndarray, b: np.ndarray) -> None:
    """Overwrite the first half of b, in elimination order, with the solution. Its second half is work space."""
    first, row_start, value_start = at(plan.first, 0), at(plan.row_start, 0), at(plan.value_start, 0)
    x, work, heights, sign = at(b, 0), at(b, plan.order.size), at(plan.inner, 0), at(plan.sign, 0)
    for s in range(plan.sign.size):
        k, inner, own = first[s + 1] - first[s], heights[s], at(x, first[s])
        rows, front = at(plan.rows, row_start[s]), at(L, value_start[s])
        if k < 4:
            for c in range(k):
                column = at(front, c * (k + inner))
                value = own[c] = own[c] * column[c]
                i = c + 1
                while i < k:
                    own[i] -= column[i] * value
                    i += 1
                while i < k + inner:
                    x[rows[i - k]] -= column[i] * value
                    i += 1
            continue
        for i in range(k + inner):
            work[i] = own[i] if i < k else 0.0
        for c in range(k):
            column, rest = at(front, c * (k + inner) + c), at(work, c)
            value = own[c] = rest[0] * column[0]
            for i in range(1, k + inner - c):
                rest[i] -= column[i] * value
        for i in range(inner):
            x[rows[i]] += at(work, k)[i]
    for s in range(plan.sign.size - 1, -1, -1):
        k, inner, own = first[s + 1] - first[s], heights[s], at(x, first[s])
        rows, front = at(plan.rows, row_start[s]), at(L, value_start[s])
        if k >= 4:
            for i in range(inner):
                at(work, k)[i] = x[rows[i]]
        for c in range(k - 1, -1, -1):
            column, value = at(front, c * (k + inner) + c), sign[s] * own[c]
            if k < 4:
                i = 1
                while i < k + inner - c:
                    value -= column[i] * (own[c + i] if c + i < k else x[rows[c + i - k]])
                    i += 1
            else:
                rest = at(work, c)
                for i in range(1, k + inner - c):
                    value -= column[i] * rest[i]
                rest[0] = value * column[0]
            own[c] = value * column[0]
