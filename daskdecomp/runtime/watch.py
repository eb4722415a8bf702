"""Time limits, Ctrl-C and progress for work that has no iterations: reading, presolve, analysis, factorising."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from daskdecomp.runtime.compiling import compiling_seconds


class Stopped(BaseException):
    """Work was abandoned. Like KeyboardInterrupt it is no error, so handlers of errors let it pass."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status


class Watch:
    """The clock of one call. It stands still while kernels compile."""

    def __init__(self, limit: float = math.inf) -> None:
        self.limit, self.interrupted = limit, False
        self.show: Callable[[str], None] = lambda activity: None
        self._started, self._compiled = time.monotonic(), compiling_seconds()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started - (compiling_seconds() - self._compiled)

    def reason_to_stop(self) -> str | None:
        if self.interrupted:
            return "interrupted"
        return "time_limit" if self.seconds >= self.limit else None


_current: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextlib.contextmanager
def watching(watch: Watch | None) -> Iterator[None]:
    """Have `heed` obey `watch` in this thread. With None, nothing stops the work."""
    token = _current.set(watch)
    try:
        yield
    finally:
        _current.reset(token)


def current() -> Watch | None:
    return _current.get()


def heed(activity: str | None = None) -> None:
    """Say what is being done, and raise Stopped if it is time to stop. Long work calls this every second or so."""
    if (watch := _current.get()) is not None:
        if activity is not None:
            watch.show(activity)
        if reason := watch.reason_to_stop():
            raise Stopped(reason)
