"""Spending less time on imports."""

import contextlib
import gc
import sys
from collections.abc import Iterator
from typing import Any


def is_instance(value: Any, name: str) -> bool:
    """`name` is a class with its module, such as "zarr.Array". Nothing is of a class that was never imported."""
    module, _, attribute = name.rpartition(".")
    return isinstance(value, getattr(sys.modules.get(module), attribute, ()))


@contextlib.contextmanager
def uncollected(for_good: bool = False) -> Iterator[None]:
    """Importing and compiling make so many objects that the garbage collector would take a good part of the time.

    With `for_good` it never looks at what exists by then, not even at exit. That is for a process of our own.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if for_good:
            gc.freeze()
        if enabled:
            gc.enable()
