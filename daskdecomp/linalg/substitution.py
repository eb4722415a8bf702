"""Solves with a supernodal factor, on one thread or by shares of its subtrees."""

from collections.abc import Callable
from typing import Any

import numpy as np

from daskdecomp.jit import at, inline_kernel, kernel
from daskdecomp.linalg.supernodal import Entries, explicit
from daskdecomp.linalg.symbolic import Pattern, Symbolic
from daskdecomp.runtime.threads import in_turns

_GATHER, _FORWARD, _BACKWARD, _SCATTER = 1, 2, 4, 8
_NO_SHARES = np.zeros(0, np.uint8)


def solve(
    plan: Symbolic, entries: Entries, kept: np.ndarray, L: np.ndarray, d: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """Overwrite right-hand sides with the solution. Nodes are the variables `kept`, and then the rows of `y`.

    The other variables of `x` are the columns of F, which are eliminated in closed form with the weights `d`.
    """
    shares, count, nodes = plan.schedule.shares, plan.schedule.share_count, plan.order.size + plan.border_size
    b, work = np.empty((count, nodes)), np.empty((count, plan.tallest))
    system = plan.pattern, entries, kept, L, d, x, y
    if count == 1:
        _stages(*system, b[0], work[0], _NO_SHARES, 0, 1, _GATHER | _FORWARD | _BACKWARD | _SCATTER)
        return

    def stage(stages: int, own: bool) -> Callable[[int], Any]:
        return lambda k: _stages(*system, b[k if own else 0], work[k], shares, k + 1, count, stages)

    # Each share has its own vector on the way up, since all of them add to the top's entries.
    in_turns(stage(_GATHER | _FORWARD, True), count)
    for other in b[1:]:
        b[0] += other
    _stages(*system, b[0], work[0], shares, 0, count, _FORWARD | _BACKWARD)
    in_turns(stage(_BACKWARD, False), count)
    in_turns(stage(_SCATTER, False), count)


def forward(plan: Symbolic, *system: Any) -> tuple[np.ndarray, np.ndarray]:
    """With `solve`'s arguments, for a factor that has its border: the half-way vector, and the border's product."""
    b, nodes = np.empty(plan.order.size + plan.border_size), plan.order.size
    _stages(plan.pattern, *system, b, np.empty(plan.tallest), _NO_SHARES, 0, 1, _GATHER | _FORWARD)
    return b[:nodes], -b[nodes:]


def backward(plan: Symbolic, *system: Any) -> None:
    """The rest of `solve`. A last argument, which is used up, holds the half-way vector and the border's solution."""
    _stages(plan.pattern, *system, np.empty(plan.tallest), _NO_SHARES, 0, 1, _BACKWARD | _SCATTER)


def solve_explicit(plan: Symbolic, L: np.ndarray, b: np.ndarray) -> None:
    """The same for a matrix that has no F."""
    none, empty = np.zeros(0, np.int32), np.zeros(0)
    solve(plan, explicit(np.zeros(b.size + 1, np.int32), none, empty), none, L, empty, empty, b)


@kernel
def _stages(
    plan: Pattern,
    entries: Entries,
    kept: np.ndarray,
    L: np.ndarray,
    d: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    b: np.ndarray,
    work: np.ndarray,
    shares: np.ndarray,
    share: int,
    count: int,
    stages: int,
) -> None:
    if stages & _GATHER:
        _gather(plan, entries, kept, d, x, y, b, shares, share)
    if stages & _FORWARD:
        _forward(plan, L, b, work, shares, share)
    if stages & _BACKWARD:
        for i in range(plan.order.size, b.size if stages & _FORWARD else 0):
            b[i] = 0.0
        _backward(plan, L, b, work, shares, share)
    if stages & _SCATTER:
        _scatter(plan, entries, kept, d, x, y, b, max(share - 1, 0), count)


@kernel
def _gather(
    plan: Pattern,
    entries: Entries,
    kept: np.ndarray,
    d: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
    b: np.ndarray,
    shares: np.ndarray,
    share: int,
) -> None:
    """The share's part of the right-hand side, in elimination order. The first share also takes the top's.

    A column's nodes are in one subtree and the top, so it goes with its first node.
    """
    ends, nodes, factors, order = at(entries.end, 0), at(entries.nodes, 0), at(entries.factors, 0), at(plan.order, 0)
    out, x, y, weights, owners = at(b, 0), at(dx, 0), at(dy, -kept.size), at(d, 0), at(shares, 0)
    size, e = plan.order.size, np.int64(0)
    for i in range(size):
        value = y[order[i]] if order[i] >= kept.size else -x[at(kept, 0)[order[i]]]
        out[i] = 0.0 if shares.size and max(owners[i], 1) != share else value
    for i in range(size, b.size):
        out[i] = 0.0
    for j in range(dx.size):
        value, end = x[j] * weights[j], np.int64(ends[j])
        if not (shares.size and e < end and max(owners[nodes[e]], 1) != share):
            while e < end and nodes[e] < size:
                out[nodes[e]] -= factors[e] * value
                e += 1
        e = end


@kernel
def _scatter(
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
    """Each share writes an even run of the variables, and of the nodes."""
    ends, nodes, factors, order = at(entries.end, 0), at(entries.nodes, 0), at(entries.factors, 0), at(plan.order, 0)
    b, x, y, weights, size = at(solution, 0), at(dx, 0), at(dy, -kept.size), at(d, 0), plan.order.size
    start, stop = dx.size * share // count, dx.size * (share + 1) // count
    e = np.int64(ends[start - 1] if start else 0)
    for j in range(start, stop):
        value = x[j]
        while e < ends[j] and nodes[e] < size:
            value += factors[e] * b[nodes[e]]
            e += 1
        x[j], e = weights[j] * value, np.int64(ends[j])
    top, bottom = size * share // count, size * (share + 1) // count
    for i in range(top, bottom):
        if order[i] >= kept.size:
            y[order[i]] = b[i]
    for i in range(size if kept.size else 0):
        j = at(kept, 0)[order[i]] if order[i] < kept.size else -1
        if j >= start and j < stop:
            x[j] = b[i] if weights[j] > 0 else 0.0


@kernel
def _forward(plan: Pattern, L: np.ndarray, b: np.ndarray, room: np.ndarray, shares: np.ndarray, share: int) -> None:
    first, row_start, value_start = at(plan.first, 0), at(plan.row_start, 0), at(plan.value_start, 0)
    x, work, heights = at(b, 0), at(room, 0), at(plan.stored, 0)
    for s in range(plan.sign.size):
        if shares.size and at(shares, 0)[first[s]] != share:
            continue
        k, below, own = first[s + 1] - first[s], heights[s], at(x, first[s])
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
                    x[rows[i - k]] -= column[i] * value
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
            x[rows[i]] += at(work, k)[i]


@kernel
def _backward(plan: Pattern, L: np.ndarray, b: np.ndarray, room: np.ndarray, shares: np.ndarray, share: int) -> None:
    first, row_start, value_start = at(plan.first, 0), at(plan.row_start, 0), at(plan.value_start, 0)
    x, work, heights, sign = at(b, 0), at(room, 0), at(plan.stored, 0), at(plan.sign, 0)
    for s in range(plan.sign.size - 1, -1, -1):
        if shares.size and at(shares, 0)[first[s]] != share:
            continue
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
