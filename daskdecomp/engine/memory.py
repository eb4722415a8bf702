"""Sizes in bytes, and how much memory this process has and may take."""

import contextlib
import ctypes
import functools
import math
import os
import re
import sys
import time
from pathlib import Path
from typing import Any

import psutil
from dask.utils import parse_bytes

from daskdecomp.errors import InputError

_DEFAULT_SHARE = 0.6
# Room for Numba's compiler, which may run in the middle of any solve, and for BLAS buffers. About half
# of it is taken once and for all by a process's first kernel.
RUNTIME_RESERVE, _RUNTIME_ONCE = 170 * 10**6, 70 * 10**6
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def parse_size(value: Any, field: str) -> int:
    """Bytes, from a number or a text such as "2GB"."""
    try:
        size = parse_bytes(value) if isinstance(value, str) and re.search(r"\d", value) else int(value)
    except (TypeError, ValueError, OverflowError):
        size = 0
    if size <= 0 or isinstance(value, bool):
        raise InputError(f'{field} must be a positive number of bytes or a size such as "2GB", found {value!r}')
    return size


def format_size(size: float) -> str:
    """A size, rounded up, that `parse_size` reads back."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{math.ceil(size / scale * 10) / 10:g}{unit}"
    return f"{size:.0f}B"


def resident_bytes() -> int:
    return _process(os.getpid()).memory_info().rss


_process = functools.cache(psutil.Process)


def disk_reads() -> float:
    """A count that grows whenever this process reads from a disk. Where there is none, it always grows."""
    if sys.platform == "win32":
        return time.perf_counter()
    import resource

    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_inblock + usage.ru_majflt


def runtime_reserve() -> int:
    """What the compiler and the libraries may still add to this process."""
    return RUNTIME_RESERVE - _RUNTIME_ONCE * ("numba.np.linalg" in sys.modules)


def available_bytes() -> int:
    """What the machine or its container has left."""
    available, held = psutil.virtual_memory().available, resident_bytes()
    for path in _cgroup_limits():
        with contextlib.suppress(OSError, ValueError):
            available = min(available, int(path.read_text()) - held)
    return max(available, 0)


def default_limit() -> int:
    return resident_bytes() + int(_DEFAULT_SHARE * available_bytes())


@functools.cache
def _cgroup_limits() -> list[Path]:
    """The limit files of this process's control groups and their ancestors, in either version."""
    groups = [Path("/")]
    with contextlib.suppress(OSError):
        groups += [Path(line.split(":", 2)[-1]) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    names = {str(level).lstrip("/") for group in groups for level in (group, *group.parents)}
    top = Path("/sys/fs/cgroup")
    files = [path for n in names for path in (top / n / "memory.max", top / "memory" / n / "memory.limit_in_bytes")]
    return [path for path in files if os.path.exists(path)]


def release_free_memory() -> None:
    """Return freed heap pages to the system, where the C library keeps them otherwise."""
    _call_allocator("malloc_trim", 0)


def reuse_free_memory() -> None:
    """Have glibc keep freed arrays for the next partition; fresh pages cost more than a pass over them.

    These are the thresholds at which it would arrive by itself, but for the setting that Dask gives its workers.
    """
    _call_allocator("mallopt", _M_MMAP_THRESHOLD, 32 * 2**20)
    _call_allocator("mallopt", _M_TRIM_THRESHOLD, 64 * 2**20)


def _call_allocator(function: str, *args: int) -> None:
    with contextlib.suppress(AttributeError, OSError, TypeError):
        getattr(ctypes.CDLL(None), function)(*args)
