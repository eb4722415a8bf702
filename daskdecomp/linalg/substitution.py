"""Solves with a supernodal factor, whose subtrees threads may take as jobs."""

import functools
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.jit import at, boundary, claim, inline_kernel, kernel
from daskdecomp.linalg.schedule import NO_BRANCHES, Branches
from daskdecomp.linalg.supernodal import Entries, explicit
from daskdecomp.linalg.symbolic import Pattern, Symbolic
from daskdecomp.runtime.threads import available_threads, in_turns

_GATHER, _FORWARD, _BACKWARD, _SCATTER = 1, 2, 4, 8
# Each share of the columns has a vector of its own, to clear and to add up.
_MOST_SHARES = 4


class _Team(NamedTuple):
    """What the threads of a solve share."""

    parts: np.ndarray = np.zeros((0, 0))
    """What each share of the columns of F adds to the right-hand side."""
    sums: np.ndarray = np.zeros(0)
    """What each job adds to the nodes that it reaches."""
    turns: np.ndarray = np.zeros(0, np.int64)
    """The next job on the way up, and on the way down."""


_ALONE, _NOTHING = _Team(), np.zeros(0)


def solve(
    plan: Symbolic, entries: Entries, kept: np.ndarray, L: np.ndarray, d: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """Overwrite right-hand sides with the solution. Nodes are the variables `kept`, and then the rows of `y`.

    The other variables of `x` are the columns of F, which are eliminated in closed form with the weights `d`.
    """
    jobs, b = plan.branches, np.empty(plan.order.size + plan.border_size)
    system = entries, kept, L, d, x, y, b
    if (threads := min(available_threads(), jobs.count) if jobs.count else 1) == 1:
        _alone(plan, system, _GATHER | _FORWARD | _BACKWARD | _SCATTER)
        return
    shares = min(threads, _MOST_SHARES) if entries.nodes.size else 0
    team = _Team(np.empty((shares, b.size)), np.empty(jobs.reached.size), np.zeros(2, np.int64))

    def run(stages: int, count: int, share: int) -> None:
        own = np.empty(b.size) if stages == _FORWARD else _NOTHING
        _stages(plan.pattern, *system, np.empty(plan.tallest), jobs, team, own, share, count, stages)

    for stages, count in (_GATHER, shares), (_FORWARD, threads), (_FORWARD | _BACKWARD, 1), (_BACKWARD, threads):
        in_turns(functools.partial(run, stages, count), count)
    in_turns(functools.partial(run, _SCATTER, threads), threads)


def forward(plan: Symbolic, *system: Any) -> tuple[np.ndarray, np.ndarray]:
    """With `solve`'s arguments, for a factor that has its border: the half-way vector, and the border's product."""
    b, nodes = np.empty(plan.order.size + plan.border_size), plan.order.size
    _alone(plan, (*system, b), _GATHER | _FORWARD)
    return b[:nodes], -b[nodes:]


def backward(plan: Symbolic, *system: Any) -> None:
    """The rest of `solve`. A last argument, which is used up, holds the half-way vector and the border's solution."""
    _alone(plan, system, _BACKWARD | _SCATTER)


def solve_explicit(plan: Symbolic, L: np.ndarray, b: np.ndarray) -> None:
    """The same for a matrix that has no F."""
    none = np.zeros(0, np.int32)
    solve(plan, explicit(np.zeros(b.size + 1, np.int32), none, _NOTHING), none, L, _NOTHING, _NOTHING, b)


def _alone(plan: Symbolic, system: tuple, stages: int) -> None:
    _stages(plan.pattern, *system, np.empty(plan.tallest), NO_BRANCHES, _ALONE, _NOTHING, 0, 1, stages)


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
    jobs: Branches,
    team: _Team,
    own: np.ndarray,
    share: int,
    count: int,
    stages: int,
) -> None:
    """One of `count` threads. In a team, a sweep one way takes jobs until none is left, and one both ways does the top.

    All jobs add to the top. Each does so in its thread's `own` vector, and leaves what it added in the team's sums.
    So the result is the same whichever thread takes which job.
    """
    size, alone, top = plan.order.size, team.turns.size == 0, jobs.span_start.size - 2
    start, stop = boundary(entries.end, share, count), boundary(entries.end, share + 1, count)
    if stages & _GATHER:
        out = at(b, 0) if alone else at(team.parts, share * b.size)
        for i in range(size if alone else 0, b.size):
            out[i] = 0.0
        _load(plan, kept, x, y, team.parts, b, 0, size if alone else 0)
        _gather(entries, d, x, out, size, start, stop)
    taking = not alone and stages in (_FORWARD, _BACKWARD)
    turn = at(team.turns, 1 if stages == _BACKWARD else 0)
    job = claim(turn) if taking else top
    while stages & (_FORWARD | _BACKWARD) and job < top + (not taking):
        spans, last = at(jobs.spans, 2 * jobs.span_start[job]), 2 * (jobs.span_start[job + 1] - jobs.span_start[job])
        if stages & _FORWARD:
            first, end = (jobs.reach_start[job], jobs.reach_start[job + 1]) if taking else (0, team.sums.size)
            for k in range(0, 0 if alone else last, 2):
                _load(plan, kept, x, y, team.parts, b, plan.first[spans[k]], plan.first[spans[k + 1]])
            for q in range(first, end):
                if taking:
                    own[jobs.reached[q]] = 0.0
                else:
                    b[jobs.reached[q]] += team.sums[q]
            for k in range(0, last, 2):
                _forward(plan, L, b, own if taking else b, work, spans[k], min(spans[k + 1], plan.sign.size))
            for q in range(first, end if taking else 0):
                team.sums[q] = own[jobs.reached[q]]
        if stages & _BACKWARD:
            for i in range(size, b.size if stages & _FORWARD else 0):
                b[i] = 0.0
            for k in range(last - 2, -1, -2):
                _backward(plan, L, b, work, spans[k], min(spans[k + 1], plan.sign.size))
        job = claim(turn) if taking else top + 1
    if stages & _SCATTER:
        _scatter(plan, entries, kept, d, x, b, start, stop)
        rows, out, solution = at(plan.place, kept.size), at(y, 0), at(b, 0)
        for i in range(y.size * share // count, y.size * (share + 1) // count):
            out[i] = solution[rows[i]]


@kernel
def _load(
    plan: Pattern,
    kept: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
    parts: np.ndarray,
    b: np.ndarray,
    first: int,
    end: int,
) -> None:
    """The right-hand side of these nodes, in elimination order, with the `parts` added."""
    order, out, x, y = at(plan.order, 0), at(b, 0), at(dx, 0), at(dy, -kept.size)
    for i in range(first, end):
        out[i] = y[order[i]] if order[i] >= kept.size else -x[at(kept, 0)[order[i]]]
    for k in range(len(parts)):
        part = at(parts, k * b.size)
        for i in range(first, end):
            out[i] += part[i]


@inline_kernel
def _gather(entries: Entries, d: np.ndarray, dx: np.ndarray, out: np.ndarray, size: int, start: int, stop: int) -> None:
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


@inline_kernel
def _scatter(
    plan: Pattern,
    entries: Entries,
    kept: np.ndarray,
    d: np.ndarray,
    dx: np.ndarray,
    solution: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Write the solution for these variables."""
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


@inline_kernel
def _take(targets: tuple, node: int, value: float) -> None:
    """Subtract from the first vector, or from the second if the node lies beyond the present span."""
    within, beyond, end = targets
    (within if node < end else beyond)[node] -= value


@kernel
def _forward(
    plan: Pattern, L: np.ndarray, b: np.ndarray, beyond: np.ndarray, room: np.ndarray, begin: int, end: int
) -> None:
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
def _backward(plan: Pattern, L: np.ndarray, b: np.ndarray, room: np.ndarray, begin: int, end: int) -> None:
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
