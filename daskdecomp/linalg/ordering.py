"""A fill-reducing order by approximate minimum degree (Amestoy, Davis and Duff, 1996), in stages."""

import numpy as np

from daskdecomp.jit import at, inline_kernel, kernel
from daskdecomp.runtime.watch import patiently

_WORK_VECTORS = 17
_LONG = 200_000


def minimum_degree(indptr: np.ndarray, indices: np.ndarray, stage: np.ndarray) -> np.ndarray:
    """Order the nodes of a symmetric pattern, all of one stage before any of the next."""
    n, degrees = stage.size, np.diff(indptr)
    crowded = _crowded(degrees)
    late = crowded & (stage >= stage[~crowded].max(initial=0))
    order, work = np.empty(n, np.int32), np.full(_WORK_VECTORS * (n + 1), -1, np.int64)
    pool = np.empty(2 * (indices.size + n), np.int32)
    arguments = indptr, indices.copy(), stage.astype(np.int32), late, order, work, pool
    count = patiently(_eliminate, *arguments, long=indices.size > _LONG, activity="ordering")
    rest = np.flatnonzero(late)
    order[count:] = rest[np.lexsort((degrees[rest], stage[rest]))]
    return order


def _crowded(degrees: np.ndarray) -> np.ndarray:
    """Nodes that go last, unsearched: the search takes the square of a node's degree.

    Those next to nearly everything belong there. Other large ones join them if even a dense block of them is cheap.
    """
    root = np.sqrt(degrees.size)
    large = degrees > max(200, root)
    return large if np.count_nonzero(large) ** 3.0 < 3e3 * degrees.size else degrees > max(200, 10 * root)


@kernel
def _eliminate(
    indptr: np.ndarray,
    lists: np.ndarray,
    stage: np.ndarray,
    late: np.ndarray,
    order: np.ndarray,
    work: np.ndarray,
    pool: np.ndarray,
    stop: np.ndarray,
) -> int:
    """Each node's list holds its cliques (eliminated neighbours), then its other neighbours.

    A clique's members are in `pool`. `weight` counts the identical nodes that one stands for, and is 0
    once a node is gone. `size` is a clique's weight, and -1 once another has absorbed it.
    """
    n = stage.size
    m = n + 1
    length, cliques, weight, degree = at(work, 0), at(work, m), at(work, 2 * m), at(work, 3 * m)
    head, after, before, joined = at(work, 4 * m), at(work, 5 * m), at(work, 6 * m), at(work, 7 * m)
    start, size, outside, seen = at(work, 8 * m), at(work, 9 * m), at(work, 10 * m), at(work, 11 * m)
    twin, last_twin, bucket, mark, pivots = (
        at(work, 12 * m),
        at(work, 13 * m),
        at(work, 14 * m),
        at(work, 15 * m),
        at(work, 16 * m),
    )
    remaining = 0
    for v in range(n):
        length[v] = degree[v] = indptr[v + 1] - indptr[v]
        degree[v] = min(degree[v], n)
        cliques[v], weight[v], last_twin[v] = 0, 0 if late[v] else 1, v
        remaining += weight[v]
    done = top = steps = stamp = 0
    current, least = -1, m
    while remaining > 0 and not stop[0]:
        while least < m and head[least] < 0:
            least += 1
        if least == m:
            current += 1
            for v in range(n):
                if weight[v] > 0 and stage[v] == current:
                    least = min(least, _insert(v, degree, head, after, before))
            continue
        p = head[least]
        _remove(p, degree, head, after, before)
        if top + remaining > pool.size:
            top = 0
            for k in range(steps):
                e = pivots[k]
                if size[e] >= 0:
                    for q in range(length[e]):
                        pool[top + q] = pool[start[e] + q]
                    start[e] = top
                    top += length[e]
        pivots[steps] = p
        steps += 1
        remaining -= weight[p]
        done, weight[p] = _emit(p, twin, order, done), 0

        # The new clique: the pivot's neighbours, and the members of its cliques.
        first, total, own = top, 0, at(lists, indptr[p])
        for k in range(length[p]):
            members, count = at(own, k), 1
            if k < cliques[p]:
                e = own[k]
                members, count = at(pool, start[e]), length[e] if size[e] >= 0 else 0
                size[e] = -1
            for q in range(count):
                v = members[q]
                if weight[v] > 0 and joined[v] != p:
                    joined[v], pool[top] = p, v
                    top += 1
                    total += weight[v]
                    if stage[v] == current:
                        _remove(v, degree, head, after, before)
        for q in range(first, top):
            v = pool[q]
            own = at(lists, indptr[v])
            for k in range(cliques[v]):
                e = own[k]
                outside[e] = (outside[e] if seen[e] == p else size[e]) - weight[v]
                seen[e] = p

        # Prune each member's list, bound its degree outside the clique, and hash what is left.
        for q in range(first, top):
            v = pool[q]
            own, kept, kept_cliques, external, key = at(lists, indptr[v]), 0, 0, 0, 0
            for k in range(length[v]):
                u = own[k]
                if k < cliques[v]:
                    gain = outside[u] if size[u] >= 0 else 0
                    if gain <= 0:
                        size[u] = -1
                    kept_cliques += gain > 0
                else:
                    gain = weight[u] if joined[u] != p else 0
                if gain > 0:
                    own[kept] = u
                    kept, external, key = kept + 1, external + gain, key + u
            if external == 0 and stage[v] == current:
                total, remaining = total - weight[v], remaining - weight[v]
                done, weight[v] = _emit(v, twin, order, done), 0
                continue
            own[kept] = own[kept_cliques]
            own[kept_cliques] = p
            length[v], cliques[v], degree[v] = kept + 1, kept_cliques + 1, min(degree[v], external)
            before[v] = key % n
            after[v], bucket[key % n] = bucket[key % n], v

        # Members with equal lists become one node.
        for q in range(first, top):
            if weight[pool[q]] == 0:
                continue
            v = bucket[before[pool[q]]]
            bucket[before[pool[q]]] = -1
            while v >= 0 and after[v] >= 0:
                stamp += 1
                for k in range(length[v]):
                    mark[lists[indptr[v] + k]] = stamp
                previous, u = v, after[v]
                while u >= 0:
                    same = length[u] == length[v] and cliques[u] == cliques[v] and stage[u] == stage[v]
                    k = 0
                    while same and k < length[u]:
                        same, k = mark[lists[indptr[u] + k]] == stamp, k + 1
                    if same:
                        weight[v], weight[u] = weight[v] + weight[u], 0
                        twin[last_twin[v]], last_twin[v], after[previous] = u, last_twin[u], after[u]
                    else:
                        previous = u
                    u = after[u]
                v = after[v]

        end, top = top, first
        for q in range(first, end):
            v = pool[q]
            if weight[v] > 0:
                pool[top] = v
                top += 1
                degree[v] = min(degree[v] + total, remaining) - weight[v]
                if stage[v] == current:
                    least = min(least, _insert(v, degree, head, after, before))
        start[p], length[p], size[p] = first, top - first, total
    return done


@inline_kernel
def _insert(v: int, degree: np.ndarray, head: np.ndarray, after: np.ndarray, before: np.ndarray) -> int:
    after[v], before[v] = head[degree[v]], -1
    if after[v] >= 0:
        before[after[v]] = v
    head[degree[v]] = v
    return degree[v]


@inline_kernel
def _remove(v: int, degree: np.ndarray, head: np.ndarray, after: np.ndarray, before: np.ndarray) -> None:
    if after[v] >= 0:
        before[after[v]] = before[v]
    if before[v] >= 0:
        after[before[v]] = after[v]
    else:
        head[degree[v]] = after[v]


@inline_kernel
def _emit(v: int, twin: np.ndarray, order: np.ndarray, done: int) -> int:
    while v >= 0:
        order[done] = v
        done, v = done + 1, twin[v]
    return done
