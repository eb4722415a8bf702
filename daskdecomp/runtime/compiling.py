"""Saying, once, that a long pause is Numba compiling the kernels, and keeping count of such pauses."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from numba.core import event

logger = logging.getLogger("daskdecomp")


def kernel_name(function: Any) -> str:
    return f"{getattr(function, '__module__', None)}.{function.__qualname__}"


def is_ours(name: str) -> bool:
    return name.startswith("daskdecomp.")


class _Notice(event.Listener):
    """Numba sends its compile event only after it has missed its cache, and under a lock of its own."""

    def __init__(self) -> None:
        self._unsaid = threading.Lock()
        self._depth, self._since, self._before = 0, 0.0, 0.0
        self.elsewhere: Callable[[str], bool] | None = None

    def on_start(self, compiling: event.Event) -> None:
        self.begin(kernel_name(compiling.data["dispatcher"].py_func))

    def on_end(self, compiling: event.Event) -> None:
        self.end()

    def begin(self, name: str) -> None:
        if self._depth == 0:
            self._since = time.monotonic()
        self._depth += 1
        if is_ours(name) and self._unsaid.acquire(blocking=False):
            message = "Compiling numerical kernels on their first use; later runs load them from a cache."
            logger.warning(message, extra={"notice": True})

    def end(self) -> None:
        self._before, self._depth = self.seconds() if self._depth == 1 else self._before, max(self._depth - 1, 0)

    def seconds(self) -> float:
        return self._before + (time.monotonic() - self._since if self._depth else 0.0)


_notice = _Notice()


def announce_compiling(elsewhere: Callable[[str], bool]) -> None:
    """`elsewhere` is told of each kernel that the cache lacks, and says whether another process has put it there."""
    _notice.elsewhere = elsewhere
    event.register("numba:compile", _notice)


def compiled_elsewhere(name: str) -> bool:
    """Waiting for another process counts as compiling. The caller holds Numba's lock."""
    if _notice.elsewhere is None or not is_ours(name):
        return False
    _notice.begin(name)
    try:
        return _notice.elsewhere(name)
    finally:
        _notice.end()


def compiling_seconds() -> float:
    """The time that this process has spent compiling since `announce_compiling`."""
    return _notice.seconds()
