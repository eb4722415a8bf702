"""Sharing work among the threads that have no task: the client's own work, and that of a large partition."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import dask
from dask.system import CPU_COUNT

# A store is cut, and a coupling system nested, for this many cores, since they may be solved anywhere.
NOMINAL_CORES = 8
# Below this many array entries, waking a thread costs more than it saves.
_SMALLEST_SHARE = 200_000
_state = threading.local()


def local_threads() -> int:
    """Follows Dask's settings `scheduler` and `num_workers`."""
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


@contextlib.contextmanager
def limited_to(threads: int) -> Iterator[None]:
    """Share work among no more threads than this, because others are at work too."""
    before, _state.most = getattr(_state, "most", None), threads
    try:
        yield
    finally:
        _state.most = before


alone = functools.partial(limited_to, 1)


def available_threads() -> int:
    return getattr(_state, "most", None) or local_threads()


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "daskdecomp-share", initializer=setattr, initargs=(_state, "most", 1))


def spread(function: Callable[[Any], Any], items: Iterable[Any], most: int) -> Iterator[Any]:
    """`map`, with up to `most` items at work at once. No call outlives the iterator."""
    if (threads := min(available_threads(), most)) <= 1:
        yield from map(function, items)
        return
    pool = _pool(local_threads(), os.getpid())
    running: collections.deque[Future] = collections.deque()
    try:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) == threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        wait(running)


def in_shares(function: Callable[[int, int], Any], start: int, stop: int, entries: float) -> list[Any]:
    """`function(first, last)` on even shares of a range. The whole is as much work as a pass over `entries` numbers."""
    count = (
        1 if entries < 2 * _SMALLEST_SHARE else int(min(available_threads(), entries // _SMALLEST_SHARE, stop - start))
    )
    if count <= 1:
        return [function(start, stop)]
    ends = [start + (stop - start) * share // count for share in range(count + 1)]
    return in_turns(lambda share: function(*ends[share : share + 2]), count)


def side_by_side(functions: Sequence[Callable[[], Any]], entries: float) -> list[Any]:
    """The results of different jobs. Together they are as much work as a pass over `entries` numbers."""
    if entries < len(functions) * _SMALLEST_SHARE:
        return [function() for function in functions]
    return in_turns(lambda k: alone()(functions[k])(), len(functions))


def in_turns(function: Callable[[int], Any], count: int) -> list[Any]:
    """`function(k)` for each k below `count`, side by side as far as there are threads."""
    if count <= 1 or available_threads() == 1:
        return [function(k) for k in range(count)]
    pool = _pool(local_threads(), os.getpid())
    running = [pool.submit(contextvars.copy_context().run, function, k) for k in range(1, count)]
    try:
        return [function(0), *(future.result() for future in running)]
    finally:
        wait(running)
