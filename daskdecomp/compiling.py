"""Saying, once, that a long pause is Numba compiling the kernels."""

import logging
import threading

from numba.core import event

logger = logging.getLogger("daskdecomp")


class _Notice(event.Listener):
    """Numba sends its compile event only after it has missed its cache."""

    def __init__(self) -> None:
        self._unsaid = threading.Lock()

    def on_start(self, compiling: event.Event) -> None:
        module = getattr(compiling.data["dispatcher"].py_func, "__module__", None) or ""
        if module.startswith("daskdecomp.") and self._unsaid.acquire(blocking=False):
            message = "Compiling numerical kernels on their first use; later runs load them from a cache."
            logger.warning(message, extra={"notice": True})

    def on_end(self, compiling: event.Event) -> None:
        pass


def announce_compiling() -> None:
    event.register("numba:compile", _Notice())
