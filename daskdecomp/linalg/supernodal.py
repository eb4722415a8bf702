"""Left-looking supernodal factorisation K = L S L', with S a diagonal of known signs.

The border's rows of L exist only while their elimination tree is being factorised. They go into the
coupling matrix as outer products, which keeps it definite, and are then dropped.
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.jit import at, inline_kernel, kernel, prefetch
from daskdecomp.linalg.dense import LIFT, cholesky
from daskdecomp.linalg.schedule import Fronts
from daskdecomp.linalg.schur import Collector, add_supernode
from daskdecomp.linalg.symbolic import Pattern, Symbolic, Updates
from daskdecomp.linalg.tiles import PADDING, add_products, solve_below
from daskdecomp.runtime.threads import available_threads, in_turns
from daskdecomp.runtime.watch import patiently

# A factorisation of this many operations takes long enough that a time limit or Ctrl-C should stop it.
_LONG = 3e9
# A supernode with this many columns, and rows below them, finishes those rows by tiles.
_WIDE = 8
# The columns of F are scattered, so each is fetched this many turns before its own.
_AHEAD = 12
_ALL, _TOP = np.zeros(0, np.uint8), -1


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


class _Numbers(NamedTuple):
    """What all threads of a factorisation share."""

    diagonal: np.ndarray
    d: np.ndarray
    magnitude: np.ndarray
    L: np.ndarray
    tree: np.ndarray
    """The fronts of the present elimination tree, if that has border rows."""
    homes: np.ndarray
    """Where each of those starts."""
    lift: float
    fronts: Fronts
    sums: np.ndarray
    """The values of the jobs' fronts."""


class _Room(NamedTuple):
    """One thread's own."""

    slots: np.ndarray
    """Each node's row in the present front."""
    places: np.ndarray
    ready: np.ndarray
    """The supernodes that this thread knows to be finished; empty if all earlier ones are."""
    reach: np.ndarray
    """Each node's row in the present job's front."""


def factorise(
    plan: Symbolic, entries: Entries, diagonal: np.ndarray, d: np.ndarray, magnitude: np.ndarray, out: Collector
) -> np.ndarray:
    """The values of L. `magnitude`, in elimination order with the border last, gains each diagonal's terms' size."""
    L, tree = np.empty(plan.pattern.value_start[-1] + PADDING), np.empty(plan.tree_size + PADDING)
    L[-PADDING:], count = 0.0, plan.pattern.sign.size
    homes, fronts = np.empty(count if plan.tree_size else 0, np.int64), plan.schedule.fronts
    numbers = _Numbers(diagonal, d, magnitude, L, tree, homes, LIFT, fronts, np.empty(fronts.value_start[-1]))
    system, long = (plan.pattern, plan.updates, entries, numbers, out), plan.operations > _LONG
    if plan.schedule.top.size and ((threads := available_threads()) > 1 or fronts.limits.size):
        patiently(_Team(plan, system).run, threads, long=long, activity="factorising")
    else:
        room = _room(plan, magnitude.size, _ALL)
        patiently(_factorise, *system, room, _ALL, _TOP, 0, count, -1, long=long, activity="factorising")
    return L


def _room(plan: Symbolic, size: int, ready: np.ndarray) -> _Room:
    return _Room(np.empty(size, np.int32), np.empty(plan.tallest, np.int32), ready, np.empty(size, np.int32))


class _Team:
    """Threads take the subtrees' jobs, and then the top's.

    A panel of the top takes the updates that are ready while the panel before it is still being factorised. They
    come in a fixed order, so the factor does not depend on which thread does what.
    """

    def __init__(self, plan: Symbolic, system: tuple) -> None:
        self._plan, self._system, schedule = plan, system, plan.schedule
        self._subtrees, self._tops = iter(schedule.subtree_order.tolist()), iter(schedule.top_order.tolist())
        self._done, self._lock = [threading.Event() for _ in schedule.top_jobs[1:]], threading.Lock()

    def run(self, threads: int, stop: np.ndarray) -> None:
        in_turns(lambda _: self._take_subtrees(stop), threads)
        in_turns(lambda _: self._take_top(stop), threads)

    def _next(self, jobs: Any) -> int | None:
        with self._lock:
            return next(jobs, None)

    def _take_subtrees(self, stop: np.ndarray) -> None:
        top, jobs = self._plan.schedule.top, self._plan.schedule.subtree_jobs.tolist()
        room = _room(self._plan, self._plan.order.size, _ALL)
        while (job := self._next(self._subtrees)) is not None:
            _factorise(*self._system, room, top, job, jobs[job], jobs[job + 1], -1, stop)

    def _take_top(self, stop: np.ndarray) -> None:
        top, jobs = self._plan.schedule.top, self._plan.schedule.top_jobs
        room = _room(self._plan, self._plan.order.size, 1 - top)
        while (job := self._next(self._tops)) is not None:
            (s, end), update = jobs[job : job + 2].tolist(), -1
            try:
                while (waiting := _factorise(*self._system, room, top, _TOP, s, end, update, stop))[0] < end:
                    s, update = waiting
                    other = np.searchsorted(jobs, self._plan.updates.sources[update], "right") - 1
                    self._done[other].wait()
                    room.ready[jobs[other] : jobs[other + 1]] = 1
            finally:
                self._done[job].set()


@kernel
def _factorise(
    plan: Pattern,
    updates: Updates,
    entries: Entries,
    numbers: _Numbers,
    out: Collector,
    room: _Room,
    top: np.ndarray,
    job: int,
    begin: int,
    end: int,
    resumed: int,
    stop: np.ndarray,
) -> tuple[int, int]:
    """Factorise the supernodes from `begin` to `end` that are in a job's subtrees, or in the top, or all without one.

    Returns the supernode and the update at which it must wait, and from which it is then `resumed`; else `end`.
    """
    first, row_start, heights, signs = at(plan.first, 0), at(plan.row_start, 0), at(plan.inner, 0), at(plan.sign, 0)
    sources, offsets, update_start = at(updates.sources, 0), at(updates.offsets, 0), at(updates.start, 0)
    slot, places, sizes = at(room.slots, 0), at(room.places, 0), at(numbers.magnitude, 0)
    root, used, bordered, base, homes = -1, 0, False, at(numbers.L, 0), at(plan.value_start, 0)
    fronts, limits = numbers.fronts, at(numbers.fronts.limits, 0)
    gathering = job != _TOP and fronts.limits.size > 0
    sums, count = _clear_front(fronts, numbers.sums, job, room.reach) if gathering else (base, 0)
    for s in range(begin, end):
        if stop[0]:
            break
        if top.size and at(top, 0)[s] != (job == _TOP):
            continue
        if numbers.homes.size and s > root:
            root, used = s, 0
            while heights[root] > 0:
                root += 1
            bordered = row_start[root + 1] > row_start[root]
            base = at(numbers.tree if bordered else numbers.L, 0)
            homes = at(numbers.homes if bordered else plan.value_start, 0)
        start, k = np.int64(first[s]), np.int64(first[s + 1] - first[s])
        rows, below, inner = at(plan.rows, row_start[s]), row_start[s + 1] - row_start[s], np.int64(heights[s])
        ld, sign, update = k + below, signs[s], resumed
        if bordered:
            homes[s], used = used, used + k * ld
        front, own_sizes = at(base, homes[s]), at(sizes, start)
        if update < 0:
            update = update_start[s]
            _begin_front(entries, numbers, at(plan.order, start), front, start, k, rows, below, slot, sign)
            if job == _TOP and fronts.limits.size:
                _add_fronts(fronts, numbers.sums, (front, ld, slot, own_sizes), start, k, sign)
        resumed = -1

        while update < update_start[s + 1] and not stop[0]:
            t, done = sources[update], offsets[update]
            if room.ready.size and not room.ready[t]:
                return s, update
            width, height = np.int64(first[t + 1] - first[t]), row_start[t + 1] - row_start[t] - done
            own, columns, i = at(plan.rows, row_start[t] + done), 0, 0
            while i < height:
                places[i] = slot[own[i]]
                columns += places[i] < k
                i += 1
            W, scale = at(base, homes[t] + width + done), -sign * signs[t]
            add_products((front, ld, places, own_sizes), W, width + done + height, height, columns, width, scale)
            update += 1

        tall = k >= _WIDE and below >= _WIDE
        cholesky(front, ld, k if tall else ld, k, own_sizes)
        for c in range(k):
            front[c * ld + c] = 1 / front[c * ld + c]  # solves multiply by it
        if tall:
            solve_below(front, ld, ld, k)
        if count:
            near = below
            while near > 0 and rows[near - 1] >= limits[s]:
                near -= 1
            for i in range(below - near):
                places[i] = at(room.reach, 0)[rows[near + i]]
            target = sums, count, places, at(sums, count * count)
            add_products(target, at(front, k + near), ld, below - near, below - near, k, -sign)
        if below > inner:
            W, nodes = at(front, k + inner), plan.order.size
            add_supernode(out, at(rows, inner), nodes, below - inner, W, ld, k, -sign, sizes, places)
        for c in range(k if bordered else 0):
            column, kept, i = at(front, c * ld), at(numbers.L, plan.value_start[s] + c * (k + inner)), c
            while i < k + inner:
                kept[i] = column[i]
                i += 1
        if room.ready.size:
            room.ready[s] = 1
    return end, -1


@kernel
def _clear_front(fronts: Fronts, values: np.ndarray, job: int, reach: np.ndarray) -> tuple:
    """Returns the job's front and its size."""
    sums, count = at(values, fronts.value_start[job]), fronts.reach_start[job + 1] - fronts.reach_start[job]
    for c in range(count):
        reach[fronts.reached[fronts.reach_start[job] + c]], sums[count * count + c] = c, 0.0
        for i in range(c, count):
            sums[c * count + i] = 0.0
    return sums, count


@kernel
def _add_fronts(fronts: Fronts, values: np.ndarray, target: tuple, start: int, k: int, sign: float) -> None:
    """Add the jobs' updates to k columns. A job's subtrees may reach pairs of nodes that the factor does not join."""
    front, ld, slot, sizes = target
    for job in range(fronts.reach_start.size - 1):
        nodes, sums = at(fronts.reached, fronts.reach_start[job]), at(values, fronts.value_start[job])
        count = fronts.reach_start[job + 1] - fronts.reach_start[job]
        c, beyond = np.int64(0), count
        while c < beyond:  # find the first of the k columns by halving
            middle = (c + beyond) // 2
            c, beyond = (middle + 1, beyond) if nodes[middle] < start else (c, middle)
        while c < count and nodes[c] < start + k:
            column, own = at(front, (nodes[c] - start) * ld), at(sums, c * count)
            sizes[nodes[c] - start] += sums[count * count + c]
            for i in range(c, count):
                if own[i] != 0:
                    column[slot[nodes[i]]] += sign * own[i]
            c += 1


@inline_kernel
def _begin_front(
    entries: Entries,
    numbers: _Numbers,
    order: np.ndarray,
    front: np.ndarray,
    start: int,
    k: int,
    rows: np.ndarray,
    below: int,
    slot: np.ndarray,
    sign: float,
) -> None:
    ld, sizes, i = k + below, at(numbers.magnitude, start), 0
    for e in range(k * ld):
        front[e] = 0.0
    while i < ld:
        slot[start + i if i < k else rows[i - k]] = i
        i += 1
    for c in range(k):
        column = at(front, c * ld)
        _assemble(entries, numbers.d, start + c, column, slot, sign)
        column[c] += sign * at(numbers.diagonal, 0)[order[c]]
        sizes[c] += abs(column[c])
        column[c] += numbers.lift * sizes[c]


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
        soon = min(q + _AHEAD, entries.via_entry.size - 1)
        prefetch(at(end, via_column[soon]))
        prefetch(at(weights, via_column[soon]))
        prefetch(at(nodes, via_entry[soon]))
        prefetch(at(factors, via_entry[soon]))
        e, last = via_entry[q], end[via_column[q]]
        scale = sign * weights[via_column[q]] * factors[e]
        while e < last:
            column[slot[nodes[e]]] += scale * factors[e]
            e += 1
