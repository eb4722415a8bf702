"""Solves with a supernodal factor, on one thread or as jobs for several."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.jit import at, boundary, claim, inline_kernel, kernel, peek
from daskdecomp.linalg.schedule import Branches
from daskdecomp.linalg.supernodal import Entries, explicit
from daskdecomp.linalg.sweeps import eliminate, gather, load, scatter, substitute
from daskdecomp.linalg.symbolic import Pattern, Symbolic
from daskdecomp.runtime.threads import available_threads, in_turns

_UP, _DOWN = 1, 2
_NOTHING = np.zeros(0)
# Each share that gathers has a vector of its own, to clear and to add up.
_MOST_SHARES, _SCATTERS_A_THREAD = 4, 4
# A thread looks this often for what it waits for, and then offers its core to others.
_LOOKS = 200_000


def solve(
    plan: Symbolic, entries: Entries, kept: np.ndarray, L: np.ndarray, d: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """Overwrite right-hand sides with the solution. Nodes are the variables `kept`, and then the rows of `y`.

    The other variables of `x` are the columns of F, which are eliminated in closed form with the weights `d`.
    """
    system = entries, kept, L, d, x, y, np.empty(plan.order.size + plan.border_size)
    if plan.branches.order.size and (threads := available_threads()) > 1:
        busy = math.ceil(1 / (1 - plan.branches.shared))  # any more would only wait for the longest chain of jobs
        _together(plan, system, min(threads, busy))
    else:
        _alone(plan, system, _UP | _DOWN)


def forward(plan: Symbolic, *system: Any) -> tuple[np.ndarray, np.ndarray]:
    """With `solve`'s arguments, for a factor that has its border: the half-way vector, and the border's product."""
    b, nodes = np.empty(plan.order.size + plan.border_size), plan.order.size
    _alone(plan, (*system, b), _UP)
    return b[:nodes], -b[nodes:]


def backward(plan: Symbolic, *system: Any) -> None:
    """The rest of `solve`. A last argument, which is used up, holds the half-way vector and the border's solution."""
    _alone(plan, system, _DOWN)


def solve_explicit(plan: Symbolic, L: np.ndarray, b: np.ndarray) -> None:
    """The same for a matrix that has no F."""
    none = np.zeros(0, np.int32)
    solve(plan, explicit(np.zeros(b.size + 1, np.int32), none, _NOTHING), none, L, _NOTHING, _NOTHING, b)


def _alone(plan: Symbolic, system: tuple, ways: int) -> None:
    _sweep(plan.pattern, *system, np.empty(plan.tallest), ways)


@kernel
def _sweep(
    plan: Pattern,
    entries: Entries,
    kept: np.ndarray,
    L: np.ndarray,
    d: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    b: np.ndarray,
    work: np.ndarray,
    ways: int,
) -> None:
    size, start = plan.order.size, np.int64(0)
    if ways & _UP:
        load(plan, kept, x, y, b, start, size)
        for i in range(size, b.size):
            b[i] = 0.0
        gather(entries, d, x, at(b, 0), size, start, x.size)
        eliminate(plan, L, b, b, work, start, plan.sign.size)
    if ways & _DOWN:
        for i in range(size, b.size if ways & _UP else 0):
            b[i] = 0.0
        substitute(plan, L, b, work, start, plan.sign.size)
        scatter(plan, entries, kept, d, x, y, b, start, start + 1)


class _Team(NamedTuple):
    """What the threads of a solve share. Its jobs gather, eliminate, substitute and scatter, and are numbered so."""

    parts: np.ndarray
    """What each share of the columns of F adds to the right-hand side."""
    sums: np.ndarray
    """What each job adds to the nodes that it reaches."""
    turn: np.ndarray
    done: np.ndarray
    """A flag for each job."""


def _together(plan: Symbolic, system: tuple, threads: int) -> None:
    jobs, size = plan.branches, plan.order.size
    shares = min(threads, _MOST_SHARES) if system[0].nodes.size else 0
    done = np.zeros(shares + 2 * jobs.order.size + _SCATTERS_A_THREAD * threads, np.int64)
    team = _Team(np.empty((shares, size)), np.empty(jobs.reached.size), np.zeros(1, np.int64), done)

    def take_jobs(_: int) -> None:
        room, job = (np.empty(plan.tallest), np.empty(size)), -1
        try:
            while (job := _take_jobs(plan.pattern, *system, *room, jobs, team, job)) < done.size:
                time.sleep(0)
        except BaseException:
            done[:] = 1  # or the others would wait for this thread's job
            raise

    in_turns(take_jobs, threads)


@kernel
def _take_jobs(
    plan: Pattern,
    entries: Entries,
    kept: np.ndarray,
    L: np.ndarray,
    d: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    b: np.ndarray,
    work: np.ndarray,
    own: np.ndarray,
    jobs: Branches,
    team: _Team,
    resumed: int,
) -> int:
    """Take jobs until none is left, or one has to wait for long. Returns its number, from which it is `resumed`.

    A job adds to later jobs' nodes in its thread's `own` vector, and leaves that in the team's sums. So the result is
    the same whichever thread takes which job.
    """
    shares, count, size = len(team.parts), jobs.order.size, plan.order.size
    up, down, last = at(team.done, shares), at(team.done, shares + count), shares + 2 * count
    turn = resumed if resumed >= 0 else claim(at(team.turn, 0))
    while turn < team.done.size:
        flag = at(team.done, turn)
        if turn < shares:
            out = at(team.parts, turn * size)
            for i in range(size):
                out[i] = 0.0
            gather(
                entries, d, x, out, size, boundary(entries.end, turn, shares), boundary(entries.end, turn + 1, shares)
            )
        elif turn < shares + count:
            job = jobs.order[turn - shares]
            incoming = jobs.incoming[jobs.incoming_start[job] : jobs.incoming_start[job + 1]]
            for share in range(shares):
                if not _comes(at(team.done, share)):
                    return turn
            for q in incoming:
                if not _comes(at(up, jobs.sources[q])):
                    return turn
            first, end = np.int64(plan.first[jobs.bounds[job]]), np.int64(plan.first[jobs.bounds[job + 1]])
            load(plan, kept, x, y, b, first, end)
            for share in range(shares):
                nodes, part = at(b, first), at(team.parts, share * size + first)
                for i in range(end - first):
                    nodes[i] += part[i]
            for q in incoming:
                b[jobs.reached[q]] += team.sums[q]
            for q in range(jobs.reach_start[job], jobs.reach_start[job + 1]):
                own[jobs.reached[q]] = 0.0
            eliminate(plan, L, b, own, work, jobs.bounds[job], jobs.bounds[job + 1])
            for q in range(jobs.reach_start[job], jobs.reach_start[job + 1]):
                team.sums[q] = own[jobs.reached[q]]
            flag = at(up, job)
        elif turn < last:
            job = jobs.order[last - 1 - turn]
            if not _comes(at(up, job)):
                return turn
            for q in range(jobs.reach_start[job], jobs.reach_start[job + 1]):
                if not _comes(at(down, jobs.targets[q])):
                    return turn
            substitute(plan, L, b, work, jobs.bounds[job], jobs.bounds[job + 1])
            flag = at(down, job)
        else:
            for job in range(count):
                if not _comes(at(down, job)):
                    return turn
            scatter(plan, entries, kept, d, x, y, b, turn - last, team.done.size - last)
        claim(flag)
        turn = claim(at(team.turn, 0))
    return turn


@inline_kernel
def _comes(flag: np.ndarray) -> bool:
    """Whether the flag is set soon. Sleeping on it would take longer than most waits do."""
    looks = 0
    while looks < _LOOKS and not peek(flag):
        looks += 1
    return looks < _LOOKS
