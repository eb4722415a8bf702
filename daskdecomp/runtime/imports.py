"""Recognising the objects of a library that is slow to import, without importing it."""

import sys
from typing import Any


def is_instance(value: Any, name: str) -> bool:
    """`name` is a class with its module, such as "zarr.Array". Nothing is of a class that was never imported."""
    module, _, attribute = name.rpartition(".")
    return isinstance(value, getattr(sys.modules.get(module), attribute, ()))
