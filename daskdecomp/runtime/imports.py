"""Spending less time on imports."""

import contextlib
import functools
import gc
import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any


def is_instance(value: Any, name: str) -> bool:
    """`name` is a class with its module, such as "zarr.Array". Nothing is of a class that was never imported."""
    module, _, attribute = name.rpartition(".")
    return isinstance(value, getattr(sys.modules.get(module), attribute, ()))


@functools.cache
def compiled_module(name: str) -> ModuleType:
    """An extension module such as "scipy.linalg.cython_blas", without importing the package that holds it."""
    package = name.rpartition(".")[0]
    if package not in sys.modules:
        with contextlib.suppress(ImportError, AttributeError):  # any other layout takes the usual import
            spec: Any = importlib.util.find_spec(package)
            spec = importlib.machinery.PathFinder.find_spec(name, spec.submodule_search_locations)
            spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
            if package not in sys.modules:
                sys.modules.pop(name, None)  # or a later import would not make it an attribute of the package
            return module
    return importlib.import_module(name)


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
