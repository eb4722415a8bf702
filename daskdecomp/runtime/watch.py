"""Time limits, Ctrl-C and progress for work that has no iterations: reading, presolve, analysis, factorising."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import Any

import numpy as np

from daskdecomp.runtime.compiling import compiling_seconds

# An iteration under way at the time limit, or at Ctrl-C, has this many seconds to end: if abandoned, it is lost.
GRACE = 1.0


class Stopped(BaseException):
    """Work was abandoned. Like KeyboardInterrupt it is no error, so handlers of errors let it pass."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status


class Watch:
    """The clock of one call. It stands still while kernels compile."""

    def __init__(self, limit: float = math.inf, show: Callable[[str], None] = lambda _: None, grace: float = 0) -> None:
        self.limit, self.show, self.grace, self._interrupted = limit, show, grace, math.inf
        self._started, self._compiled = time.monotonic(), compiling_seconds()

    @classmethod
    def for_solving(cls, limit: float, show: Callable[[str], None]) -> "Watch":
        """Reading and analysis get at least GRACE in all, so that a small problem has a point under any limit."""
        return cls(limit, show, max(GRACE - limit, 0.0))

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started - (compiling_seconds() - self._compiled)

    def interrupt(self) -> None:
        self._interrupted = min(self._interrupted, self.seconds)

    def reason_to_stop(self, grace: float = 0.0) -> str | None:
        if (now := self.seconds - grace) >= self._interrupted:
            return "interrupted"
        return "time_limit" if now >= self.limit else None


_current: ContextVar[Watch | None] = ContextVar("watch", default=None)
_unwanted: ContextVar[threading.Event | None] = ContextVar("unwanted", default=None)


@contextlib.contextmanager
def watching(watch: Watch | None) -> Iterator[None]:
    """Have `heed` obey `watch` in this thread. With None, nothing stops the work."""
    token = _current.set(watch)
    try:
        yield
    finally:
        _current.reset(token)


@contextlib.contextmanager
def unless(unwanted: threading.Event) -> Iterator[None]:
    """Leave the block at the first `heed` after another thread has set `unwanted`."""
    token = _unwanted.set(unwanted)
    try:
        yield
    except Stopped:
        if not unwanted.is_set():
            raise
    finally:
        _unwanted.reset(token)


def watched(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, under this thread's watch in whichever thread calls it."""
    watch = _current.get()

    def call(*args: Any) -> Any:
        with watching(watch):
            return function(*args)

    return call


def seconds_left() -> float:
    return math.inf if (watch := _current.get()) is None else watch.limit - watch.seconds


def heed(activity: str | None = None) -> None:
    """Say what is being done, and raise Stopped if it is time to stop. Long work calls this every second or so."""
    if (unwanted := _unwanted.get()) is not None and unwanted.is_set():
        raise Stopped("unwanted")
    if (watch := _current.get()) is not None:
        if activity is not None:
            watch.show(activity)
        if reason := watch.reason_to_stop(watch.grace):
            raise Stopped(reason)


def patiently(kernel: Callable[..., Any], *args: Any, long: bool, activity: str) -> Any:
    """Call a kernel whose last argument is a flag, on seeing which it returns early.

    Python cannot stop compiled code. So a `long` call runs in another thread, while this one heeds the watch.
    """
    stop = np.zeros(1, np.uint8)
    if not long:
        return kernel(*args, stop)
    with ThreadPoolExecutor(1, "daskdecomp-kernel") as pool:
        running = pool.submit(kernel, *args, stop)
        try:
            while not wait([running], 0.1).done:
                heed(activity)
        finally:
            stop[0] = 1
        return running.result()
