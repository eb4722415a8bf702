"""Any web of objects as a value for a slot, in which each array is counted and spilled once."""

import io
import pickle
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.engine.scratch import detached
from daskdecomp.model.terms import Term


class Packed(NamedTuple):
    """`outline` is a pickle that never leaves this process. It refers to the `leaves` by number."""

    outline: bytes
    leaves: list[Any]


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.leaves: dict[int, tuple[int, Any]] = {}

    def persistent_id(self, item: Any) -> int | None:
        if isinstance(item, np.ndarray | Term | FunctionType):
            return self.leaves.setdefault(id(item), (len(self.leaves), item))[0]
        return None


class _Unpacker(pickle.Unpickler):
    def __init__(self, packed: Packed) -> None:
        super().__init__(io.BytesIO(packed.outline))
        self._leaves = packed.leaves

    def persistent_load(self, number: int) -> Any:
        return self._leaves[number]


def pack(value: Any) -> Packed:
    """Arrays, functions and terms become leaves: the last two may be the user's, and need not pickle."""
    packer = _Packer(file := io.BytesIO())
    packer.dump(value)
    return Packed(file.getvalue(), [detached(leaf) for _, leaf in packer.leaves.values()])


def unpack(packed: Packed) -> Any:
    """New objects around the same leaves. What they cache goes when they do."""
    return _Unpacker(packed).load()
