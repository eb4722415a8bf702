"""The problem of one site, as one partition in which every row is local."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.arrays import narrow
from daskdecomp.model.block import with_rows
from daskdecomp.model.operators import CouplingOperator
from daskdecomp.model.partition import Partition, Point, as_array, compressed, concatenate, zeros


class Outline(NamedTuple):
    """What a site knows of the whole problem."""

    block_starts: np.ndarray
    n_coupling: int
    n_shared: int


class Gathered:
    """`whole` has every row in E and no A or T. Its columns and rows are the partitions', then the root's.

    A site that is one of several has `places`: where its coupling rows, and then its shared variables, are among
    the problem's. Its coupling rows then equal 0 and it has a row z = 0 for each shared z, since the exchange adds
    a column to each of these rows. They are its `border`.
    """

    def __init__(
        self, parts: Sequence[Partition], root: Partition, outline: Outline, places: np.ndarray | None = None
    ) -> None:
        starts, m, k = outline
        self.places, ties = (np.zeros(0, int), 0) if places is None else (places, k)
        root = root if places is None else _opened(root, m, k)
        self._columns = np.cumsum([0] + [part.n for part in (*parts, root)])
        self._rows = np.cumsum([0] + [part.p for part in (*parts, root)])
        n, p = int(self._columns[-1]), int(self._rows[-1])
        self.coupling, self.ties = np.arange(m) + self._rows[-2], np.arange(p - ties, p)
        self.shared = np.arange(ties) + self._columns[-2]
        self.border = np.r_[self.coupling, self.ties][: self.places.size]

        positions = np.where(np.arange(root.n) < k, starts[-1], -1)
        joined = concatenate([self._spread(part, n, p) for part in (*parts, replace(root, columns=positions))])
        E = narrow(sp.csr_array(joined.E + joined.A if joined.T is None else joined.E + joined.A + joined.T))
        self.whole = replace(joined, E=E, A=zeros(sp.csc_array, 0, n), T=None)
        positions = as_array(joined.columns)
        self.owners = np.where(positions < 0, -1, np.searchsorted(starts, positions, "right") - 1)
        """The user's Block of each column: -1 for auxiliary ones, and one more than the last for shared ones."""

    def _spread(self, part: Partition, n: int, p: int) -> Partition:
        A, T = sp.csc_array(part.A), part.T
        A = compressed(sp.csc_array, A.data, part.coupling_rows[A.indices] + self._rows[-2], A.indptr, (p, part.n))
        if T is not None:
            columns = part.shared_columns[T.indices] + self._columns[-2]
            T = compressed(sp.csr_array, T.data, columns, T.indptr, (part.p, n))
        return replace(part, A=A, T=T)

    @property
    def cuts(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns and rows at which the partitions end."""
        return self._columns[1:-1], self._rows[1:-1]


def alone(part: Partition, outline: Outline) -> Gathered:
    """One partition, under a root of just the coupling rows and free copies of the shared variables that it touches."""
    everywhere = any(isinstance(placed.term, CouplingOperator) for placed in part.terms)
    rows, shared = np.arange(outline.n_coupling) if everywhere else part.coupling_rows, part.shared_columns
    m, k = rows.size, shared.size
    free, sides = np.full(k, np.inf), np.zeros(m)
    E, A = zeros(sp.csr_array, m, k), zeros(sp.csc_array, 0, k)
    root = Partition(np.zeros(k), -free, free, E, sides, sides, A, range(k), range(m))
    part = replace(part, coupling_rows=np.searchsorted(rows, part.coupling_rows), shared_columns=np.arange(k))
    return Gathered([part], root, Outline(outline.block_starts, m, k), np.r_[rows, outline.n_coupling + shared])


def joined_point(points: Sequence[Point]) -> Point:
    return Point(*map(np.concatenate, zip(*points, strict=True)))


def _opened(root: Partition, m: int, k: int) -> Partition:
    lower, upper = (np.r_[np.zeros(m), side[m:]] for side in (root.row_lower, root.row_upper))
    ties = sp.eye_array(k, root.n, format="csr")
    tied = with_rows(replace(root, row_lower=lower, row_upper=upper), ties, np.zeros(k), np.zeros(k))
    # Any position but -1 will do: auxiliary rows pair up with auxiliary columns.
    return replace(tied, rows=np.r_[as_array(root.rows), np.arange(k)])
