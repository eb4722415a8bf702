"""Scratch directories, and values spilled to files in them."""

import contextlib
import copy
import itertools
import mmap
import os
import shutil
import socket
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
import psutil
import scipy.sparse as sp

from daskdecomp.runtime.platforms import process_namespace
from daskdecomp.runtime.platforms import write_all as _write_all
from daskdecomp.store.location import Directory, Temporary, read_ahead

_ALIGNMENT = 64


def scratch_parent(parent: str | None) -> Directory:
    """The directory in which scratch space is made."""
    name = parent or dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    top = Directory(os.path.abspath(os.path.expanduser(name)))
    with top.reporting("make scratch space in", ""):
        os.makedirs(top.name, exist_ok=True)
    return top


class Scratch:
    """A private directory that is deleted on `close`, when collected, or at exit."""

    def __init__(self, parent: str | None) -> None:
        top, prefix = scratch_parent(parent), f"daskdecomp-{socket.gethostname()}-{process_namespace()}-"
        with top.reporting("make scratch space in", ""):
            _sweep(Path(top.name), prefix)
            self.location = Temporary(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=top.name))
        self.close = weakref.finalize(self, _delete, self.location.name, os.getpid())
        self._names = itertools.count()
        self._spare: dict[int, list[str]] = {}

    def __reduce__(self) -> tuple:
        """Only the process that made the directory owns it; elsewhere this is just its name."""
        return str, (self.location.name,)

    def spill(self, value: Any) -> "Spilled":
        pieces: list[np.ndarray] = []
        starts = [0]

        def place(array: np.ndarray) -> _Extent:
            order: Any = "F" if array.flags.f_contiguous else "C"
            pieces.append(array.ravel(order))
            starts.append(starts[-1] + -(-array.nbytes // _ALIGNMENT) * _ALIGNMENT)
            return _Extent(starts[-2], array.shape, array.dtype, order)

        skeleton = map_leaves(value, np.ndarray, place)
        # Overwriting a file of about the same size reuses its pages, which is several times faster.
        spare = self._spare.setdefault(int(8 * np.log2(starts[-1] + 1)), [])
        try:
            name, mode = spare.pop(), "rb+"
        except IndexError:
            name, mode = f"spill-{next(self._names)}", "wb"
        buffers = [part for piece in pieces for part in (piece.view(np.uint8).data, bytes(-piece.nbytes % _ALIGNMENT))]
        with self.location.reporting("write", name), open(self.location.place(name), mode) as file:
            _write_all(file, [*buffers, bytes(mmap.PAGESIZE - starts[-1] % mmap.PAGESIZE)])
        spilled = Spilled(self.location, name, skeleton, starts[-1] + 1)
        weakref.finalize(spilled, spare.append, name).atexit = False
        return spilled


@dataclass(frozen=True)
class _Extent:
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype
    order: Any


class _Mapping(mmap.mmap):
    owner: "Spilled"


class Spilled:
    """A value whose arrays are in a file. The rest of it, functions included, stays in memory."""

    def __init__(self, location: Directory, name: str, skeleton: Any, length: int) -> None:
        self._location, self._name, self._skeleton, self._length = location, name, skeleton, length

    def get(self) -> Any:
        with self._location.reporting("read", self._name), open(self._location.place(self._name), "rb", 0) as file:
            mapping = _Mapping(file.fileno(), self._length, access=mmap.ACCESS_COPY)
        mapping.owner = self  # the file is not reused while any array still looks at it
        raw = np.frombuffer(mapping, np.uint8)
        return map_leaves(
            self._skeleton, _Extent, lambda at: np.ndarray(at.shape, at.dtype, raw, at.start, None, at.order)
        )

    def prefetch(self) -> None:
        read_ahead(self._location.place(self._name))


def map_leaves(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """A copy of tuples, lists, dictionaries, dataclasses and sparse matrices, with each `kind` in them changed."""
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, tuple | list):
        items = [map_leaves(item, kind, change) for item in value]
        return getattr(value, "_make", type(value))(items)
    if isinstance(value, dict):
        return {key: map_leaves(item, kind, change) for key, item in value.items()}
    if (sp.issparse(value) or is_dataclass(value)) and not callable(value) and hasattr(value, "__dict__"):
        twin = copy.copy(value)
        vars(twin).update(map_leaves(vars(value), kind, change))
        return twin
    return value


def detached(value: Any) -> Any:
    """The value with copies of the arrays that would keep a mapped file or a much larger buffer alive."""

    def own(array: np.ndarray) -> np.ndarray:
        whole = array
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        return array if whole.base is None and whole.nbytes <= 1.1 * array.nbytes else array.copy("K")

    return map_leaves(value, np.ndarray, own)


def _delete(path: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


def _sweep(parent: Path, prefix: str) -> None:
    """Delete what killed processes of this host left behind."""
    for path in parent.glob(f"{prefix}*"):
        with contextlib.suppress(ValueError):
            if not psutil.pid_exists(int(path.name.removeprefix(prefix).split("-")[0])):
                shutil.rmtree(path, ignore_errors=True)
