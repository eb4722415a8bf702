"""Scratch directories, and values spilled to files in them."""

import contextlib
import itertools
import mmap
import os
import pickle
import shutil
import socket
import tempfile
import weakref
from pathlib import Path
from typing import Any

import dask
import numpy as np
import psutil

from daskdecomp.store.location import Directory, read_ahead

_ALIGNMENT = 64


class Scratch:
    """A private directory that is deleted on `close`, when collected, or at exit."""

    def __init__(self, parent: str | None) -> None:
        top = Directory(
            os.path.abspath(parent or dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        )
        prefix = f"daskdecomp-{socket.gethostname()}-{_process_namespace()}-"
        with top.reporting("make scratch space in", ""):
            os.makedirs(top.name, exist_ok=True)
            _sweep(Path(top.name), prefix)
            self.location = Directory(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=top.name))
        self.close = weakref.finalize(self, _delete, self.location.name, os.getpid())
        self._names = itertools.count()
        self._spare: dict[int, list[str]] = {}

    def __reduce__(self) -> tuple:
        """Only the process that made the directory owns it; elsewhere this is just its name."""
        return str, (self.location.name,)

    def spill(self, value: Any) -> "Spilled":
        buffers: list[pickle.PickleBuffer] = []
        skeleton = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        views = [buffer.raw() for buffer in buffers]
        starts = [0, *itertools.accumulate(-(-view.nbytes // _ALIGNMENT) * _ALIGNMENT for view in views)]
        # Overwriting a file of the same size reuses its pages, which is several times faster.
        spare = self._spare.setdefault(starts[-1], [])
        try:
            name, mode = spare.pop(), "rb+"
        except IndexError:
            name, mode = f"spill-{next(self._names)}", "wb"
        with self.location.reporting("write", name), open(self.location.place(name), mode) as file:
            for start, view in zip(starts, views, strict=False):
                file.seek(start)
                file.write(view)
        extents = [(start, view.nbytes) for start, view in zip(starts, views, strict=False)]
        spilled = Spilled(self.location, name, skeleton, extents)
        weakref.finalize(spilled, spare.append, name).atexit = False
        return spilled


class _Mapping(mmap.mmap):
    owner: "Spilled"


class Spilled:
    """A value whose arrays are in a file. Only this process ever unpickles it."""

    def __init__(self, location: Directory, name: str, skeleton: bytes, extents: list[tuple[int, int]]) -> None:
        self._location, self._name, self._skeleton, self._extents = location, name, skeleton, extents

    def get(self) -> Any:
        raw = np.zeros(0, np.uint8)
        if any(size for _, size in self._extents):
            with self._location.reporting("read", self._name), open(self._location.place(self._name), "rb") as file:
                mapping = _Mapping(file.fileno(), 0, access=mmap.ACCESS_COPY)
            mapping.owner = self  # the file is not reused while any array still looks at it
            raw = np.frombuffer(mapping, np.uint8)
        return pickle.loads(self._skeleton, buffers=[raw[start : start + size] for start, size in self._extents])

    def prefetch(self) -> None:
        read_ahead(self._location.place(self._name))


def _delete(path: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


def _process_namespace() -> int:
    try:
        return os.stat("/proc/self/ns/pid").st_ino
    except OSError:
        return 0


def _sweep(parent: Path, prefix: str) -> None:
    """Delete what killed processes of this host left behind."""
    for path in parent.glob(f"{prefix}*"):
        with contextlib.suppress(ValueError):
            if not psutil.pid_exists(int(path.name.removeprefix(prefix).split("-")[0])):
                shutil.rmtree(path, ignore_errors=True)
