"""Sharing work among the threads that have no task: the client's own work, and that of a large partition."""

import collections
import contextlib
import contextvars
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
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


class _Call:
    """A function at work in a helper thread. Handing it to an executor would take twice as long."""

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self._work: Any = functools.partial(contextvars.copy_context().run, function, item)
        self._value, self._running = None, threading.Lock()
        self._error: BaseException | None = None
        self._running.acquire()
        try:
            inbox = _idle(os.getpid()).pop()
        except IndexError:
            inbox = queue.SimpleQueue()
            threading.Thread(target=self._serve, args=(inbox,), name="daskdecomp-share", daemon=True).start()
        inbox.put(self)

    @staticmethod
    def _serve(inbox: "queue.SimpleQueue[_Call]") -> None:
        _state.most = 1
        while True:
            inbox.get()._run(inbox)

    def _run(self, inbox: queue.SimpleQueue) -> None:
        try:
            self._value = self._work()
        except BaseException as error:
            self._error = error
        self._work = None
        _idle(os.getpid()).append(inbox)
        self._running.release()

    def wait(self) -> None:
        with self._running:
            pass

    def result(self) -> Any:
        self.wait()
        if self._error is not None:
            raise self._error
        return self._value


@functools.cache
def _idle(process: int) -> list[queue.SimpleQueue]:
    """The inboxes of the helper threads that have nothing to do. A forked process starts with none."""
    return []


def spread(function: Callable[[Any], Any], items: Iterable[Any], most: int) -> Iterator[Any]:
    """`map`, with up to `most` items at work at once. No call outlives the iterator."""
    if (threads := min(available_threads(), most)) <= 1:
        yield from map(function, items)
        return
    running: collections.deque[_Call] = collections.deque()
    try:
        for item in items:
            running.append(_Call(function, item))
            if len(running) == threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for call in running:
            call.wait()


def share_count(entries: float) -> int:
    """How many threads it pays to wake for as much work as a pass over `entries` numbers."""
    return 1 if entries < 2 * _SMALLEST_SHARE else int(min(available_threads(), entries // _SMALLEST_SHARE))


def in_shares(function: Callable[[int, int], Any], start: int, stop: int, entries: float) -> list[Any]:
    """`function(first, last)` on even shares of a range. The whole is as much work as a pass over `entries` numbers."""
    if (count := min(share_count(entries), stop - start)) <= 1:
        return [function(start, stop)]
    ends = [start + (stop - start) * share // count for share in range(count + 1)]
    return in_turns(lambda share: function(*ends[share : share + 2]), count)


def side_by_side(functions: Sequence[Callable[[], Any]], entries: float) -> list[Any]:
    """The results of different jobs. Together they are as much work as a pass over `entries` numbers."""
    if (count := min(share_count(entries), len(functions))) == 1:
        return [function() for function in functions]
    turns, found = iter(enumerate(functions)), {}

    @alone()
    def take_jobs(_: int) -> None:
        for k, function in turns:
            found[k] = function()

    in_turns(take_jobs, count)
    return [found[k] for k in range(len(functions))]


def in_turns(function: Callable[[int], Any], count: int) -> list[Any]:
    """`function(k)` for each k below `count`, side by side unless this thread must work alone."""
    if count <= 1 or available_threads() == 1:
        return [function(k) for k in range(count)]
    running = [_Call(function, k) for k in range(1, count)]
    try:
        return [function(0), *(call.result() for call in running)]
    finally:
        for call in running:
            call.wait()
