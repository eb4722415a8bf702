"""Bytes by key, at a path, a URL or a Zarr store. Every failure is a StoreError that names the place."""

import contextlib
import errno
import functools
import mmap
import os
import random
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import numpy as np

from daskdecomp.errors import AccessError, InputError, StoreError
from daskdecomp.runtime import platforms
from daskdecomp.runtime.imports import is_instance
from daskdecomp.runtime.platforms import flush as _flush
from daskdecomp.store.keys import is_ours

_READ_BYTES = 2**19
# Seconds before each further attempt at an operation that failed in a way that may pass.
_PAUSES: Sequence[float] = (0.1, 0.2, 0.4, 0.8, 1.6)
# A file system that takes this many seconds to fail has been retrying by itself.
_PATIENCE = 60
_PASSING = (errno.EIO, errno.EAGAIN, errno.EBUSY, errno.EINTR, errno.ESTALE, errno.ETIMEDOUT)
FULL = (errno.ENOSPC, errno.EDQUOT)

T = TypeVar("T")


def locate(target: Any) -> "Location":
    """The location that a path, URL or Zarr store stands for."""
    if isinstance(target, Location):
        return target
    if is_instance(target, "zarr.storage.LocalStore") and not target.read_only:
        target = target.root
    if is_instance(target, "zarr.abc.store.Store"):
        from daskdecomp.store import remote

        return remote.of_store(target)
    if not isinstance(target, str | os.PathLike) or not os.fspath(target):
        raise InputError(f"expected a path, a URL or a Zarr store, found {target!r}")
    text = os.fspath(target)
    scheme, is_url, rest = text.partition("://")
    if is_url and scheme not in ("file", "local"):
        from daskdecomp.store import remote

        return remote.of_url(text)
    return Directory(os.path.abspath(os.path.expanduser(platforms.path_of_url(rest) if is_url else text)))


@dataclass(frozen=True)
class Location:
    """Subclasses supply the single operations. Retrying, and the rule for what may be deleted, are here."""

    name: str

    def place(self, key: str) -> str:
        return f"{self.name}/{key}".rstrip("/")

    @contextlib.contextmanager
    def reporting(self, action: str, key: str) -> Iterator[None]:
        try:
            yield
        except StoreError:
            raise
        except Exception as error:  # each file system has its own exception classes
            cause = self._describe(error)
            cause = f"the disk is full ({cause})" if getattr(error, "errno", None) in FULL else cause
            # The original is not chained, since a traceback would show the URL in it.
            raise AccessError(f"cannot {action} {self.place(key)}: {cause}") from None

    def _retrying(self, action: str, key: str, operation: Callable[..., T], *args: Any) -> T:
        deadline = time.monotonic() + _PATIENCE
        with self.reporting(action, key):
            for pause in _PAUSES:
                try:
                    return operation(*args)
                except Exception as error:
                    if not self._may_pass(error) or time.monotonic() > deadline:
                        raise
                time.sleep(pause * random.SystemRandom().uniform(0.75, 1.25))  # so that workers do not retry in step
            return operation(*args)

    def read(self, key: str, mapped: bool = False) -> np.ndarray | None:
        """The bytes at `key` as a private, writable array, or None if there are none."""
        return self._retrying("read", key, self._read, key, mapped)

    def write(self, key: str, pieces: Sequence[Any]) -> None:
        """Replace `key` by the joined buffers, all at once."""
        self._retrying("write", key, self._write, key, pieces)

    def commit(self, key: str, content: bytes, after: Sequence[str]) -> None:
        """Write `key` such that no power cut leaves it half written, or there without all that is below `after`."""
        self.write(key, [content])

    def children(self, key: str = "") -> list[str]:
        return sorted(self._retrying("list", key, self._children, key))

    def remove(self, key: str) -> None:
        """Delete the files at or below `key` that the format names, and the folders that this empties.

        A group's own metadata goes last, so that an interrupted deletion leaves the proof of whose it is.
        """
        found = [key] if is_ours(key) else self._retrying("list", key, self._files, key)
        ours = [file for file in found if is_ours(file) and f"{file}/".startswith(f"{key}/")]
        last = f"{key}/zarr.json"
        for batch in ([file for file in ours if file != last], [last] * (last in ours)):
            if batch:
                self._retrying("delete", key, self._delete, batch)
        with contextlib.suppress(Exception):  # an empty folder does no harm
            self._tidy(key, ours)

    def require_writable(self) -> None:
        """Refuse a place in which a store could not be written, replaced and pruned safely."""

    def stamp(self, key: str) -> Any:
        """Something that changes when the bytes at `key` do, or None if that cannot be told cheaply."""
        return None

    def prefetch(self, key: str) -> None:
        """Start reading in the background, if that helps."""

    def _describe(self, error: Exception) -> str:
        return str(error) or type(error).__name__

    def _may_pass(self, error: Exception) -> bool:
        dropped = isinstance(error, ConnectionError | TimeoutError)
        return dropped or getattr(error, "errno", None) in _PASSING or platforms.is_in_use(error)

    def _read(self, key: str, mapped: bool) -> np.ndarray | None:
        raise NotImplementedError

    def _write(self, key: str, pieces: Sequence[Any]) -> None:
        raise NotImplementedError

    def _children(self, key: str) -> list[str]:
        raise NotImplementedError

    def _files(self, key: str) -> list[str]:
        """The keys of all files below `key`."""
        raise NotImplementedError

    def _delete(self, files: Sequence[str]) -> None:
        """Delete exactly these keys, if they are there."""
        raise NotImplementedError

    def _tidy(self, key: str, deleted: Sequence[str]) -> None:
        """Delete the empty folders at or below `key`."""
        raise NotImplementedError


def folders_of(files: Sequence[str], top: str) -> list[str]:
    """The folders at or below `top` that hold the files, deepest first."""
    folders = {str(folder) for file in files for folder in PurePosixPath(file).parents if folder.is_relative_to(top)}
    return sorted(folders, reverse=True)


@dataclass(frozen=True)
class Directory(Location):
    def _read(self, key: str, mapped: bool) -> np.ndarray | None:
        try:
            with open(self.place(key), "rb") as file:
                size = os.fstat(file.fileno()).st_size
                if mapped and size:
                    return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY), np.uint8)
                # np.fromfile would take a failed read for the end of the file, and so for damage.
                content = np.empty(size, np.uint8)
                return content[: file.readinto(content.data)]
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _write(self, key: str, pieces: Sequence[Any], durable: bool = False) -> None:
        path = Path(self.place(key))
        draft = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(draft, "wb") as file:
                file.writelines(pieces)
            if durable:
                _flush(draft, True)
            draft.replace(path)
        except BaseException:
            with contextlib.suppress(OSError):
                draft.unlink()
            raise

    def _children(self, key: str) -> list[str]:
        if os.path.isfile(self.place(key)):
            raise NotADirectoryError("it is a file, and a store is a directory")
        try:
            return os.listdir(self.place(key))
        except FileNotFoundError:
            return []

    def _walk(self, key: str) -> list[tuple[str, list[str]]]:
        """Each folder and its files, deepest first. A link may lead out of the store, so none is followed."""

        def fail(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError | NotADirectoryError):
                raise error

        levels = () if self._is_linked(key) else os.walk(self.place(key), topdown=False, onerror=fail)
        return [(Path(folder).relative_to(self.name).as_posix(), files) for folder, _, files in levels]

    def _is_linked(self, key: str) -> bool:
        return any(os.path.islink(self.place(level)) for level in folders_of([f"{key}/_"], key.split("/")[0]))

    def _files(self, key: str) -> list[str]:
        return [f"{folder}/{file}" for folder, files in self._walk(key) for file in files]

    def _delete(self, files: Sequence[str]) -> None:
        for file in files:
            if not self._is_linked(file):
                Path(self.place(file)).unlink(missing_ok=True)

    def _tidy(self, key: str, deleted: Sequence[str]) -> None:
        for folder, files in self._walk(key):
            if not files:
                with contextlib.suppress(OSError):
                    os.rmdir(self.place(folder))

    def stamp(self, key: str) -> Any:
        try:
            status = os.stat(self.place(key))
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def prefetch(self, key: str) -> None:
        read_ahead(self.place(key))

    def commit(self, key: str, content: bytes, after: Sequence[str]) -> None:
        folder, top = Path(self.place(key)).parent, Path(self.name)
        # Flushes that run side by side share the file system's journal commits. One that fails is not
        # repeated: the system may have dropped the data, and would then report success.
        with self.reporting("write", key), ThreadPoolExecutor(8) as pool:
            paths = [path for below in after for path in (*(top / below).rglob("*"), top / below)]
            list(pool.map(_flush, [*paths, folder, top]))
        self._retrying("write", key, self._write, key, [content], True)
        with self.reporting("write", key):
            _flush(folder, True)


@dataclass(frozen=True)
class Temporary(Directory):
    """Scratch space, which need not survive a power cut."""

    def commit(self, key: str, content: bytes, after: Sequence[str]) -> None:
        self.write(key, [content])


@functools.cache
def _readers(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(8, "daskdecomp-read-ahead")


def read_ahead(path: str) -> None:
    """Bring a file into the operating system's cache in the background, unless it seems to be there."""
    with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        if size > _READ_BYTES // 4 and not platforms.is_cached(file.fileno(), size * 3 // 4):
            _readers(os.getpid()).submit(_read_through, path)


def _read_through(path: str) -> None:
    """Linux cuts POSIX_FADV_WILLNEED short after a megabyte or so."""
    buffer = bytearray(_READ_BYTES)
    with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
