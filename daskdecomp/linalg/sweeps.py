"""The steps of a solve with a supernodal factor, each on a part of the system."""

import numpy as np

from daskdecomp.jit import at, boundary, inline_kernel, kernel
from daskdecomp.linalg.supernodal import Entries
from daskdecomp.linalg.symbolic import Pattern


@kernel
def load(plan: Pattern, kept: np.ndarray, dx: np.ndarray, dy: np.ndarray, b: np.ndarray, first: int, end: int) -> None:
    """The right-hand side of these nodes, in elimination order."""
    order, out, x, y = at(plan.order, 0), at(b, 0), at(dx, 0), at(dy, -kept.size)
    for i in range(first, end):
        out[i] = y[order[i]] if order[i] >= kept.size else -x[at(kept, 0)[order[i]]]


@kernel
def gather(entries: Entries, d: np.ndarray, dx: np.ndarray, out: np.ndarray, size: int, start: int, stop: int) -> None:
    """Eliminate these columns of F."""
    ends, nodes, factors, x, weights = (
        at(entries.end, 0),
        at(entries.nodes, 0),
        at(entries.factors, 0),
        at(dx, 0),
        at(d, 0),
    )
    e = np.int64(ends[start - 1] if start else 0)
    for j in range(start, stop):
        value, end = x[j] * weights[j], np.int64(ends[j])
        while e < end and nodes[e] < size:
            out[nodes[e]] -= factors[e] * value
            e += 1
        e = end


@kernel
def scatter(
    plan: Pattern,
    entries: Entries,
    kept: np.ndarray,
    d: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
    solution: np.ndarray,
    share: int,
    count: int,
) -> None:
    """Write the solution for one of `count` shares of the variables, and of the rows."""
    start, stop = boundary(entries.end, share, count), boundary(entries.end, share + 1, count)
    ends, nodes, factors = at(entries.end, 0), at(entries.nodes, 0), at(entries.factors, 0)
    b, x, weights, size = at(solution, 0), at(dx, 0), at(d, 0), plan.order.size
    e = np.int64(ends[start - 1] if start else 0)
    for j in range(start, stop):
        value = x[j]
        while e < ends[j] and nodes[e] < size:
            value += factors[e] * b[nodes[e]]
            e += 1
        x[j], e = weights[j] * value, np.int64(ends[j])
    for node in range(kept.size):
        j = at(kept, 0)[node]
        if j >= start and j < stop:
            x[j] = b[at(plan.place, 0)[node]] if weights[j] > 0 else 0.0
    places, y = at(plan.place, kept.size), at(dy, 0)
    for i in range(dy.size * share // count, dy.size * (share + 1) // count):
        y[i] = b[places[i]]


@inline_kernel
def _take(targets: tuple, node: int, value: float) -> None:
    """Subtract from the first vector, or from the second if the node lies beyond the present run."""
    within, beyond, end = targets
    (within if node < end else beyond)[node] -= value


@kernel
def eliminate(
    plan: Pattern, L: np.ndarray, b: np.ndarray, beyond: np.ndarray, room: np.ndarray, begin: int, end: int
) -> None:
    """The forward solve with a run of supernodes. What it takes from later nodes, it takes from `beyond`."""
    first, row_start, value_start = at(plan.first, 0), at(plan.row_start, 0), at(plan.value_start, 0)
    work, heights, targets = at(room, 0), at(plan.stored, 0), (at(b, 0), at(beyond, 0), first[end])
    for s in range(begin, end):
        k, below, own = first[s + 1] - first[s], heights[s], at(b, first[s])
        rows, front = at(plan.rows, row_start[s]), at(L, value_start[s])
        if k < 4:
            for c in range(k):
                column = at(front, c * (k + below))
                value = own[c] = own[c] * column[c]
                i = c + 1
                while i < k:
                    own[i] -= column[i] * value
                    i += 1
                while i < k + below:
                    _take(targets, rows[i - k], column[i] * value)
                    i += 1
            continue
        for i in range(k + below):
            work[i] = own[i] if i < k else 0.0
        for c in range(0, k - 3, 4):
            _forward_four(at(front, c * (k + below) + c), k + below, k + below - c, at(work, c), at(own, c))
        for c in range(k - k % 4, k):
            column, rest = at(front, c * (k + below) + c), at(work, c)
            value = own[c] = rest[0] * column[0]
            for i in range(1, k + below - c):
                rest[i] -= column[i] * value
        for i in range(below):
            _take(targets, rows[i], -at(work, k)[i])


@kernel
def substitute(plan: Pattern, L: np.ndarray, b: np.ndarray, room: np.ndarray, begin: int, end: int) -> None:
    """The backward solve with a run of supernodes."""
    first, row_start, value_start = at(plan.first, 0), at(plan.row_start, 0), at(plan.value_start, 0)
    x, work, heights, sign = at(b, 0), at(room, 0), at(plan.stored, 0), at(plan.sign, 0)
    for s in range(end - 1, begin - 1, -1):
        k, below, own = first[s + 1] - first[s], heights[s], at(x, first[s])
        rows, front = at(plan.rows, row_start[s]), at(L, value_start[s])
        if k >= 4:
            for i in range(below):
                at(work, k)[i] = x[rows[i]]
        for c in range(k - 1, k - k % 4 - 1, -1):
            column, value = at(front, c * (k + below) + c), sign[s] * own[c]
            if k < 4:
                i = 1
                while i < k + below - c:
                    value -= column[i] * (own[c + i] if c + i < k else x[rows[c + i - k]])
                    i += 1
            else:
                rest = at(work, c)
                for i in range(1, k + below - c):
                    value -= column[i] * rest[i]
                rest[0] = value * column[0]
            own[c] = value * column[0]
        for c in range(k - k % 4 - 4, -1, -4):
            _backward_four(at(front, c * (k + below) + c), k + below, k + below - c, at(work, c), at(own, c), sign[s])


@inline_kernel
def _forward_four(corner: np.ndarray, ld: int, height: int, rest: np.ndarray, own: np.ndarray) -> None:
    """Four columns in one sweep. One at a time, each sweep would wait for the stores of the one before."""
    a, b, c, d = corner, at(corner, ld), at(corner, 2 * ld), at(corner, 3 * ld)
    p = own[0] = rest[0] * a[0]
    q = own[1] = (rest[1] - a[1] * p) * b[1]
    r = own[2] = (rest[2] - a[2] * p - b[2] * q) * c[2]
    s = own[3] = (rest[3] - a[3] * p - b[3] * q - c[3] * r) * d[3]
    for i in range(4, height):
        rest[i] -= a[i] * p + b[i] * q + c[i] * r + d[i] * s


@inline_kernel
def _backward_four(corner: np.ndarray, ld: int, height: int, rest: np.ndarray, own: np.ndarray, sign: float) -> None:
    a, b, c, d = corner, at(corner, ld), at(corner, 2 * ld), at(corner, 3 * ld)
    p, q, r, s = sign * own[0], sign * own[1], sign * own[2], sign * own[3]
    for i in range(4, height):
        p, q, r, s = p - a[i] * rest[i], q - b[i] * rest[i], r - c[i] * rest[i], s - d[i] * rest[i]
    s = own[3] = rest[3] = s * d[3]
    r = own[2] = rest[2] = (r - c[3] * s) * c[2]
    q = own[1] = rest[1] = (q - b[3] * s - b[2] * r) * b[1]
    own[0] = rest[0] = (p - a[3] * s - a[2] * r - a[1] * q) * a[0]
