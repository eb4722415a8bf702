"""Bytes by key, at a path, a URL or a Zarr store. Every failure is a StoreError that names the place."""

import atexit
import contextlib
import errno
import functools
import mmap
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from daskdecomp.errors import InputError, StoreError

_READ_BYTES = 2**19
_file_systems: dict[int, Any] = {}


def locate(target: Any) -> "Location":
    """The location that a path, URL or Zarr store stands for."""
    if isinstance(target, Location):
        return target
    if isinstance(target, LocalStore) and not target.read_only:
        target = target.root
    if isinstance(target, Store):
        return Remote(str(target), target)
    if not isinstance(target, str | os.PathLike) or not os.fspath(target):
        raise InputError(f"expected a path, a URL or a Zarr store, found {target!r}")
    text = os.fspath(target).removeprefix("file://")
    if "://" not in text:
        return Directory(os.path.abspath(os.path.expanduser(text)))
    try:
        store = FsspecStore.from_url(text)
    except (ImportError, ValueError) as error:
        raise InputError(f"cannot use {text}: {error}") from None
    _file_systems[id(store.fs)] = store.fs
    return Remote(text.rstrip("/"), store)


@atexit.register
def _close_sessions() -> None:
    """s3fs leaves the sessions that Zarr opens unclosed, and asyncio logs an error for each one that is collected."""
    for files in _file_systems.values():
        if (session := getattr(files, "_s3creator", None)) is not None:
            with contextlib.suppress(Exception):
                sync(session.__aexit__(None, None, None), timeout=1)


@dataclass(frozen=True)
class Location:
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
            full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
            cause = f"the disk is full ({error})" if full else error
            raise StoreError(f"cannot {action} {self.place(key)}: {cause}") from error

    def read(self, key: str, mapped: bool = False) -> np.ndarray | None:
        """The bytes at `key` as a private, writable array, or None if there are none."""
        raise NotImplementedError

    def write(self, key: str, pieces: Sequence[Any]) -> None:
        """Replace `key` by the joined buffers, all at once."""
        raise NotImplementedError

    def commit(self, key: str, content: bytes, after: Sequence[str]) -> None:
        """Write `key` such that no power cut leaves it half written, or there without all that is below `after`."""
        self.write(key, [content])

    def children(self, key: str = "") -> list[str]:
        raise NotImplementedError

    def remove(self, key: str) -> None:
        """Delete `key` and everything below it."""
        raise NotImplementedError

    def stamp(self, key: str) -> Any:
        """Something that changes when the bytes at `key` do, or None if that cannot be told cheaply."""
        return None

    def prefetch(self, key: str) -> None:
        """Start reading in the background, if that helps."""


@dataclass(frozen=True)
class Directory(Location):
    def read(self, key: str, mapped: bool = False) -> np.ndarray | None:
        with self.reporting("read", key):
            try:
                with open(self.place(key), "rb") as file:
                    if mapped and os.fstat(file.fileno()).st_size:
                        return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY), np.uint8)
                    return np.fromfile(file, np.uint8)
            except (FileNotFoundError, NotADirectoryError):
                return None

    def write(self, key: str, pieces: Sequence[Any], durable: bool = False) -> None:
        path = Path(self.place(key))
        draft = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
        with self.reporting("write", key):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                with open(draft, "wb") as file:
                    file.writelines(pieces)
                if durable:
                    _flush(draft)
                draft.replace(path)
            except BaseException:
                with contextlib.suppress(OSError):
                    draft.unlink()
                raise

    def children(self, key: str = "") -> list[str]:
        with self.reporting("list", key):
            if os.path.isfile(self.place(key)):
                raise NotADirectoryError("it is a file, and a store is a directory")
            return sorted(os.listdir(self.place(key))) if os.path.exists(self.place(key)) else []

    def remove(self, key: str) -> None:
        with self.reporting("delete", key), contextlib.suppress(FileNotFoundError):
            (shutil.rmtree if os.path.isdir(self.place(key)) else os.unlink)(self.place(key))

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
        paths = [path for below in after for path in (*(top / below).rglob("*"), top / below)]
        # Flushes that run side by side share the file system's journal commits.
        with self.reporting("write", key), ThreadPoolExecutor(8) as pool:
            list(pool.map(_flush, [*paths, folder, top]))
        self.write(key, [content], durable=True)
        with self.reporting("write", key):
            _flush(folder)


@dataclass(frozen=True)
class Temporary(Directory):
    """Scratch space, which need not survive a power cut."""

    def commit(self, key: str, content: bytes, after: Sequence[str]) -> None:
        self.write(key, [content])


def _flush(path: Path) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
    except (FileNotFoundError, PermissionError):  # a straggling task's draft; a directory on Windows
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


@functools.cache
def _readers(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(8, "daskdecomp-read-ahead")


def read_ahead(path: str) -> None:
    """Bring a file into the operating system's cache in the background, unless it seems to be there."""
    with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        if size > _READ_BYTES // 4 and not _is_cached(file.fileno(), size * 3 // 4):
            _readers(os.getpid()).submit(_read_through, path)


def _is_cached(descriptor: int, offset: int) -> bool:
    try:
        return os.preadv(descriptor, [bytearray(1)], offset, os.RWF_NOWAIT) > 0
    except (AttributeError, OSError):
        return False


def _read_through(path: str) -> None:
    """Linux cuts POSIX_FADV_WILLNEED short after a megabyte or so."""
    buffer = bytearray(_READ_BYTES)
    with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass


@dataclass(frozen=True)
class Remote(Location):
    store: Store

    def read(self, key: str, mapped: bool = False) -> np.ndarray | None:
        with self.reporting("read", key):
            found = sync(self.store.get(key, default_buffer_prototype()))
            return None if found is None else found.as_numpy_array().view(np.uint8).copy()

    def write(self, key: str, pieces: Sequence[Any]) -> None:
        with self.reporting("write", key):
            sync(self.store.set(key, default_buffer_prototype().buffer.from_bytes(b"".join(pieces))))

    def children(self, key: str = "") -> list[str]:
        async def gather() -> list[str]:
            return sorted({name.strip("/") async for name in self.store.list_dir(key)} - {""})

        with self.reporting("list", key):
            self._forget_listings()
            return sync(gather())

    def remove(self, key: str) -> None:
        with self.reporting("delete", key), contextlib.suppress(FileNotFoundError):
            self._forget_listings()
            sync(self.store.delete_dir(key))
            if key and sync(self.store.exists(key)):
                sync(self.store.delete(key))

    def _forget_listings(self) -> None:
        if isinstance(self.store, FsspecStore):  # workers write behind this process's cache
            self.store.fs.invalidate_cache()
