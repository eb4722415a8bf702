"""What a run borrows from the process that it lives in: BLAS's threads, the allocator, and Dask's callbacks."""

import contextlib
import contextvars
import functools
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import dask.threaded
from dask.cache import Cache
from dask.callbacks import Callback
from dask.diagnostics import ProgressBar
from threadpoolctl import ThreadpoolController

from daskdecomp.runtime import platforms
from daskdecomp.runtime.imports import compiled_module


@functools.cache
def blas_controller() -> ThreadpoolController:
    compiled_module("scipy.linalg.cython_blas")  # loads SciPy's own BLAS, so that the controller finds it
    return ThreadpoolController()


class RunSettings:
    """While any run in this process is open, BLAS has one thread and the allocator reuses freed arrays."""

    _lock = threading.Lock()
    _users = 0
    _undo = contextlib.ExitStack()

    @classmethod
    def acquire(cls) -> None:
        with cls._lock:
            if cls._users == 0:
                cls._undo.callback(blas_controller().limit(limits=1, user_api="blas").restore_original_limits)
                cls._undo.callback(platforms.reuse_free_memory())
            cls._users += 1

    @classmethod
    def release(cls) -> None:
        with cls._lock:
            cls._users -= 1
            if cls._users == 0:
                cls._undo.close()


class TaskPool(ThreadPoolExecutor):
    """The threads of one run. A pool that the user has configured may be of processes, which lack the run's state."""

    def submit(self, function: Any, /, *args: Any, **named: Any) -> Future:
        return super().submit(contextvars.copy_context().run, function, *args, **named)

    def compute(self, graph: dict, keys: list) -> Any:
        """Profilers see the graph. A cache would hoard its totals, and a progress bar adds 0.1 s to every round."""
        callbacks = [hooks for hooks in tuple(Callback.active) if not any(map(_is_unwanted, hooks))]
        return dask.threaded.get(graph, keys, cache={}, pool=self, callbacks=callbacks)


def _is_unwanted(hook: Any) -> bool:
    return isinstance(getattr(hook, "__self__", None), Cache | ProgressBar)


def _forget_threads() -> None:
    """A fork copies locks and pools but not their threads, and Dask would wait for ever on those."""
    RunSettings._lock = threading.Lock()
    dask.threaded.pools_lock, dask.threaded.default_pool = threading.Lock(), None
    dask.threaded.pools.clear()


platforms.after_fork(_forget_threads)
