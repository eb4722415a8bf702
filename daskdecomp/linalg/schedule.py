"""Sharing one factor's work among threads: by subtrees, and above those by panels."""

from typing import NamedTuple

import numpy as np

from daskdecomp.jit import kernel

# In operations: less work than this is not worth waking threads for, nor a job of its own.
_SHARED_FACTORISING, _SHARED_SOLVING, _SMALLEST_JOB = 5e7, 1e8, 1e7
_JOBS_A_THREAD = 12
# In operations: clearing an entry of a front and adding it to the top; fetching a supernode again to update the top.
_FRONT_ENTRY, _VISIT = 100.0, 3000.0
# Threads must save this much of a solve.
_SAVING = 0.15
_LEFT_OVER = 0.2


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
    """The jobs of a solve, largest first, and then its top. A job is whole subtrees."""

    spans: np.ndarray
    """Pairs of supernodes: the first of a run, and the first after it."""
    span_start: np.ndarray
    reached: np.ndarray = np.zeros(0, np.int32)
    """The nodes of the top that each job adds to."""
    reach_start: np.ndarray = np.zeros(1, np.int64)
    shared: float = 0.0
    """The part of the work that is not in the top."""

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.span_start.size - 2


NO_BRANCHES = Branches(np.array([0, np.iinfo(np.int32).max], np.int64), np.arange(2, dtype=np.int64))
"""The top is all."""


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
    """Job by job, the nodes of the top that it reaches, which are the rows of its roots; and where each job's start."""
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
    jobs, shared = (
        _jobs(own, np.flatnonzero(found.top), _SMALLEST_JOB),
        1 - own[own < _SMALLEST_JOB].sum() / costs.sum(),
    )
    return found._replace(top_jobs=jobs, top_order=_by_urgency(above, own, jobs), shared=float(shared))


def branches(shape: Shape, costs: np.ndarray, threads: int) -> Branches:
    if threads == 1 or (total := costs.sum()) <= _SHARED_SOLVING:
        return NO_BRANCHES
    splits = (_split(shape.above, costs, total / (threads * finer)) for finer in (0.85, 2, 6, 18))
    cost, top, ends = min(((_solving_cost(costs, *split, threads), *split) for split in splits), key=lambda s: s[0])
    if cost >= (1 - _SAVING) * total:
        return NO_BRANCHES
    bounds = _jobs(costs * ~top, ends, total / (_JOBS_A_THREAD * threads))
    job = np.repeat(np.arange(count := bounds.size - 1), np.diff(bounds))
    job = np.where(top, count, np.argsort(np.argsort(-np.bincount(job, costs * ~top), kind="stable"))[job])
    firsts = np.flatnonzero(np.diff(job, prepend=-1))
    spans = np.c_[firsts, np.r_[firsts[1:], job.size]][np.argsort(job[firsts], kind="stable")]
    span_start = _starts(np.bincount(job[firsts], minlength=count + 1))
    return Branches(spans.ravel(), span_start, *_reached(shape, ends, job, count), float(costs @ ~top / total))


def _solving_cost(costs: np.ndarray, top: np.ndarray, ends: np.ndarray, threads: int) -> float:
    """One thread does the top. Cores are never quite as fast as each other, so part of the largest job is left over."""
    subtrees = np.diff(np.cumsum(costs * ~top)[ends], prepend=0)
    largest = subtrees.max(initial=0)
    return costs[top].sum() + max(largest, subtrees.sum() / threads) + _LEFT_OVER * largest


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


def _by_urgency(above: np.ndarray, costs: np.ndarray, jobs: np.ndarray) -> np.ndarray:
    """The jobs, those with the most work between them and the root first. So threads work on different branches."""
    home = np.repeat(np.arange(jobs.size), np.diff(jobs, append=above.size + 1))
    own, waiting = np.bincount(home[:-1], costs, jobs.size), np.zeros(jobs.size)
    pairs = np.unique((home[:-1] * jobs.size + home[above])[costs > 0])
    for job, parent in zip(*np.divmod(pairs[::-1], jobs.size), strict=True):
        if parent != job:
            waiting[job] = max(waiting[job], waiting[parent] + own[parent])
    return np.argsort(-(waiting + own)[:-1], kind="stable")
