"""Every call that differs among Linux, macOS and Windows."""

import contextlib
import ctypes
import errno
import functools
import os
import sys
import time
import urllib.parse
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np
import psutil

_BUFFERS_A_CALL = 512
# macOS refuses a single write of 2 GiB.
_BYTES_A_CALL = 2**30
# Windows: access denied, sharing violation and lock violation, as while a virus scanner has the file open.
_FILE_IN_USE = (5, 32, 33)
# glibc: the largest threshold for mapping that it reaches by itself, and where both thresholds start.
_LARGEST_THRESHOLD = 32 * 2**20
_FIRST_THRESHOLD = 128 * 2**10
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def path_of_url(rest: str) -> str:
    """The local path that follows `file://`. Escapes are decoded unless the name exists as it is written."""
    path = rest.removeprefix("localhost") if rest.startswith("localhost/") else rest
    if path.startswith("/") and os.path.splitdrive(path[1:])[0].endswith(":"):
        path = path[1:]
    return path if "%" not in path or os.path.exists(path) else urllib.parse.unquote(path)


def is_in_use(error: BaseException) -> bool:
    """Whether an error only means that another program has the file open."""
    return getattr(error, "winerror", None) in _FILE_IN_USE


def flush(path: Path, drive: bool = False) -> None:
    """Send a file or directory to its drive. With `drive`, also empty the drive's cache, which macOS's fsync skips."""
    try:
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    except (FileNotFoundError, PermissionError):  # a straggling task's draft; a directory on Windows
        return
    try:
        os.fsync(descriptor)
        if drive and sys.platform == "darwin":
            import fcntl

            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY):
            raise
    finally:
        os.close(descriptor)


def write_all(file: IO[bytes], buffers: list) -> None:
    """In one call if possible: Linux then caches the file in large pages, which are much quicker to map."""
    first = buffers[:_BUFFERS_A_CALL]
    written = os.writev(file.fileno(), first) if hasattr(os, "writev") and sum(map(len, first)) <= _BYTES_A_CALL else 0
    for buffer in buffers:
        for start in range(written, len(buffer), _BYTES_A_CALL):
            file.write(buffer[start : start + _BYTES_A_CALL])
        written = max(written - len(buffer), 0)


def read_at(file: IO[bytes], out: memoryview, offset: int) -> None:
    """Fill bytes from a file. Forked processes share its position, so that is not used where they can exist."""
    while out.nbytes:
        if hasattr(os, "preadv"):
            count = os.preadv(file.fileno(), [out[:_BYTES_A_CALL]], offset)
        else:
            file.seek(offset)
            count = file.readinto(out[:_BYTES_A_CALL])  # type: ignore[attr-defined]
        if not count:
            raise OSError("the file is cut short")
        out, offset = out[count:], offset + count


def is_cached(descriptor: int, offset: int) -> bool:
    """Whether a byte of a file is in the system's cache. Only Linux can tell."""
    try:
        return os.preadv(descriptor, [bytearray(1)], offset, os.RWF_NOWAIT) > 0
    except (AttributeError, OSError):
        return False


def disk_reads() -> float:
    """A count that grows whenever this process reads from a disk. Where there is none, it always grows."""
    if sys.platform == "win32":
        return time.perf_counter()
    import resource

    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_inblock + usage.ru_majflt


def after_fork(function: Callable[[], None]) -> None:
    """Call `function` in every process that is forked from this one."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)


def process_namespace() -> int:
    """Tells apart the containers of one host, whose process numbers are unrelated."""
    try:
        return os.stat("/proc/self/ns/pid").st_ino
    except OSError:
        return 0


@functools.cache
def cgroup_limits() -> list[Path]:
    """The limit files of this process's control groups and their ancestors, in either version."""
    groups = [Path("/")]
    with contextlib.suppress(OSError):
        groups += [Path(line.split(":", 2)[-1]) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    names = {str(level).lstrip("/") for group in groups for level in (group, *group.parents)}
    top = Path("/sys/fs/cgroup")
    files = [top / name / file for name in names for file in ("memory.max", "memory.high")]
    files += [top / "memory" / name / "memory.limit_in_bytes" for name in names]
    return [path for path in files if os.path.exists(path)]


def cgroup_usage(limit: Path) -> int | None:
    """What all the processes under a limit file hold, less the cached files that the system can drop."""
    first = limit.name == "memory.limit_in_bytes"
    try:
        used = int(limit.with_name("memory.usage_in_bytes" if first else "memory.current").read_text())
        counts = dict(line.split() for line in limit.with_name("memory.stat").read_text().splitlines())
        cached = ("total_active_file", "total_inactive_file") if first else ("active_file", "inactive_file")
        return max(used - sum(int(counts.get(name, 0)) for name in (*cached, "slab_reclaimable")), 0)
    except (OSError, ValueError):
        return None


def release_free_memory() -> None:
    """Return freed heap pages to the system, where the C library keeps them otherwise."""
    _call_glibc("malloc_trim", 0)


def reuse_free_memory() -> Callable[[], None]:
    """Have glibc keep freed arrays, since fresh pages cost more than a pass over them. The result undoes that.

    Its thresholds cannot be read, so they are set only where the environment fixed them, as on Dask's workers.
    Elsewhere they rise by themselves when a large array is freed, unless the program has chosen its own.
    """
    if (fixed := _fixed_thresholds()) is None:
        np.empty(_LARGEST_THRESHOLD - 2**16, np.uint8)
        return lambda: None
    _set_thresholds(_LARGEST_THRESHOLD, 2 * _LARGEST_THRESHOLD)
    return functools.partial(_set_thresholds, *fixed)


@functools.cache
def _fixed_thresholds() -> list[int] | None:
    """From the environment that the process began with: Dask changes `os.environ` for the sake of its children."""
    with contextlib.suppress(psutil.Error, OSError, ValueError):
        began = psutil.Process().environ() if sys.platform == "linux" else {}
        found = [began.get(f"MALLOC_{name}_THRESHOLD_") for name in ("MMAP", "TRIM")]
        if any(found) and "malloc" not in began.get("GLIBC_TUNABLES", ""):
            return [int(value or _FIRST_THRESHOLD) for value in found]
    return None


def _set_thresholds(mapping: int, trimming: int) -> None:
    _call_glibc("mallopt", _M_MMAP_THRESHOLD, mapping)
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, trimming)


def _call_glibc(function: str, *args: int) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):  # another C library
            getattr(ctypes.CDLL(None), function)(*args)
