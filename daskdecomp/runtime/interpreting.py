"""Running a kernel as plain Python, where its work is so small that compiling it would never pay.

This is for exact kernels over arrays of records, with no pointers. They then give the same bits either way, so an
answer does not depend on what the cache holds.
"""

import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from daskdecomp.runtime.kernel_cache import cached_signatures

# A process interprets passes over this many records in all, which takes about 0.2 s. After that it compiles.
_RECORDS = 20_000


class _Allowance:
    left = _RECORDS


def sparingly(kernel: Any, records: int) -> Callable[..., Any]:
    """The kernel, or its Python if it is not yet compiled. `records` is about how many one call will visit."""
    if records > _Allowance.left or getattr(kernel, "overloads", True) or cached_signatures(kernel):
        return kernel
    _Allowance.left -= records
    return interpreted(kernel)


def interpreted(kernel: Any) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        with np.errstate(all="ignore"):
            return _python(kernel)(*map(_wrapped, args))

    return call


@functools.cache
def _python(kernel: Any) -> Callable[..., Any]:
    """A copy of the kernel's function that calls such copies of other kernels."""
    function = kernel.py_func
    used = {name: value for name, value in function.__globals__.items() if name in function.__code__.co_names}
    copies = {name: _python(value) for name, value in used.items() if hasattr(value, "py_func")}
    return types.FunctionType(function.__code__, used | copies)


def _wrapped(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_wrapped, value))
    if isinstance(value, np.ndarray) and value.dtype.names:
        return _Records(_record_type(value), range(value.size))
    return value


class _Record:
    __slots__ = ("_index",)

    def __init__(self, index: int) -> None:
        self._index = index


def _record_type(array: Any) -> type:
    """NumPy's own records are ten times as slow, and their small integers would overflow where Numba widens them."""

    def field(column: np.ndarray) -> property:
        read = column.__getitem__ if column.dtype.kind == "f" else column.item
        return property(lambda self: read(self._index), lambda self, value: column.__setitem__(self._index, value))

    return type("Record", (_Record,), {"__slots__": (), **{name: field(array[name]) for name in array.dtype.names}})


class _Records:
    def __init__(self, record: type, places: range) -> None:
        self._record, self._places, self.size = record, places, len(places)

    def __getitem__(self, index: Any) -> Any:
        found = self._places[index]
        return _Records(self._record, found) if isinstance(found, range) else self._record(found)
