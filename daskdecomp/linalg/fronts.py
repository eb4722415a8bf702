"""One node's step of a nested elimination: it eliminates its own links, and passes an update on its border up."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.jit import at, kernel
from daskdecomp.linalg.root import DenseFactor, SparseFactor, SparsePlan, eliminate_dense
from daskdecomp.linalg.schur import Target, full_target

Factor = DenseFactor | SparseFactor


class Update(NamedTuple):
    """A full lower triangle to add to a front, at the given places of its links."""

    places: np.ndarray
    target: Target


class Front(NamedTuple):
    """Its links are the node's own, shared variables first, and then the border's."""

    own: int
    negative: int
    entries: sp.coo_array
    """The root's entries that are assembled here, below the diagonal."""
    above: np.ndarray
    """Where the border is in the parent's front."""
    sparse: SparsePlan | None = None

    @property
    def size(self) -> int:
        return self.own + self.above.size

    def assemble(self, updates: Iterable[Update]) -> Target:
        target = full_target(self.size)
        for places, update in updates:
            _extend_add(target.values, self.size, places, update.values)
            target.magnitude[places] += update.magnitude
        return target

    def eliminate(self, target: Target, diagonal: np.ndarray) -> tuple[Factor, Update]:
        """`target` is used up."""
        if self.sparse is None:
            factor, rest = eliminate_dense(target, self.entries, diagonal, self.negative)
            return factor, Update(self.above, rest)
        sparse, rest = self.sparse.eliminate(target, self.entries, diagonal)
        return sparse, Update(self.above, rest)


@kernel
def _extend_add(front: np.ndarray, size: int, places: np.ndarray, update: np.ndarray) -> None:
    for j in range(places.size):
        column, place = at(update, j * places.size), np.int64(places[j])
        for i in range(j, places.size):
            at(front, 0)[min(place, places[i]) * size + max(place, places[i])] += column[i]
