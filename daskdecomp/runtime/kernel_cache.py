"""Numba's disk cache, made to notice a change in any kernel and to fail only into a compilation."""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.runtime import rtsys

from daskdecomp.runtime.compiling import compiled_elsewhere, is_ours, kernel_name

_PACKAGE = Path(__file__).parents[1]
_HOLDS_KERNELS = re.compile(rb"\nfrom (daskdecomp\.jit|numba\.extending) import")
_IMPORT = re.compile(rb"\nfrom daskdecomp\.?([\w.]*) import (\([^)]*|.*)")


def kernel_modules() -> list[str]:
    return sorted(f"daskdecomp.{name}" for name, text in _sources(_PACKAGE).items() if _HOLDS_KERNELS.search(text))


def _sources(package: Path) -> dict[str, bytes]:
    sources: dict[str, bytes] = {}
    for folder, inner, files in os.walk(package):
        inner[:] = set(inner) - {"__pycache__"}
        parts = Path(folder).relative_to(package).parts
        sources |= {".".join((*parts, f[:-3])): Path(folder, f).read_bytes() for f in files if f.endswith(".py")}
    return sources


def sources_digest(package: Path) -> str:
    """A digest of the modules that hold kernels, and of those from which they may take constants.

    Callees and constants are compiled into a kernel, but Numba looks only at the kernel's own file.
    """
    sources = _sources(package)
    chosen = {name for name, text in sources.items() if _HOLDS_KERNELS.search(text)}
    if not chosen:
        raise FileNotFoundError(f"{package} holds no source")
    for module, names in [found for name in chosen for found in _IMPORT.findall(sources[name])]:
        members = ["__init__", *re.findall(r"\w+", names.decode())]
        chosen |= {module.decode(), *(f"{module.decode()}.{member}".lstrip(".") for member in members)}
    return hashlib.sha256(b"\0".join(sources[name] for name in sorted(chosen & sources.keys()))).hexdigest()


@functools.cache
def _own_digest() -> str:
    return sources_digest(_PACKAGE)


class _Files(caching.IndexDataCacheFile):
    """Each entry says what it is for. Numba takes no lock, so its index may name a file that another process filled."""

    def __init__(self, folder: str, name: str, stamp: Any) -> None:
        super().__init__(folder, name, stamp)
        self._origin = numba.__version__, stamp

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps(data)
        super().save(key, (self._origin, key, hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        *label, content = super().load(key) or [b""]
        return pickle.loads(content) if label == [self._origin, key, hashlib.sha256(content).digest()] else None

    def _load_index(self) -> dict:
        try:
            return dict(super()._load_index())
        except Exception:  # a cut pickle can raise anything; the next save replaces it
            return {}


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._name = kernel_name(function)
        # The digest covers our own files, whose dates change when an image or an archive is unpacked.
        stamp = None if is_ours(self._name) else self._impl.locator.get_source_stamp(), _own_digest()
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (found := self._load(sig, target_context)) is None and compiled_elsewhere(self._name):
            return self._load(sig, target_context)
        return found

    def _load(self, sig: Any, target_context: Any) -> Any:
        """Numba would first import all that it can compile, which takes longer than a small solve."""
        with contextlib.suppress(Exception):
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


def keep_on_disk(dispatcher: Any) -> None:
    """Cache what a Numba function compiles, if there is a place for it."""
    try:
        dispatcher._cache = cache = _Cache(dispatcher.py_func)
    except (OSError, RuntimeError):  # no source, or no directory that can be written
        return
    if not os.environ.get("NUMBA_CACHE_DIR"):
        _inherit(Path(dispatcher.py_func.__code__.co_filename).with_name("__pycache__"), Path(cache.cache_path))


def cached_signatures(kernel: Any) -> list[Any]:
    """The types of the arguments for which a kernel is on disk, compiled for this processor."""
    if not isinstance(cache := kernel._cache, _Cache):
        return []
    codegen = kernel.targetctx.codegen()
    return [key[0] for key in cache._cache_file._load_index() if key == cache._index_key(key[0], codegen)]


@functools.cache
def _inherit(installed: Path, own: Path) -> None:
    """Numba ignores a cache that it cannot write, so one that came with a read-only installation is copied."""
    with contextlib.suppress(OSError):
        for index in installed.glob("*.nbi") if installed != own else ():
            if (own / index.name).exists() and (own / index.name).stat().st_mtime >= index.stat().st_mtime:
                continue
            for file in (*installed.glob(f"{index.stem}.*.nbc"), index):
                shutil.copyfile(file, draft := own / f"{file.name}.{uuid.uuid4().hex}")
                draft.replace(own / file.name)
