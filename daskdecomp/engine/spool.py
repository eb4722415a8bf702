"""Vectors too long for memory, in a file that lasts as long as they, or a cluster's graphs of them, do."""

import contextlib
import inspect
import os
import tempfile
import threading
import traceback
import weakref
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from daskdecomp.engine.scratch import Scratch, scratch_parent
from daskdecomp.model.partition import Positions
from daskdecomp.runtime.platforms import read_at
from daskdecomp.store.location import Directory
from daskdecomp.store.vectors import HeldShard, Vector

_lent: set["Spool"] = set()
"""Files whose names have gone to a cluster, where a graph may outlive every array that was made from it."""


def any_lent() -> bool:
    return bool(_lent)


def take_back() -> None:
    """No graph is left, so the files may go with their last arrays."""
    _lent.clear()


class Spool:
    """An open file. It has no name, so deleting the scratch directory cannot harm it and no crash leaves it behind.

    Given a directory that the workers of a cluster share, it also has a name there, by which they read it.
    """

    def __init__(self, parent: str | None, shared: Scratch | None) -> None:
        self._top, self._shared, self._lock = scratch_parent(parent), shared, threading.Lock()
        self.path = shared.location.place("answer") if shared else None
        with self._top.reporting("write in", ""):
            self._file = open(self.path, "wb+") if self.path else tempfile.TemporaryFile(dir=self._top.name)  # noqa: SIM115
        weakref.finalize(self, _close_quietly, self._file)

    def append(self, shard: HeldShard) -> "SpooledShard":
        scattered = not isinstance(shard.positions, range)
        with self._lock, self._top.reporting("write in", ""):
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(np.ascontiguousarray(shard.values).data)
            if scattered:
                self._file.write(np.ascontiguousarray(shard.positions, np.int64).data)
            self._file.flush()
        return SpooledShard(shard.span, self, offset, shard.values.size, scattered)

    def read(self, offset: int, count: int) -> np.ndarray:
        with self._lock, self._top.reporting("read in", ""):
            read_at(self._file, (words := np.empty(count)).view(np.uint8).data, offset)
        return words


def _close_quietly(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # a full disk was reported when it was written
        file.close()


@dataclass(frozen=True)
class _Named:
    path: str

    def read(self, offset: int, count: int) -> np.ndarray:
        with Directory(self.path).reporting("read", ""):
            return np.fromfile(self.path, float, count, offset=offset).reshape(count)


@dataclass(frozen=True)
class SpooledShard:
    """Values, followed by their positions if `scattered`. It pickles as those, unless it goes to workers `by_name`."""

    span: tuple[int, int]
    spool: Spool | _Named
    offset: int
    count: int
    scattered: bool
    by_name: bool = False

    def load(self) -> tuple[Positions, np.ndarray]:
        words = self.spool.read(self.offset, self.count * (1 + self.scattered))
        return words[self.count :].view(np.int64) if self.scattered else range(*self.span), words[: self.count]

    def __reduce__(self) -> tuple:
        if isinstance(spool := self.spool, Spool):
            if not (self.by_name and spool.path and _is_being_sent() and os.path.exists(spool.path)):
                return HeldShard, self.load()
            _lent.add(spool)
            spool = _Named(spool.path)
        return SpooledShard, (self.span, spool, self.offset, self.count, self.scattered, True)


def _is_being_sent() -> bool:
    """Whether Dask is pickling, for a cluster. Anyone else's pickle may be opened when the file is long gone."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return any(module.startswith("distributed.protocol") for module in modules)


def for_tasks(vector: Vector) -> Vector:
    """The vector for use in a graph."""
    return replace(
        vector, shards=[replace(s, by_name=True) if isinstance(s, SpooledShard) else s for s in vector.shards]
    )
