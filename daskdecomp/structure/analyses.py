"""Symbolic analyses, kept from one solve to the next by a problem and those that are updated from it.

Presolve depends on costs and bounds, so an analysis is found by the matrices that presolve has left.
"""

import hashlib
import threading
import weakref
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.catalog import Catalog
from daskdecomp.model.flat import Subdivision
from daskdecomp.model.partition import Partition, nbytes

if TYPE_CHECKING:
    from daskdecomp.kernels.systems import BlockSystem
    from daskdecomp.structure.presolve import Undo


class Prepared(NamedTuple):
    reduced: "tuple[Partition, Undo] | None"
    system: "BlockSystem"


_prepared: weakref.WeakKeyDictionary[Partition, Prepared] = weakref.WeakKeyDictionary()


def keep_prepared(part: Partition, prepared: Prepared) -> None:
    _prepared[part] = prepared


def take_prepared(part: Partition) -> Prepared | None:
    """What pricing found for a partition, once, so that the first solve need not repeat it."""
    return _prepared.pop(part, None)


class Renewal:
    """The analyses of one solve, as its tasks find them. Those beyond `room` bytes are not kept."""

    def __init__(self, known: dict[bytes, "BlockSystem"], room: float) -> None:
        self._known, self._room, self._lock = known, room, threading.Lock()
        self.kept: dict[bytes, BlockSystem] = {}
        self.nbytes = 0

    def system(
        self, model: Partition, root_columns: int, bordered: bool, plan: Callable[[], "BlockSystem"]
    ) -> "BlockSystem":
        key = _key(model, root_columns, bordered)
        system = self._known.get(key) or plan()
        size = nbytes(system)
        with self._lock:
            if self.nbytes + size <= self._room:
                self.kept[key] = system
                self.nbytes += size
        return system


class Analyses:
    """Holds those of the latest solve. A copy in another process starts empty."""

    def __init__(self) -> None:
        self._known: dict[bytes, BlockSystem] = {}
        self.subdivisions: dict[Any, Mapping[int, Subdivision]] = {}
        """How large Blocks were cut further, by what was asked for."""

    def __reduce__(self) -> tuple:
        return Analyses, ()

    def clear(self) -> None:
        self._known = {}

    def renewal(self, room: float) -> Renewal | None:
        """None if there is neither anything to find nor room to keep it."""
        return Renewal(self._known, room) if room > 0 or self._known else None

    def keep(self, renewal: Renewal | None) -> int:
        """Forget all others, and return the bytes held."""
        self._known = renewal.kept if renewal else {}
        return renewal.nbytes if renewal else 0

    def adopt_priced(self, catalog: Catalog) -> None:
        """Take over what the choice of a cut in memory has analysed, if no solve has used it yet."""
        for entry in catalog.entries:
            if prepared := take_prepared(part := entry.load()):
                model = prepared.reduced[0] if prepared.reduced else part
                self._known[_key(model, catalog.root.n, True)] = prepared.system


def _key(model: Partition, root_columns: int, bordered: bool) -> bytes:
    """A digest of all that `plan_system` reads. A system holds the entries too, not only their pattern."""
    digest = hashlib.sha256(repr((root_columns, bordered)).encode())
    read: tuple[Any, ...] = model.E, model.A, model.T, model.Q, model.coupling_rows, model.shared_columns
    for value in read:
        digest.update(repr(None if value is None else value.shape).encode())
        if value is not None:
            for array in (value.indptr, value.indices, value.data) if sp.issparse(value) else (value.T,):
                digest.update(np.ascontiguousarray(array).reshape(-1).data)
    return digest.digest()
