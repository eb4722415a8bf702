"""Sizes in bytes, and how much memory this process has and may take."""

import contextlib
import functools
import math
import os
import re
import sys
from typing import Any

import psutil
from dask.utils import parse_bytes
from numba.core.runtime import rtsys

from daskdecomp.errors import InputError
from daskdecomp.runtime import platforms
from daskdecomp.runtime.platforms import cgroup_limits as _cgroup_limits

_DEFAULT_SHARE = 0.6
# Room for Numba's compiler, which may run in the middle of any solve, and for BLAS buffers.
RUNTIME_RESERVE = 170 * 10**6
# What a process takes of that once and for all: with its first kernel, and with the first that it compiles.
_FIRST_KERNEL = 50 * 10**6
_FIRST_COMPILATION = 20 * 10**6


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


def with_margin(size: float) -> float:
    """A figure to offer, which still does if the next process starts a little larger."""
    return 1.03 * size + 10e6


def resident_bytes() -> int:
    return _process(os.getpid()).memory_info().rss


_process = functools.cache(psutil.Process)


def runtime_reserve() -> int:
    """What the compiler and the libraries may still add to this process."""
    loaded, compiled = getattr(rtsys, "_init", False), "numba.np.linalg" in sys.modules
    return RUNTIME_RESERVE - _FIRST_KERNEL * loaded - _FIRST_COMPILATION * compiled


def available_bytes() -> int:
    """What the machine or its container has left, beside all the other processes in it."""
    available = (machine := psutil.virtual_memory()).available
    for path in _cgroup_limits():
        with contextlib.suppress(OSError, ValueError):
            if (limit := int(path.read_text())) < machine.total:
                used = platforms.cgroup_usage(path)
                available = min(available, limit - (resident_bytes() if used is None else used))
    return max(available, 0)


def default_limit(processes: int = 1) -> int:
    """The limit of one among so many processes that share the machine."""
    return resident_bytes() + int(_DEFAULT_SHARE * available_bytes() / processes)
