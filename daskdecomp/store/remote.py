"""Locations at fsspec URLs and in Zarr stores.

Zarr deletes through fsspec's `rm`, which reads `*?[` in a name as a pattern and takes a bucket with its contents.
Files are therefore deleted here one by one, by their literal names.
"""

import asyncio
import atexit
import base64
import contextlib
import errno
import glob
import os
import pickle
import posixpath
import re
import urllib.parse
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, WrapperStore, ZipStore

from daskdecomp.errors import InputError, without_secrets
from daskdecomp.store.location import FULL, Location, folders_of

_DELETIONS_AT_ONCE = 32
_CREDENTIALS = re.compile(r"://([^/:\[]*):(?!:|\d{1,5}/)(.*)@")
_HTTP_LOGIN = re.compile(r"(https?://)([^/?#]*)@")
_READ_ONLY = {"http", "https", "zip", "tar", "libarchive", "reference"}
# File systems that are known to delete a single file by its literal name.
_LITERAL = {"s3", "memory", "file"}
_LASTING = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError)
_FAULTS = (ValueError, TypeError, LookupError, AttributeError, NotImplementedError, ImportError, MemoryError)
_file_systems: dict[tuple[int, int], Any] = {}


def of_url(url: str) -> "Remote":
    password, options = found[2] if (found := _CREDENTIALS.search(url)) else "", {}
    name = without_secrets(_CREDENTIALS.sub(r"://\1:***@", url)).rstrip("/")
    if login := _HTTP_LOGIN.match(url):  # fsspec logs every URL that it fetches
        pair = urllib.parse.unquote_to_bytes(login[2] if ":" in login[2] else f"{login[2]}:")
        url = login[1] + url[login.end() :]
        options = {"headers": {"Authorization": f"Basic {base64.b64encode(pair).decode()}"}}
    try:
        store = FsspecStore.from_url(url, options)
    except Exception as error:  # some file systems connect at once
        raise InputError(f"cannot use {name}: {_hide(password, error)}") from None
    _file_systems[os.getpid(), id(store.fs)] = store.fs
    return Remote(name, store, password)


def of_store(store: Store) -> "Remote":
    name, inner = without_secrets(str(store)), _innermost(store)
    if isinstance(store, ZipStore):  # opening or unpickling one in mode "w" empties its file
        return Remote(name, ZipStore(store.path, mode="r"))
    if isinstance(inner, ZipStore) and not inner.read_only:
        raise InputError(f"cannot use {name}: open the ZipStore with mode='r'")
    return Remote(name, store)


def _innermost(store: Store) -> Store:
    return _innermost(store._store) if isinstance(store, WrapperStore) else store


def _hide(password: str, error: Exception) -> str:
    """A parser that trips over a password's punctuation quotes a piece of it."""
    text = str(error) or type(error).__name__
    for piece in filter(None, (password, urllib.parse.unquote(password), *re.split(r"[/?#@:]", password))):
        text = re.sub(rf"(?<!\w){re.escape(piece)}(?!\w)", "***", text)
    return text


@atexit.register
def _close_sessions() -> None:
    """fsspec leaves the sessions that Zarr opens unclosed, and asyncio logs an error for each one that is collected."""
    for (process, _), files in _file_systems.items():
        session = getattr(files, "_s3creator", None) or getattr(files, "_session", None)
        if session is not None and process == os.getpid():
            with contextlib.suppress(Exception):
                sync(session.__aexit__(None, None, None), timeout=1)


@dataclass(frozen=True)
class Remote(Location):
    store: Store = field(repr=False)
    password: str = field(default="", repr=False)
    _by_process: dict[int, Store] = field(default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._by_process[os.getpid()] = self.store

    def __reduce__(self) -> tuple:
        return Remote, (self.name, self.store, self.password)

    def _call(self, operation: Callable[..., Coroutine], *args: Any) -> Any:
        """A forked process gets a copy of the store, since it cannot share its parent's connections or open file."""
        if os.getpid() not in self._by_process:
            connected = isinstance(_innermost(self.store), FsspecStore | ZipStore)
            self._by_process[os.getpid()] = pickle.loads(pickle.dumps(self.store)) if connected else self.store

        async def opened(store: Store) -> Any:
            await store._ensure_open()
            return await operation(store, *args)

        return sync(opened(self._by_process[os.getpid()]))

    def require_writable(self) -> None:
        store, inner = self.store, _innermost(self.store)
        protocol, path = (inner.fs.protocol, inner.path) if isinstance(inner, FsspecStore) else ((), "")
        protocols = {protocol} if isinstance(protocol, str) else set(protocol)
        if isinstance(inner, ZipStore) or "zip" in protocols:
            cause = "a zip file cannot replace or delete an entry; write a directory, and zip that"
        elif store.read_only or not store.supports_writes or protocols & _READ_ONLY:
            cause = "it is read-only"
        elif not (store.supports_deletes and store.supports_listing):
            cause = "the store must be able to list and to delete"
        elif glob.has_magic(path) and not (store is inner and protocols & _LITERAL):
            cause = "its file system may read *, ? or [ as a pattern and delete other files; choose another name"
        else:
            return
        raise InputError(f"cannot write {self.name}: {cause}")

    def _describe(self, error: Exception) -> str:
        return _hide(self.password, error)

    def _may_pass(self, error: Exception) -> bool:
        """Each file system has its own errors for a dropped connection, so all pass that are not known to last."""
        if isinstance(status := getattr(error, "status", None), int):
            return status >= 500 or status in (408, 429)
        refused = getattr(error, "errno", None) in (*FULL, errno.EROFS, errno.EINVAL)
        return not (refused or isinstance(error, _LASTING + _FAULTS))

    def _read(self, key: str, mapped: bool) -> np.ndarray | None:
        found = self._call(_get, key)
        return None if found is None else found.as_numpy_array().view(np.uint8).copy()

    def _write(self, key: str, pieces: Sequence[Any]) -> None:
        self._call(_set, key, default_buffer_prototype().buffer.from_bytes(b"".join(pieces)))

    def _children(self, key: str) -> list[str]:
        return self._call(_list_children, key)

    def _files(self, key: str) -> list[str]:
        return self._call(_list_files, key)

    def _delete(self, files: Sequence[str]) -> None:
        for start in range(0, len(files), _DELETIONS_AT_ONCE):
            self._call(_delete_all, files[start : start + _DELETIONS_AT_ONCE])

    def _tidy(self, key: str, deleted: Sequence[str]) -> None:
        if isinstance(self.store, FsspecStore) and (folders := folders_of(deleted, key)):
            self._call(_delete_folders, folders)


def _path(store: FsspecStore, key: str) -> str:
    return posixpath.join(store.path, key).rstrip("/")


def _forget_listings(store: Store) -> None:
    if isinstance(inner := _innermost(store), FsspecStore):  # workers write behind this process's cache
        inner.fs.invalidate_cache()


async def _get(store: Store, key: str) -> Any:
    try:
        return await store.get(key, default_buffer_prototype())
    except KeyError:  # how fsspec's archives say that there is no such file
        return None


async def _set(store: Store, key: str, value: Any) -> None:
    try:
        await store.set(key, value)
    except FileNotFoundError:
        if not isinstance(inner := _innermost(store), FsspecStore):
            raise
        # A file system with real folders needs them made. On an object store that would make a missing bucket.
        top = inner.path.split("/")[0]
        if top and not await inner.fs._exists(top):
            raise
        await inner.fs._makedirs(posixpath.dirname(_path(inner, key)), exist_ok=True)
        await store.set(key, value)


async def _list_children(store: Store, key: str) -> list[str]:
    _forget_listings(store)
    if not isinstance(store, FsspecStore):
        return list({name.strip("/") async for name in store.list_dir(key)} - {""})
    try:
        found = await store.fs._ls(folder := _path(store, key), detail=False)
    except FileNotFoundError:
        return []
    return list({posixpath.basename(name.rstrip("/")) for name in found if name.strip("/") != folder.strip("/")})


async def _list_files(store: Store, key: str) -> list[str]:
    _forget_listings(store)
    if not isinstance(store, FsspecStore):
        return [name async for name in store.list_prefix(f"{key}/")]
    folder = _path(store, key).strip("/") + "/"
    found = [name.lstrip("/") for name in await store.fs._find(_path(store, key))]
    return [f"{key}/{name.removeprefix(folder)}" for name in found if name.startswith(folder)]


async def _delete_one(store: Store, key: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        if isinstance(store, FsspecStore):
            with contextlib.suppress(NotImplementedError):
                return await store.fs._rm_file(_path(store, key))
        await store.delete(key)


async def _delete_all(store: Store, keys: Sequence[str]) -> None:
    """No deletion is still under way when a failure is raised."""
    for outcome in await asyncio.gather(*(_delete_one(store, key) for key in keys), return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome


async def _delete_folders(store: FsspecStore, folders: Sequence[str]) -> None:
    """An object store has none: there the first listing fails, which ends this."""
    _forget_listings(store)
    for folder in folders:
        if not await store.fs._ls(path := _path(store, folder), detail=False):
            await store.fs._rmdir(path)
