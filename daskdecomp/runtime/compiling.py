"""Saying, once, that a long pause is Numba compiling the kernels, and keeping count of such pauses."""

import logging
import threading
import time

from numba.core import event

logger = logging.getLogger("daskdecomp")


class _Notice(event.Listener):
    """Numba sends its compile event only after it has missed its cache, and under a lock of its own."""

    def __init__(self) -> None:
        self._unsaid = threading.Lock()
        self._depth, self._since, self._before = 0, 0.0, 0.0

    def on_start(self, compiling: event.Event) -> None:
        if self._depth == 0:
            self._since = time.monotonic()
        self._depth += 1
        module = getattr(compiling.data["dispatcher"].py_func, "__module__", None) or ""
        if module.startswith("daskdecomp.") and self._unsaid.acquire(blocking=False):
            message = "Compiling numerical kernels on their first use; later runs load them from a cache."
            logger.warning(message, extra={"notice": True})

    def on_end(self, compiling: event.Event) -> None:
        self._before, self._depth = self.seconds() if self._depth == 1 else self._before, max(self._depth - 1, 0)

    def seconds(self) -> float:
        return self._before + (time.monotonic() - self._since if self._depth else 0.0)


_notice = _Notice()


def announce_compiling() -> None:
    event.register("numba:compile", _notice)


def compiling_seconds() -> float:
    """The time that this process has spent compiling since `announce_compiling`."""
    return _notice.seconds()
