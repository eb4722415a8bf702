"""Compiling kernels on the free cores.

Numba compiles under one lock, so that takes other processes, which fill the disk cache. They run none of the user's
program, share nothing with it but a pipe, and end with it. A kernel that they fail on is compiled where it is needed.
"""

import atexit
import contextlib
import multiprocessing
import os
import pkgutil
import subprocess
import sys
import threading
from collections.abc import Iterable
from pathlib import Path

import numba

from daskdecomp.engine.memory import available_bytes
from daskdecomp.runtime import platforms, signatures
from daskdecomp.runtime.compiling import announce_compiling
from daskdecomp.runtime.kernel_cache import cached_signatures
from daskdecomp.runtime.threads import local_threads

# What nearly every solve needs, by the start of its name. Those that it needs last come first, so that the solve and
# the other processes meet in the middle. The list ends with those that a tiny model does without.
_USUAL = (
    "kernels.steps.",
    "kernels.barrier.",
    "kernels.optimality.",
    "kernels.products._gather",
    "kernels.products._scatter",
    "kernels.general.",
    "linalg.schur.add_columns",
    "linalg.substitution._sweep",
    "linalg.supernodal.",
    "linalg.symbolic.",
    "linalg.ordering.",
    "structure.presolve.",
    "linalg.substitution._take_jobs",
)
# Each process spends over a second on its imports, and the largest kernel takes a fifth of the whole.
_MOST_PROCESSES = 4
# A process grows to about 300 MB. It is started only if that is a small share of what is free.
_FREE_BYTES_EACH = 10**9
# A process that has spent this many seconds on a kernel is not waited for.
_PATIENCE = 60.0
_PROGRAM = """
import gc, sys
gc.disable()
sys.path[:] = sys.argv[1:]
from daskdecomp.runtime import signatures
for line in sys.stdin:
    signatures.compile_listed(line.strip(), signatures.listed()[line.strip()])
    print("compiled", flush=True)
    gc.collect(0)
    gc.freeze()
"""


class _Crew:
    """Processes that take kernels from one queue, each fed by a thread."""

    def __init__(self, names: Iterable[str]) -> None:
        self._queue, self._lock = list(names), threading.Lock()
        self._taken: dict[str, threading.Event] = {}
        self._processes: list[subprocess.Popen] = []

    def start(self, count: int) -> None:
        command = [sys.executable, "-P", "-c", _PROGRAM, *map(str, sys.path)]
        variables = os.environ | {"NUMBA_CACHE_DIR": numba.config.CACHE_DIR, "OPENBLAS_NUM_THREADS": "1"}  # type: ignore[attr-defined]
        pipe = subprocess.PIPE
        with contextlib.suppress(OSError, RuntimeError):  # no more processes, or no more threads
            for _ in range(min(count, len(self._queue))):
                process = subprocess.Popen(command, 0, None, pipe, pipe, subprocess.DEVNULL, env=variables)
                self._processes.append(process)
                threading.Thread(target=self._feed, args=[process], name="daskdecomp-compile", daemon=True).start()

    def _feed(self, process: subprocess.Popen) -> None:
        assert process.stdin and process.stdout
        with contextlib.suppress(OSError):
            while (name := self._take()) is not None:
                try:
                    process.stdin.write(f"{name}\n".encode())
                    if b"compiled\n" not in iter(process.stdout.readline, b""):
                        break
                finally:
                    self._taken[name].set()
        with process:
            process.kill()

    def _take(self) -> str | None:
        with self._lock:
            if not self._queue:
                return None
            self._taken[name := self._queue.pop(0)] = threading.Event()
            return name

    def claim(self, name: str) -> bool:
        """Keep a kernel for the caller. True if a process had already taken it, and is now done."""
        with self._lock:
            if name in self._queue:
                self._queue.remove(name)
        if name in self._taken and not self._taken[name].wait(_PATIENCE):
            self.stop()
        return name in self._taken

    def stop(self) -> None:
        with self._lock:
            self._queue.clear()
        for process in self._processes:
            process.kill()
            process.wait()


_crew: _Crew | None = None
"""A process has one crew at most. An empty one stands for none, ever."""


def compile_ahead() -> None:
    """From now on, the first kernel that the cache lacks sets other processes to work on the usual ones."""
    announce_compiling(_missed)


def compile_alone() -> None:
    """End the other processes and start no more, because a memory limit leaves no room for them."""
    _replace_crew(_Crew(()))


def compile_all() -> tuple[int, str | None]:
    """Compile every listed kernel. Returns how many there are, and one that the cache has not kept, if any."""
    listed = signatures.listed()

    def lacking() -> list[str]:
        kept = {name: set(map(signatures.to_text, cached_signatures(pkgutil.resolve_name(name)))) for name in listed}
        return [name for name, texts in listed.items() if not kept[name].issuperset(texts)]

    _replace_crew(crew := _Crew(reversed(lacking())))
    crew.start(_spare_processes())
    for name, texts in listed.items():
        signatures.compile_listed(name, texts)
    return len(listed), next(iter(lacking()), None)


def _missed(name: str) -> bool:
    if (crew := _crew) is not None:
        return crew.claim(name)
    with contextlib.suppress(OSError):
        listed = [other for other in signatures.listed() if other != name]
        crew = _Crew(other for start in _USUAL for other in listed if other.startswith(f"daskdecomp.{start}"))
        _replace_crew(crew)
        crew.start(_spare_processes())
    return False


def _spare_processes() -> int:
    """None in a worker or a pool, whose siblings have the cores, or where the executable is some other program."""
    worker = getattr(sys.modules.get("distributed.worker"), "Worker", None)
    if multiprocessing.parent_process() is not None or getattr(worker, "_instances", None):
        return 0
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        return 0
    return min(local_threads() - 1, _MOST_PROCESSES, available_bytes() // _FREE_BYTES_EACH)


def _replace_crew(crew: _Crew) -> None:
    global _crew
    before, _crew = _crew, crew
    if before is not None:
        before.stop()


def _disown() -> None:
    """A fork copies the crew but not its threads, and the processes are still the parent's."""
    global _crew
    _crew = _Crew(())


atexit.register(compile_alone)
platforms.after_fork(_disown)
