"""Dividing one factor and its solves into jobs for threads: by subtrees, and above those by panels."""

from typing import NamedTuple

import numpy as np

from daskdecomp.jit import kernel

# In operations: less work than this is not worth waking threads for, nor a job of its own.
_SHARED_FACTORISING, _SHARED_SOLVING, _SMALLEST_JOB = 5e7, 1e8, 1e7
_JOBS_A_THREAD = 12
# In operations: clearing an entry of a front and adding it to the top; fetching a supernode again to update the top.
_FRONT_ENTRY, _VISIT = 100.0, 3000.0
# A job of a solve may be this many times smaller than the usual one.
_FINEST = 50
# This much of a solve must be off its longest chain of jobs.
_SAVING = 0.3


class Fronts(NamedTuple):
    """Dense matrices in which jobs add up their updates to the top, while their supernodes are still in the cache.

    A job's front has a row and a column for each node that it reaches, and one more column for the diagonal's sizes.
    """

    limits: np.ndarray = np.zeros(0, np.int32)
    """For each supernode, the node from which its rows go to its job's front. It is empty if no job has one."""
    reached: np.ndarray = np.zeros(0, np.int32)
    reach_start: np.ndarray = np.zeros(1, np.int64)
    value_start: np.ndarray = np.zeros(1, np.int64)


class Schedule(NamedTuple):
    """Supernodes are either in small subtrees, which are independent, or in the top above them."""

    top: np.ndarray = np.zeros(0, np.uint8)
    subtree_jobs: np.ndarray = np.zeros(0, np.int64)
    """Job j factorises the small subtrees' supernodes from entry j of this to the next."""
    subtree_order: np.ndarray = np.zeros(0, np.int64)
    """The order in which those are taken: the largest first."""
    fronts: Fronts = Fronts()
    top_jobs: np.ndarray = np.zeros(0, np.int64)
    top_order: np.ndarray = np.zeros(0, np.int64)
    """Each of these jobs comes after all that it waits for."""
    shared: float = 0.0
    """The part of the work that threads can share. In the top, small supernodes tend to wait for each other."""


class Shape(NamedTuple):
    """The supernodes in postorder: each one's parent, its first node, and where its rows start."""

    above: np.ndarray
    first: np.ndarray
    row_start: np.ndarray
    rows: np.ndarray


class Branches(NamedTuple):
    """The jobs of a solve: runs of supernodes, each of which adds to nodes of later ones. One thread needs none."""

    bounds: np.ndarray = np.zeros(0, np.int64)
    order: np.ndarray = np.zeros(0, np.int64)
    """Each job comes after all that add to it."""
    reached: np.ndarray = np.zeros(0, np.int32)
    """Job by job, the later nodes that it adds to."""
    reach_start: np.ndarray = np.zeros(0, np.int64)
    sources: np.ndarray = np.zeros(0, np.int32)
    targets: np.ndarray = np.zeros(0, np.int32)
    """With `sources`, the two jobs of each entry of `reached`."""
    incoming: np.ndarray = np.zeros(0, np.int32)
    """Those entries, by their targets."""
    incoming_start: np.ndarray = np.zeros(0, np.int64)
    shared: float = 0.0
    """The part of the work that is not on the longest chain of jobs."""


def subtrees(shape: Shape, costs: np.ndarray, threads: int) -> Schedule:
    """The schedule below the top. One thread gets that of two, since fronts save work there too."""
    if (total := costs.sum()) <= _SHARED_FACTORISING:
        return Schedule()
    count = _JOBS_A_THREAD * max(threads, 2)
    top, ends = _split(shape.above, costs, total / count)
    own = costs * ~top
    jobs = _jobs(own, ends, max(own.sum() / count, _SMALLEST_JOB))
    job = np.repeat(np.arange(jobs.size - 1), np.diff(jobs))
    order = np.argsort(-np.bincount(job, own), kind="stable")
    return Schedule(top.view(np.uint8), jobs, order, _fronts(shape, top, ends, job))


def _fronts(shape: Shape, top: np.ndarray, ends: np.ndarray, job: np.ndarray) -> Fronts:
    """A job gets a front if clearing it and adding it to the top costs less than visiting its supernodes again."""
    tops = np.r_[np.flatnonzero(top), top.size]
    limits = shape.first[tops[np.searchsorted(tops, np.arange(top.size))]]
    tall = np.flatnonzero((np.diff(shape.row_start) > 0) & ~top)
    visited = tall[shape.rows[shape.row_start[tall + 1] - 1] >= limits[tall]]
    reached, starts = _reached(shape, ends, job, job[-1] + 1)
    sizes = np.diff(starts)
    gains = _FRONT_ENTRY * sizes**2.0 < _VISIT * np.bincount(job[visited], minlength=sizes.size)
    if not gains.any():
        return Fronts()
    limits, kept = np.where(gains[job] & ~top, limits, shape.first[-1]).astype(np.int32), sizes * gains
    return Fronts(limits, reached[np.repeat(gains, sizes)], _starts(kept), _starts(kept * (kept + 1)))


def _reached(shape: Shape, ends: np.ndarray, job: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Job by job, the later nodes that it reaches, which are the rows of its roots `ends`; and their starts."""
    starts, heights = shape.row_start[ends], np.diff(shape.row_start)[ends]
    nodes = shape.rows[np.repeat(starts - _starts(heights)[:-1], heights) + np.arange(heights.sum())]
    pairs = np.unique(np.repeat(job[ends].astype(np.int64), heights) << 32 | nodes)
    return (pairs & 2**32 - 1).astype(np.int32), np.searchsorted(pairs >> 32, np.arange(count + 1))


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.r_[0, np.cumsum(sizes, dtype=np.int64)]


def with_top_jobs(found: Schedule, above: np.ndarray, costs: np.ndarray) -> Schedule:
    if found.top.size == 0:
        return found
    own = costs * found.top
    jobs = _jobs(own, np.flatnonzero(found.top), _SMALLEST_JOB)
    order = np.argsort(-_urgency(above, own, jobs), kind="stable")
    waiting = float(own[own < _SMALLEST_JOB].sum() / costs.sum())
    return found._replace(top_jobs=jobs, top_order=order, shared=1 - waiting)


def branches(shape: Shape, costs: np.ndarray, threads: int) -> Branches:
    """Subtrees wait for nothing, so all but tiny ones are kept apart from the top. So are the top's branches."""
    if threads == 1 or (total := costs.sum()) <= _SHARED_SOLVING:
        return Branches()
    size = total / (2 * _JOBS_A_THREAD * threads)
    top, ends = _split(shape.above, costs, size)
    tops = np.flatnonzero(top)
    turning = tops[shape.above[tops] != np.r_[tops[1:], -1]]
    starts = np.r_[0, tops[:-1] + 1][: tops.size]
    apart = np.diff(np.cumsum(costs * ~top)[tops], prepend=0) > size / _FINEST
    bounds = np.unique(np.r_[_jobs(costs, np.union1d(ends, tops), size), turning + 1, starts[apart], tops[apart]])
    urgency = _urgency(shape.above, costs, bounds)
    if (shared := 1 - urgency.max() / total) < _SAVING:
        return Branches()
    count, job = bounds.size - 1, np.repeat(np.arange(bounds.size), np.diff(bounds, append=top.size + 1))
    reached, starts = _reached(shape, np.flatnonzero(job[shape.above] != job[:-1]), job, count)
    sources = np.repeat(np.arange(count, dtype=np.int32), np.diff(starts))
    targets = (np.searchsorted(shape.first[bounds], reached, "right") - 1).astype(np.int32)
    incoming = np.argsort(targets, kind="stable").astype(np.int32), _starts(np.bincount(targets, minlength=count))
    order = np.argsort(-urgency, kind="stable")
    return Branches(bounds, order, reached, starts, sources, targets, *incoming, float(shared))


def _split(above: np.ndarray, costs: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Which supernodes have more than `size` in their subtrees, and the roots of the subtrees that are left."""
    totals = np.r_[costs, 0.0]
    _add_up(above, totals)
    top = np.r_[totals[:-1] > size, True]
    return top[:-1], np.flatnonzero(top[above] & ~top[:-1])


@kernel
def _add_up(above: np.ndarray, totals: np.ndarray) -> None:
    for s in range(above.size):
        totals[above[s]] += totals[s]


def _jobs(costs: np.ndarray, ends: np.ndarray, size: float) -> np.ndarray:
    """Boundaries, each just after one of `ends`, with about `size` between them."""
    full = np.diff(np.cumsum(costs)[ends] // size, prepend=0) > 0
    return np.unique(np.r_[0, ends[full] + 1, costs.size])


def _urgency(above: np.ndarray, costs: np.ndarray, jobs: np.ndarray) -> np.ndarray:
    """The work from the start of each job to the root. Threads that take the most urgent work on different branches."""
    home = np.repeat(np.arange(jobs.size), np.diff(jobs, append=above.size + 1))
    own, waiting = np.bincount(home[:-1], costs, jobs.size), np.zeros(jobs.size)
    pairs = np.unique((home[:-1] * jobs.size + home[above])[costs > 0])
    for job, parent in zip(*np.divmod(pairs[::-1], jobs.size), strict=True):
        if parent != job:
            waiting[job] = max(waiting[job], waiting[parent] + own[parent])
    return (waiting + own)[:-1]
