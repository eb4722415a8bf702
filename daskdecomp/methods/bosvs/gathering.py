"""A problem's partitions, other than the rows of large matrices F, as one partition on the client."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.model.arrays import narrow
from daskdecomp.model.partition import Partition, Point, as_array, compressed, concatenate, zeros

# Copies of the data that exist while it is rearranged, and vectors that a sweep and its measurement hold.
_DATA_COPIES, _VECTORS = 6, 40
_PURPOSE = "the sweep, which holds all but the large matrices F"


class Gathered:
    """`whole` has every row in E and no A or T. Its columns and rows are the partitions', then the root's."""

    def __init__(self, engine: Engine) -> None:
        self._engine, catalog = engine, engine.catalog
        held = [entry for entry in catalog.entries if entry.summary.n]
        summaries = catalog.summaries()
        self._columns = np.cumsum([0] + [summary.n for summary in summaries])
        self._rows = np.cumsum([0] + [summary.p for summary in summaries])
        n, p = int(self._columns[-1]), int(self._rows[-1])
        data = catalog.root.nbytes + sum(entry.summary.nbytes for entry in held)
        self._bytes = float(_DATA_COPIES * data + 8 * _VECTORS * (n + p))
        engine.require(client_bytes=self._bytes, purpose=_PURPOSE)

        self.coupling = np.arange(catalog.n_coupling) + self._rows[-2]
        shared = np.full(catalog.root.n, -1)
        shared[: catalog.n_shared] = catalog.n_variables + np.arange(catalog.n_shared)
        parts = [*(entry.load() for entry in held), replace(catalog.root, columns=shared)]
        joined = concatenate([self._spread(part, n, p) for part in parts])
        E = narrow(sp.csr_array(joined.E + joined.A if joined.T is None else joined.E + joined.A + joined.T))
        self.whole = replace(joined, E=E, A=zeros(sp.csc_array, 0, n), T=None)
        positions = as_array(joined.columns)
        self.owners = np.where(positions < 0, -1, np.searchsorted(catalog.block_starts, positions, "right") - 1)
        """The user's Block of each column: -1 for auxiliary ones, and one more than the last for shared ones."""

    def reserve(self, size: float) -> bool:
        """Take more of the client's memory, if there is that much."""
        if fits := self._engine.fits(0, self._bytes + size):
            self._bytes += size
            self._engine.require(client_bytes=self._bytes, purpose=_PURPOSE)
        return fits

    def _spread(self, part: Partition, n: int, p: int) -> Partition:
        A, T = sp.csc_array(part.A), part.T
        A = compressed(sp.csc_array, A.data, part.coupling_rows[A.indices] + self._rows[-2], A.indptr, (p, part.n))
        if T is not None:
            columns = part.shared_columns[T.indices] + self._columns[-2]
            T = compressed(sp.csr_array, T.data, columns, T.indptr, (part.p, n))
        return replace(part, A=A, T=T)

    def shares(self, point: Point) -> list[Point]:
        """A point of `whole`, cut into those of the partitions and, last, of the root."""
        return list(map(Point, np.split(point.x, self._columns[1:-1]), np.split(point.y, self._rows[1:-1])))

    def collect(self, slot: str, root: Point) -> Point:
        found = self._engine.round("gather-point", _collect, slot).get("points", {})
        return Point(*map(np.concatenate, zip(*(found[index] for index in sorted(found)), root, strict=True)))


def _collect(part: Part, totals: Totals, slot: str) -> None:
    totals.collect("points", part.index, part[slot])
