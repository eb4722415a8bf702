"""Sharing one factor's work among threads: by subtrees, and above those by panels."""

from typing import NamedTuple

import numpy as np

from daskdecomp.jit import kernel

# In operations: less work than this is not worth waking threads for, nor a job of its own.
_SHARED_FACTORISING, _SHARED_SOLVING, _SMALLEST_JOB = 5e7, 1e8, 1e7
_JOBS_A_THREAD = 12
# Each share of a solve has a vector of its own to clear and add up.
_MOST_SHARES = 8
# Threads must save this much of a solve.
_SAVING = 0.15


class Schedule(NamedTuple):
    """Supernodes are either in small subtrees, which are independent, or in the top above them."""

    top: np.ndarray = np.zeros(0, np.uint8)
    subtree_jobs: np.ndarray = np.zeros(0, np.int64)
    """Job j factorises the small subtrees' supernodes from entry j of this to the next."""
    top_jobs: np.ndarray = np.zeros(0, np.int64)
    top_order: np.ndarray = np.zeros(0, np.int64)
    """The order in which those are taken. Each comes after all that it waits for."""
    shares: np.ndarray = np.zeros(0, np.uint8)
    """For solves, each node's thread from 1 up, or 0 in the top. It is empty if one thread does all."""
    share_count: int = 1


def schedule(
    above: np.ndarray, first: np.ndarray, factorising: np.ndarray, solving: np.ndarray, threads: int
) -> Schedule:
    """For each supernode, in postorder: its parent, its first node and its costs."""
    found = Schedule()
    if threads > 1 and (total := factorising.sum()) > _SHARED_FACTORISING:
        size = total / (_JOBS_A_THREAD * threads)
        top, ends = _split(above, factorising, size)
        jobs = _jobs(factorising * ~top, ends, size), _jobs(factorising * top, np.flatnonzero(top), _SMALLEST_JOB)
        found = Schedule(top.view(np.uint8), *jobs, _by_urgency(above, factorising * top, jobs[1]))
    if threads > 1 and (total := solving.sum()) > _SHARED_SOLVING:
        count = min(threads, _MOST_SHARES)
        options = [_shares(above, solving, count, total / (count * finer)) for finer in (0.85, 2, 6)]
        cost, shares = min(options, key=lambda option: option[0])
        if cost < (1 - _SAVING) * total:
            found = found._replace(shares=np.repeat(shares, np.diff(first)), share_count=count)
    return found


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


def _shares(above: np.ndarray, costs: np.ndarray, count: int, size: float) -> tuple[float, np.ndarray]:
    """The cost of a solve whose threads take runs of the subtrees below `size`, and each supernode's share."""
    top, ends = _split(above, costs, size)
    reached = np.cumsum(costs * ~top)[ends]
    middles = (reached + np.r_[0, reached[:-1]]) / 2
    threads = np.r_[1 + middles * count // reached.max(initial=1), 0].astype(np.uint8)
    shares = threads[np.searchsorted(ends, np.arange(top.size))] * ~top
    loads = np.bincount(shares, costs, 2)
    return loads[0] + loads[1:].max(), shares
