"""The types with which each kernel is called, so that it can be compiled before a solve asks for it.

They stand in `signatures.txt`, a call a line. `python tests/signatures.py` writes that file from the compile cache.
"""

import json
import pkgutil
from pathlib import Path
from typing import Any

import numpy as np
from numba import from_dtype
from numba.core import types as numba_types

types: Any = numba_types  # its stubs know neither that tuples can be iterated nor a layout that is read from text
LISTING = Path(__file__).with_name("signatures.txt")


def listed() -> dict[str, list[str]]:
    """For each kernel's name, its signatures as text."""
    found: dict[str, list[str]] = {}
    for line in LISTING.read_text().splitlines():
        name, text = line.split(" ", 1)
        found.setdefault(name, []).append(text)
    return found


def compile_listed(name: str, texts: list[str]) -> None:
    """Load the kernel from the cache, or compile it."""
    for text in texts:
        pkgutil.resolve_name(name).compile(from_text(text))


def to_text(signature: Any) -> str:
    return json.dumps([_encoded(kind) for kind in signature])


def from_text(text: str) -> tuple:
    return tuple(map(_decoded, json.loads(text)))


def _encoded(kind: Any) -> Any:
    """A number is its type's name. An array is that, or its record's fields, and then its shape, as in "float64 2C"."""
    if isinstance(kind, types.Array):
        shape = f"{kind.ndim}{kind.layout}" + " readonly" * (not kind.mutable) + " unaligned" * (not kind.aligned)
        if not isinstance(kind.dtype, types.Record):
            return f"{kind.dtype} {shape}"
        record = kind.dtype.dtype
        fields = " ".join(f"{name}:{record[name].str[1:]}" for name in record.names)
        return {"records": fields, "padded": record.isalignedstruct, "shape": shape}
    if isinstance(kind, types.BaseNamedTuple):
        return {f"{kind.instance_class.__module__}.{kind.instance_class.__qualname__}": list(map(_encoded, kind))}
    return list(map(_encoded, kind)) if isinstance(kind, types.BaseTuple) else str(kind)


def _decoded(code: Any) -> Any:
    if isinstance(code, list):
        return types.BaseTuple.from_types(list(map(_decoded, code)))
    if isinstance(code, str):
        name, _, shape = code.partition(" ")
        number = getattr(types, "boolean" if name == "bool" else name)
        return _array(number, shape) if shape else number
    if "records" in code:
        fields = [tuple(field.split(":")) for field in code["records"].split()]
        return _array(from_dtype(np.dtype(fields, align=code["padded"])), code["shape"])
    ((name, members),) = code.items()
    return types.BaseTuple.from_types(list(map(_decoded, members)), pkgutil.resolve_name(name))


def _array(entry: Any, shape: str) -> Any:
    return types.Array(entry, int(shape[0]), shape[1], readonly="readonly" in shape, aligned="unaligned" not in shape)
